// One group: its take, the record switch, the note field, and its inputs' tiles.

import { ask } from "./api.js";
import { list, make, toast, write } from "./dom.js";
import { inputTile } from "./tile.js";

/** @import {Group, Input} from "./api.js" */

/** @param {string} group */
function noteForm(group) {
  const text = make("input", {
    required: true,
    maxLength: 500,
    placeholder: "Note at this timecode",
    ariaLabel: `Note for ${group}`,
  });
  const form = make("form", "note for-operators", text, make("button", {}, "Pin note"));
  form.onsubmit = (event) => {
    event.preventDefault();
    ask("POST", ["groups", group, "notes"], { text: text.value }).then(({ timecode }) => {
      form.reset();
      toast(timecode ? `Note pinned at ${timecode}` : "Note kept");
    }, toast);
  };
  return form;
}

/** @param {Group & {inputs: Input[]}} first */
export function groupView({ name }) {
  const [state, button, tiles] = [make("span", "take"), make("button", "record for-operators"), make("div", "tiles")];
  const head = make("div", "heading", make("h2", {}, name), state, noteForm(name), button);
  const showTiles = list(tiles, (input) => input.name, inputTile);
  const update = (/** @type {Group & {inputs: Input[]}} */ { take, is_rolling, inputs }) => {
    const isRecording = inputs.some((input) => input.is_recording);
    const armed = is_rolling ? "Armed; waiting for frames" : "Not recording";
    write(
      state,
      isRecording ? `Recording${take === null ? "" : ` take ${take}`}${is_rolling ? ", by hand" : ""}` : armed,
    );
    state.classList.toggle("recording", isRecording);
    write(button, is_rolling ? "Stop" : "Record");
    button.hidden = is_rolling === null;
    button.classList.toggle("rolling", is_rolling === true);
    button.onclick = () => ask("POST", ["groups", name, is_rolling ? "stop" : "record"]).catch(toast);
    showTiles(inputs);
  };
  return { element: make("section", { ariaLabel: `Group ${name}` }, head, tiles), update, end: () => showTiles([]) };
}
