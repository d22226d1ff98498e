// Numbers as an operator reads them.

/**
 * @param {number} count
 * @param {string} unit such as `B`, which gets k, M, G or T before it
 */
export function amount(count, unit) {
  const step = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  const scaled = count / 1000 ** step;
  return `${scaled.toFixed(step > 0 && scaled < 100 ? 1 : 0)} ${["", "k", "M", "G", "T"][step]}${unit}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  const [minutes, hours] = [Math.floor(seconds / 60), Math.floor(seconds / 3600)];
  if (hours >= 100) return "over 99 h";
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min ${Math.floor(seconds % 60)} s` : `${Number(seconds.toFixed(1))} s`;
}

/**
 * @param {number} count
 * @param {string} one
 */
export function several(count, one, many = `${one}s`) {
  return `${count} ${count === 1 ? one : many}`;
}

/** @param {string} name a column of `mxfgw export` */
export function label(name) {
  return name.replaceAll(/[_.]/g, " ");
}

/** @param {unknown} own */
export function value(own) {
  if (typeof own === "number") return Number.isInteger(own) ? String(own) : own.toFixed(2);
  return typeof own === "string" ? own : JSON.stringify(own);
}

/**
 * The timecode some frames later, but within the same minute, so that dropped labels need no thought.
 * @param {string} timecode
 * @param {number} base
 * @param {number} frames
 */
export function later(timecode, base, frames) {
  const count = Math.min(Number(timecode.slice(6, 8)) * base + Number(timecode.slice(9)) + frames, 60 * base - 1);
  const [second, frame] = [Math.floor(count / base), count % base].map((part) => String(part).padStart(2, "0"));
  return `${timecode.slice(0, 6)}${second}${timecode[8]}${frame}`;
}
