// The gateway's API, and the parts of its answers that the page uses.

/**
 * @typedef {{level: string, text: string, advice: string}} Alarm
 * @typedef {{name: string, take: number | null, is_rolling: boolean | null}} Group
 * @typedef {{folder: string, free_bytes: number, seconds_left: number | null}} Disk
 * @typedef {{name: string, host: string, trouble: string | null, backlog_bytes: number, backlog_seconds: number}} Destination
 * @typedef {{name: string, label: string | null, group: string, url: string, is_tracker: boolean, signal: string,
 *   is_listening: boolean, timecode_source: string | null,
 *   is_recording: boolean, has_picture: boolean, is_playable: boolean, timecode: string | null,
 *   timecode_base: number | null, format: string | null, clip_name: string | null, is_primary: boolean | null,
 *   mode: string | null, bits_a_second: number, losses: number, levels: number[], values: Record<string, unknown>}} Input
 * @typedef {{is_operator: boolean, alarms: Alarm[], groups: Group[], inputs: Input[], disks: Disk[],
 *   destinations: Destination[], received: string[], takes_version: number}} Status
 * @typedef {{input: string, group: string, take: number, clip_name: string | null, start_timecode: string,
 *   last_timecode: string, frames: number, tracks: string[], picture_tracks: number, started: string, bytes: number,
 *   xxh64: string | null, damaged: {first: number, count: number}[], recovered: boolean,
 *   timecode_source?: string | null}} Report
 * @typedef {{id: string, path: string, label: string | null, is_circled: boolean, seconds: number, damaged_frames: number,
 *   report: Report}} Recording
 * @typedef {{written: string, group: string, take: number | null, timecode: string | null, text: string}} Note
 * @typedef {{recordings: Recording[], notes: Note[]}} Takes
 * @typedef {{timecodes: string[], values: Record<string, (number | null)[]>}} Curves
 * @typedef {Record<string, string>} Fields
 * @typedef {{url: string, group: string, label: string, timecode?: string, trigger?: string, primary?: boolean,
 *   is_command?: boolean}} InputSettings
 * @typedef {{has_file: boolean, inputs: Record<string, InputSettings>, destinations: Record<string, Fields>}} Settings
 */

/** With no status for this long, what is shown can no longer be trusted. */
const STALE_MS = 3000;
const ORDER_MS = 8000;

/**
 * A page that was opened with a password in its address may not fetch relative to it.
 * @param {string[]} parts
 */
export function address(...parts) {
  return `${location.origin}/api/v1/${parts.map(encodeURIComponent).join("/")}`;
}

/**
 * Throws an error in the gateway's own words.
 * @param {string} method
 * @param {string[]} path
 * @param {object} [body]
 * @param {AbortSignal} [signal] by default, an order that is not taken at once is dropped: it must not act later
 * @returns {Promise<any>}
 */
export async function ask(method, path, body, signal = method === "GET" ? undefined : AbortSignal.timeout(ORDER_MS)) {
  const options = {
    method,
    signal,
    headers: { "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
  };
  const response = await fetch(address(...path), options).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  const isJson = response.headers.get("Content-Type") === "application/json";
  const answer = isJson ? await response.json() : { error: await response.text() };
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/**
 * Calls `show` with each status, and with null when contact is lost. A browser has only six connections to a host,
 * so a hidden tab gives its own up.
 * @param {(status: Status | null) => void} show
 */
export function follow(show) {
  /** @type {EventSource | undefined} */
  let events;
  let timer = 0;
  const expect = () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      show(null);
      connect();
    }, STALE_MS);
  };
  const connect = () => {
    events?.close();
    clearTimeout(timer);
    if (document.hidden) return;
    expect();
    events = new EventSource(address("events"));
    events.addEventListener("status", (event) => {
      expect();
      show(JSON.parse(event.data));
    });
  };
  document.addEventListener("visibilitychange", connect);
  connect();
}
