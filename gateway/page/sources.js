// The kinds of source, a URL to suggest for each, and the URL that its sender needs.

/** What stands for a secret in a URL from the gateway. */
export const HIDDEN = "***";
/** What a caller must say as the listener does. Others, such as latency, differ in their units between programs. */
const SHARED_SRT_OPTIONS = /^(passphrase|streamid|pbkeylen)=/i;
/** An RTP input may also open the ports 2 and 4 above its own, for parity. */
const RTP_PORTS = [0, 1, 2, 3, 4];

/** @typedef {{title: string, port: number, hint: string, isTracker?: boolean}} Kind */

/** @type {Record<string, Kind>} By scheme. */
export const KINDS = {
  srt: { title: "SRT", port: 9000, hint: "To encrypt, add ?passphrase= and 10 to 79 characters" },
  rtmp: { title: "RTMP", port: 1935, hint: "The last part is the stream key" },
  rtsp: { title: "RTSP", port: 554, hint: "The gateway calls it: rtsp://USER:PASSWORD@CAMERA/PATH" },
  udp: {
    title: "TS or MXF over UDP",
    port: 5000,
    hint: "0.0.0.0 is every address of this box; or give a multicast one",
  },
  rtp: {
    title: "TS or MXF over RTP",
    port: 5006,
    hint: "0.0.0.0 is every address of this box; or give a multicast one",
  },
  tcp: { title: "TS or MXF over TCP", port: 7000, hint: "0.0.0.0 is every address of this box" },
  freed: { title: "Tracker: FreeD", port: 40000, hint: "0.0.0.0 is every address of this box", isTracker: true },
  opentrackio: {
    title: "Tracker: OpenTrackIO",
    port: 55555,
    hint: "0.0.0.0 is every address of this box; or give a multicast one",
    isTracker: true,
  },
};

/**
 * A browser's own parser knows nothing of these schemes.
 * @param {string} url
 */
export function split(url) {
  const pattern = /^\W*(\w+)[^:]*:\/\/(?:[^/?]*@)?(\[[^\]]*\]|[^:/?]*)(?::(\d+))?([^?]*)\??(.*)$/;
  const [, scheme = "", host = "", port = "", path = "", query = ""] = pattern.exec(url) ?? [];
  return { scheme: scheme.toLowerCase(), host, port: Number(port), path, query };
}

function streamKey() {
  return [...crypto.getRandomValues(new Uint8Array(6))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}

/**
 * A URL on a port that neither this page nor another input uses. RTMP inputs share theirs, and differ by key.
 * @param {string} scheme
 * @param {string[]} others the other inputs' URLs
 */
export function suggestedUrl(scheme, others) {
  if (scheme === "rtsp") return "rtsp://";
  const ports = (/** @type {string} */ own, /** @type {number} */ port) =>
    own === "rtp" ? RTP_PORTS.map((step) => port + step) : [port];
  const rivals = others
    .flatMap((url) => url.split(/\+(?=rtp:)/i))
    .map(split)
    .filter((other) => other.scheme !== "rtsp" && !(other.scheme === "rtmp" && scheme === "rtmp"));
  const taken = new Set([Number(location.port), ...rivals.flatMap((other) => ports(other.scheme, other.port))]);
  let { port } = KINDS[scheme];
  while (ports(scheme, port).some((own) => taken.has(own))) port += scheme === "rtp" ? 2 : 1;
  return `${scheme}://0.0.0.0:${port}${scheme === "rtmp" ? `/live/${streamKey()}` : ""}`;
}

/** @param {string} url */
export function isLocal(url) {
  return /^(127\.|\[::1\]|localhost$)/.test(split(url).host);
}

/**
 * Where an input listens, with this box's address as the browser reached it.
 * @param {string} listening the URL in the input's status
 */
export function reachable(listening) {
  return listening.replace(/\/\/(0\.0\.0\.0|\[::\])/g, `//${location.hostname}`);
}

/**
 * The URL to type into the sender.
 * @param {string} listening the URL in the input's status, which has the real port
 * @param {string} configured the URL in its settings
 */
export function senderUrl(listening, configured) {
  const wanted = split(configured);
  // A change that waits for the end of a take has not reached the status.
  const place = reachable(wanted.host && wanted.port ? configured : listening);
  const { scheme, host, port } = split(place);
  const { path, query } = wanted;
  if (scheme === "rtmp") return `rtmp://${host}:${port}${path}${query && `?${query}`}`;
  if (scheme !== "srt") return reachable(listening);
  const options = query.split("&").filter((option) => SHARED_SRT_OPTIONS.test(option));
  return `srt://${host}:${port}?${["mode=caller", ...options].join("&")}`;
}
