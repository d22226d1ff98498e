// One input: its picture, timecode, tally, flags, traffic, sound levels and values.

import { list, make, write } from "./dom.js";
import { player } from "./player.js";
import { plot } from "./plot.js";
import { isLocal, reachable } from "./sources.js";
import { amount, label, later, several, timecodeSource, value } from "./words.js";

/** @import {Input} from "./api.js" */

const HISTORY_SECONDS = 60;
/** Timecode runs on between two statuses, for this long at most. */
const COAST_MS = 500;
const METER = { floor: -60, loud: -9, clipping: -1 };
/** @type {Record<string, string>} */
const SIGNALS = {
  waiting: "Waiting",
  searching: "Joining",
  live: "Live",
  standby: "Standby",
  lost: "No signal",
  ended: "Ended",
};

/**
 * What to do, or why there is no picture.
 * @param {Input} input
 */
function advice({ signal, url, is_listening, is_playable, has_picture }) {
  if (signal === "waiting" && !is_listening) return url.includes("://") ? `Calling ${url}` : "Waiting for its stream";
  if (signal === "waiting") {
    const lines = [
      `Send the stream to ${reachable(url)}`,
      /^(srt|rtmp):/.test(url) && "Settings has the whole URL for the encoder.",
      isLocal(url) && "Only this machine can reach that; for a camera, listen on 0.0.0.0.",
    ];
    return lines.filter(Boolean).join("\n");
  }
  if (signal === "lost") return "No signal";
  if (signal === "searching") return "Data is arriving; waiting for a header";
  return has_picture && !is_playable ? "No live picture yet" : "";
}

/** Bitrate over the last minute, with a mark for each second in which something was lost. */
function traffic() {
  const [graph, figures] = [plot("Bitrate and loss over the last minute"), make("span")];
  /** @type {(number | null)[]} */
  const rates = Array(HISTORY_SECONDS).fill(null);
  const marks = Array(HISTORY_SECONDS).fill(false);
  let [second, known] = [0, Infinity];
  const update = (/** @type {Input} */ { bits_a_second, losses }) => {
    const now = Math.floor(performance.now() / 1000);
    if (second === now) return;
    second = now;
    rates.push(bits_a_second);
    marks.push(losses > known);
    rates.shift();
    marks.shift();
    known = losses;
    graph.draw(rates, 0, 1.3 * Math.max(1, ...rates.map(Number)), marks);
    write(figures, `${amount(bits_a_second, "bit/s")} · ${losses ? several(losses, "loss", "losses") : "no loss"}`);
    figures.className = marks.includes(true) ? "bad" : "";
  };
  return { element: make("div", "traffic", graph.element, figures), update };
}

function meter() {
  const bar = make("i");
  const element = make(
    "div",
    { className: "meter", role: "meter", ariaLabel: "Sound level in dBFS", ariaValueMin: "-90", ariaValueMax: "0" },
    bar,
  );
  const update = (/** @type {number} */ level) => {
    element.ariaValueNow = String(level);
    bar.style.transform = `scaleY(${Math.max(0, 1 - level / METER.floor)})`;
    bar.className = level >= METER.clipping ? "clipping" : level >= METER.loud ? "loud" : "";
  };
  return { element, update };
}

/** @param {[string, unknown]} entry */
function reading([name]) {
  const shown = make("dd");
  const update = (/** @type {[string, unknown]} */ [, own]) => write(shown, value(name, own));
  return { element: make("div", {}, make("dt", { title: name }, label(name)), shown), update };
}

/** @param {string} name */
function screen(name) {
  const [video, cover, meters] = [
    make("video", { ariaLabel: `Live picture of ${name}` }),
    make("p", "cover"),
    make("div", "meters"),
  ];
  let trouble = "Starting the picture";
  const turn = player(video, name, (own) => (trouble = own));
  const showLevels = list(meters, (_, at) => at, meter);
  const update = (/** @type {boolean} */ isPlayable, why = "", /** @type {number[]} */ levels = []) => {
    turn(isPlayable);
    write(cover, why || (isPlayable ? trouble : ""));
    showLevels(levels);
  };
  return { element: make("div", "screen", video, cover, meters), update, end: () => turn(false) };
}

/** @param {Input} first */
export function inputTile({ name }) {
  const [tally, flags, timecode] = [make("span", "tally"), make("span", "flags"), make("span", "timecode")];
  const [format, values, picture, bitrate] = [make("p", "format"), make("dl", "values"), screen(name), traffic()];
  const title = make("h3", { title: name });
  const head = make("div", "heading", title, flags, tally);
  const element = make("article", "tile", head, picture.element);
  element.append(make("div", "clock", timecode, bitrate.element), format, values);
  const showValues = list(values, ([name]) => name, reading);

  /** @type {{input?: Input, at: number}} */
  let latest = { at: 0 };
  const tick = () => {
    const { timecode: last, timecode_base: base, signal } = latest.input ?? {};
    const coasted = signal === "live" ? Math.min(performance.now() - latest.at, COAST_MS) : 0;
    write(
      timecode,
      last && base
        ? later(last, base, Math.floor((coasted * base) / 1000))
        : latest.input?.is_tracker
          ? ""
          : "--:--:--:--",
    );
  };
  const ticker = setInterval(tick, 40);

  const update = (/** @type {Input} */ input) => {
    latest = { input, at: performance.now() };
    write(title, input.label ?? name);
    element.ariaLabel = input.label ?? name;
    const isData = input.is_tracker || (input.format !== null && !input.has_picture);
    element.classList.toggle("data", isData);
    element.classList.toggle("recording", input.is_recording);
    element.dataset.signal = input.signal;
    write(tally, input.is_recording && input.signal !== "lost" ? "REC" : (SIGNALS[input.signal] ?? input.signal));
    const role = input.is_primary === null ? null : input.is_primary ? "primary" : "secondary";
    write(flags, [role, input.mode].filter(Boolean).join(" · "));
    const source = input.timecode_source && `timecode from ${timecodeSource(input.timecode_source)}`;
    write(format, [input.clip_name, input.format, source].filter(Boolean).join(" · "));
    picture.update(input.is_playable, advice(input), input.levels);
    bitrate.update(input);
    showValues(Object.entries(input.values));
  };
  const end = () => {
    clearInterval(ticker);
    picture.end();
  };
  return { element, update, end };
}

/** @param {string} name of a publishing point that another gateway sends to */
export function receivedTile(name) {
  const picture = screen(name);
  const element = make(
    "article",
    { className: "tile", ariaLabel: name },
    make("div", "heading", make("h3", {}, name)),
    picture.element,
  );
  return { element, update: () => picture.update(true), end: picture.end };
}
