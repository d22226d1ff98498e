// The list of recordings and notes, newest first.

import { address, ask } from "./api.js";
import { showDetails } from "./details.js";
import { byId, list, make, toast, write } from "./dom.js";
import { amount, duration, several } from "./words.js";

/** @import {Note, Recording, Takes} from "./api.js" */
/** @import {View} from "./dom.js" */

const ROWS_A_PAGE = 40;

/** @param {Recording} recording */
function condition({ damaged_frames, report }) {
  if (damaged_frames > 0) return `${several(damaged_frames, "frame")} damaged`;
  return report.recovered ? "Recovered; may be cut short" : "Whole";
}

/** They are fetched one by one, which leaves the browser's connections free. */
let thumbnails = Promise.resolve();

/**
 * @param {HTMLElement} place
 * @param {string} id
 */
async function load(place, id) {
  if (!place.isConnected) return;
  const image = make("img", { alt: "", src: address("takes", id, "thumbnail") });
  await image.decode().then(
    () => place.append(image),
    () => {},
  );
}

/** @param {Recording} first */
function recordingRow({ id, path, label, seconds, report }) {
  const name = `take ${report.take} of ${label ?? report.input}`;
  const thumbnail = make("small", "thumbnail", report.picture_tracks > 0 ? "" : "No picture");
  if (report.picture_tracks > 0) thumbnails = thumbnails.then(() => load(thumbnail, id));
  const circle = make(
    "button",
    { className: "circle", ariaLabel: `Circle ${name}`, title: "Circle this take" },
    String(report.take),
  );
  const input = make("strong");
  const [damage, checksum] = [make("span"), make("small")];
  const details = make("button", { ariaLabel: `Details of ${name}` }, "Details");
  const download = make(
    "a",
    { className: "button for-operators", href: address("takes", id, "file"), ariaLabel: `Download ${name}` },
    "Download",
  );
  const element = make(
    "li",
    "recording-row",
    circle,
    thumbnail,
    make("div", "what", input, make("small", {}, report.clip_name ?? path)),
    make(
      "div",
      "when",
      make("span", {}, `${report.start_timecode} – ${report.last_timecode}`),
      make("small", {}, `${duration(seconds)} · ${amount(report.bytes, "B")}`),
    ),
    make("div", "state", damage, checksum),
    make("div", "actions", details, download),
  );
  const update = (/** @type {Recording} */ recording) => {
    circle.ariaPressed = String(recording.is_circled);
    circle.onclick = () => ask("PUT", ["takes", id, "circle"], { is_circled: !recording.is_circled }).catch(toast);
    details.onclick = () => showDetails(recording);
    write(input, recording.label ?? report.input);
    write(damage, condition(recording));
    damage.className = recording.damaged_frames > 0 || recording.report.recovered ? "bad" : "good";
    write(checksum, recording.report.xxh64 ? "Checksum made" : "Checksum to come");
  };
  return { element, update };
}

/** @param {Note} note */
function noteRow({ take, timecode, text }) {
  const place = [take === null ? "Note" : `Note in take ${take}`, timecode].filter(Boolean).join(" at ");
  return { element: make("li", "note-row", make("small", {}, place), make("span", {}, text)), update() {} };
}

/** Gives a function to call with each status's `takes_version`. */
export function takeList() {
  const onlyCircled = /** @type {HTMLInputElement} */ (byId("only-circled"));
  const create = (/** @type {Recording | Note} */ row) =>
    /** @type {View<Recording | Note>} */ ("id" in row ? recordingRow(row) : noteRow(row));
  const showRows = list(byId("take-list"), (row) => ("id" in row ? row.id : row.written + row.text), create);
  /** @type {Takes} */
  let takes = { recordings: [], notes: [] };
  let [most, shown, isAsking] = [ROWS_A_PAGE, NaN, false];

  const draw = () => {
    // A take's files start moments apart, and are listed together.
    const takeOf = (/** @type {Recording} */ { report }) =>
      `${report.started.slice(0, 13)} ${report.group} ${report.take}`;
    const starts = new Map(takes.recordings.map((row) => [takeOf(row), row.report.started]));
    const time = (/** @type {Recording | Note} */ row) =>
      Date.parse("id" in row ? (starts.get(takeOf(row)) ?? "") : row.written);
    const name = (/** @type {Recording | Note} */ row) => ("id" in row ? row.report.input : "");
    const rows = onlyCircled.checked
      ? takes.recordings.filter((row) => row.is_circled)
      : [...takes.recordings, ...takes.notes];
    showRows(rows.sort((a, b) => time(b) - time(a) || name(a).localeCompare(name(b))).slice(0, most));
    byId("no-takes").hidden = takes.recordings.length > 0;
    byId("more-takes").hidden = rows.length <= most;
  };
  onlyCircled.onchange = draw;
  byId("more-takes").onclick = () => {
    most += ROWS_A_PAGE;
    draw();
  };
  return async (/** @type {number} */ version) => {
    if (Number.isNaN(version)) shown = NaN;
    else if (version !== shown && !isAsking) {
      [isAsking, shown] = [true, version];
      takes = await ask("GET", ["takes"]).catch((error) => {
        toast(error);
        return takes;
      });
      isAsking = false;
      draw();
    }
  };
}
