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

/** @type {Record<string, string>} */
const UNITS = { m: " m", mm: " mm", deg: "°", k: " K", fps: " fps" };
const UNIT_SUFFIX = new RegExp(`_(${Object.keys(UNITS).join("|")})$`);

/** @param {string} name a column of `mxfgw export`, which ends in its unit */
export function label(name) {
  const words = name.replace(UNIT_SUFFIX, "").replaceAll(/[_.]/g, " ");
  return words.charAt(0).toUpperCase() + words.slice(1);
}

/**
 * @param {string} name
 * @param {unknown} own
 */
export function value(name, own) {
  if (typeof own !== "number") return typeof own === "string" ? own : JSON.stringify(own);
  const unit = UNITS[UNIT_SUFFIX.exec(name)?.[1] ?? ""] ?? "";
  // A moving value must not change its width as it passes a whole number.
  return `${Number.isInteger(own) && ![" m", "°"].includes(unit) ? own : own.toFixed(2)}${unit}`;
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

/** @type {Record<string, string>} */
const TIMECODE_SOURCES = {
  stream: "the stream",
  container: "the container",
  clock: "this box's clock",
  "GOP header": "GOP headers",
};

/** @param {string} source as the status and the report name it */
export function timecodeSource(source) {
  return TIMECODE_SOURCES[source] ?? source;
}
