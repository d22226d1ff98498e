// One recording: its report, its exports, and a plot of each of its lens and tracking values.

import { address, ask } from "./api.js";
import { byId, make, showDialog } from "./dom.js";
import { plot } from "./plot.js";
import { label, several, timecodeSource, value } from "./words.js";

/** @import {Curves, Recording} from "./api.js" */

const EXPORTS = { csv: "CSV", jsonl: "JSON lines", opentrackio: "OpenTrackIO" };
const MOST_DAMAGE_SHOWN = 20;

/**
 * A plot for each value that moves, and then a list of those that do not.
 * @param {Curves} curves
 */
function plots({ values }) {
  const [moving, still] = [make("div", "curves"), make("dl", "values")];
  for (const [name, points] of Object.entries(values)) {
    const numbers = points.filter((point) => point !== null);
    const [low, high] = [Math.min(...numbers), Math.max(...numbers)];
    if (low === high) {
      still.append(make("div", {}, make("dt", {}, label(name)), make("dd", {}, value(name, low))));
    } else if (!name.endsWith("samples")) {
      const [graph, range] = [plot(`${label(name)} through the take`), `${value(name, low)} to ${value(name, high)}`];
      graph.draw(points, low, high);
      moving.append(make("figure", {}, make("figcaption", {}, label(name), make("small", {}, range)), graph.element));
    }
  }
  return Object.keys(values).length ? [moving, still] : [make("p", "quiet", "This recording has no such values.")];
}

/** @param {Recording} recording */
export async function showDetails({ id, path, label: inputLabel, report }) {
  const runs = report.damaged.map(({ first, count }) => `${several(count, "frame")} from frame ${first}`);
  const facts = {
    File: path,
    Frames: `${report.frames}, from ${report.start_timecode} to ${report.last_timecode}`,
    ...(report.timecode_source && { Timecode: `From ${timecodeSource(report.timecode_source)}` }),
    Tracks: report.tracks.join("\n"),
    Damage:
      runs.slice(0, MOST_DAMAGE_SHOWN).join("\n") +
        (runs.length > MOST_DAMAGE_SHOWN ? "\nand more, listed in its report" : "") || "None",
    XXH64: report.xxh64 ?? "The file has yet to be read back",
  };
  const rows = Object.entries(facts).flatMap(([name, fact]) => [make("dt", {}, name), make("dd", {}, fact)]);
  const links = Object.entries(EXPORTS).map(([format, name]) =>
    make("a", { className: "button", href: address("takes", id, "export", format) }, name),
  );
  const curves = make("div", {}, make("p", "quiet", "Reading the recording…"));
  const heading = make("div", "heading", make("h3", {}, "Lens and tracking"), ...links);
  const title = `Take ${report.take}, ${inputLabel ?? report.input}`;
  showDialog("details", title, make("dl", "facts", ...rows), heading, curves);
  const reading = new AbortController();
  byId("details").addEventListener("close", () => reading.abort(), { once: true });
  const shown = await ask("GET", ["takes", id, "curves"], undefined, reading.signal).then(plots, (error) => [
    make("p", "bad", error.message),
  ]);
  curves.replaceChildren(...shown);
}
