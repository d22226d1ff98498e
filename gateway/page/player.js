// Shows a live picture, without sound, from the gateway's own HLS playlists.
// No request is left waiting: a browser's six connections to a host must stay free for the record button.

const POLL_MS = { parts: 150, segments: 500 };
const RETRY_MS = 1000;
/** Seconds behind the newest picture, beyond the length of the last piece: to aim for, and to bear. */
const LAG = { aim: 0.4, most: 1.5 };
const KEPT_SECONDS = 30;

/** @typedef {{uri: string, header: string, isIndependent: boolean}} Piece */

/** @param {number} milliseconds */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/**
 * @param {string} line
 * @param {string} name
 */
const attribute = (line, name) => new RegExp(`[:,]${name}="([^"]*)"`).exec(line)?.[1] ?? "";

/**
 * A playlist's parts, or if it has none its segments.
 * @param {string} playlist
 */
function pieces(playlist) {
  const hasParts = playlist.includes("#EXT-X-PART:");
  /** @type {Piece[]} */
  const found = [];
  let [header, isGap] = ["", false];
  for (const line of playlist.split(/\r?\n/)) {
    if (line.startsWith("#EXT-X-MAP:")) header = attribute(line, "URI");
    if (line.startsWith("#EXT-X-PART:") && !line.includes("GAP=YES")) {
      found.push({ uri: attribute(line, "URI"), header, isIndependent: line.includes("INDEPENDENT=YES") });
    }
    const isSegment = line !== "" && !line.startsWith("#");
    // A long segment is listed as several byte ranges.
    if (isSegment && !hasParts && !isGap && found.at(-1)?.uri !== line)
      found.push({ uri: line, header, isIndependent: true });
    isGap = line === "#EXT-X-GAP" || (isGap && !isSegment);
  }
  return { found, hasParts };
}

/**
 * @param {HTMLVideoElement} video
 * @param {string} type
 * @returns {Promise<SourceBuffer>}
 */
async function open(video, type) {
  const source = new MediaSource();
  video.src = URL.createObjectURL(source);
  await new Promise((resolve) => source.addEventListener("sourceopen", resolve, { once: true }));
  URL.revokeObjectURL(video.src);
  const buffer = source.addSourceBuffer(type);
  // Whatever comes follows on, so a gap in media time is no stall.
  buffer.mode = "sequence";
  return buffer;
}

/** @param {SourceBuffer} buffer */
const settled = (buffer) => new Promise((resolve) => buffer.addEventListener("updateend", resolve, { once: true }));

/**
 * @param {HTMLVideoElement} video
 * @param {SourceBuffer} buffer
 * @param {ArrayBuffer} bytes
 */
async function append(video, buffer, bytes) {
  const end = () => (buffer.buffered.length ? buffer.buffered.end(buffer.buffered.length - 1) : 0);
  const before = end();
  buffer.appendBuffer(bytes);
  await settled(buffer);
  if (!buffer.buffered.length) return;
  const start = buffer.buffered.start(buffer.buffered.length - 1);
  if (video.currentTime < start || before - video.currentTime > LAG.most)
    video.currentTime = Math.max(start, before - LAG.aim);
  if (video.paused && before > 0) video.play().catch(() => {});
  if (video.currentTime - buffer.buffered.start(0) > 2 * KEPT_SECONDS) {
    buffer.remove(0, video.currentTime - KEPT_SECONDS);
    await settled(buffer);
  }
}

/**
 * Ends when the stream's header changes.
 * @param {HTMLVideoElement} video
 * @param {string} name
 * @param {AbortSignal} signal
 */
async function playPeriod(video, name, signal) {
  const get = async (/** @type {string} */ path) => {
    const response = await fetch(`${location.origin}/live/${encodeURIComponent(name)}/${path}`, { signal });
    if (!response.ok) throw new Error("No live picture yet");
    return response;
  };
  const [, variant = "", path = ""] =
    /(#EXT-X-STREAM-INF:.*)\r?\n(.*)/.exec(await (await get("master.m3u8")).text()) ?? [];
  const type = `video/mp4; codecs="${attribute(variant, "CODECS").split(",")[0]}"`;
  if (!window.MediaSource?.isTypeSupported(type)) throw new Error("This browser cannot show the picture");
  const buffer = await open(video, type);
  /** @type {Piece | undefined} */
  let last;
  for (;;) {
    const { found, hasParts } = pieces(await (await get(path)).text());
    const next = found.findIndex((piece) => piece.uri === last?.uri) + 1;
    for (const piece of found.slice(
      next ||
        Math.max(
          0,
          found.findLastIndex((piece) => piece.isIndependent),
        ),
    )) {
      if (last && last.header !== piece.header) return;
      if (!last) await append(video, buffer, await (await get(piece.header)).arrayBuffer());
      await append(video, buffer, await (await get(piece.uri)).arrayBuffer());
      last = piece;
    }
    await pause(hasParts ? POLL_MS.parts : POLL_MS.segments);
  }
}

/**
 * Gives a function that turns the picture on and off. `report` is told why there is none, or "" once there is.
 * @param {HTMLVideoElement} video
 * @param {string} name
 * @param {(trouble: string) => void} report
 */
export function player(video, name, report) {
  /** @type {AbortController | undefined} */
  let running;
  const run = async (/** @type {AbortSignal} */ signal) => {
    while (!signal.aborted) {
      await playPeriod(video, name, signal).catch((error) => {
        if (!signal.aborted) report(error.name === "Error" ? error.message : "The picture is interrupted");
        return pause(RETRY_MS);
      });
    }
  };
  Object.assign(video, { muted: true, playsInline: true, onplaying: () => report("") });
  document.addEventListener("visibilitychange", () => turn(false));
  const turn = (/** @type {boolean} */ isOn) => {
    if (isOn === Boolean(running)) return;
    running?.abort();
    running = isOn ? new AbortController() : undefined;
    if (running) run(running.signal);
  };
  return turn;
}
