// Adds, changes and removes inputs and destinations.

import { ask } from "./api.js";
import { make, showDialog, toast } from "./dom.js";

/** @import {Fields, Settings} from "./api.js" */
/** @typedef {{key: string, label: string, hint?: string, choices?: string[], isSecret?: boolean}} Field */

/** @type {Record<"inputs" | "destinations", {title: string, one: string, fresh: Fields, fields: Field[]}>} */
const LISTS = {
  inputs: {
    title: "Inputs",
    one: "input",
    fresh: { url: "rtp://0.0.0.0:5006", group: "main" },
    fields: [
      {
        key: "url",
        label: "Listen on",
        hint: "rtp://, udp:// or tcp:// for MXF Live; freed:// or opentrackio:// for a tracker",
      },
      { key: "label", label: "Label", hint: "What this page calls it, such as A Cam" },
      { key: "group", label: "Group", hint: "Inputs of one group share their takes" },
    ],
  },
  destinations: {
    title: "Destinations",
    one: "destination",
    fresh: {},
    fields: [
      { key: "url", label: "URL", hint: "{input} stands for each input's name" },
      { key: "profile", label: "Profile", choices: ["cmaf", "cmaf-mpd", "cmaf-legacy", "dash-hls", "akamai"] },
      { key: "auth", label: "Sign in by", choices: ["basic", "digest", "bearer"] },
      { key: "user", label: "User" },
      { key: "password", label: "Password or token", hint: "Left empty, it stays as it is", isSecret: true },
    ],
  },
};

/**
 * @param {Field} field
 * @param {string} value
 */
function control({ key, choices, isSecret }, value) {
  if (choices) {
    const options = [...new Set([...choices, value])]
      .filter(Boolean)
      .map((own) => make("option", { selected: own === value }, own));
    return make("select", { name: key }, ...options);
  }
  const typing = {
    autocomplete: /** @type {AutoFill} */ (isSecret ? "new-password" : "off"),
    autocapitalize: "none",
    spellcheck: false,
  };
  return make("input", {
    name: key,
    value,
    type: isSecret ? "password" : "text",
    required: key === "url" || key === "name",
    ...typing,
  });
}

/**
 * @param {keyof typeof LISTS} kind
 * @param {Record<string, Fields>} known
 * @param {string} [name] none for a new one
 */
function edit(kind, known, name) {
  const { one, fresh, fields } = LISTS[kind];
  const values = (name && known[name]) || fresh;
  const asked = name ? fields : [{ key: "name", label: "Name", hint: "Letters, digits, - and _" }, ...fields];
  const controls = asked.map((field) => control(field, values[field.key] ?? ""));
  const rows = asked.map(({ label, hint = "" }, at) =>
    make("label", "field", label, controls[at], make("small", {}, hint)),
  );
  const refusal = make("p", { className: "bad", role: "alert" });
  const send = (/** @type {string} */ method, /** @type {string} */ target, /** @type {Fields | undefined} */ body) =>
    ask(method, ["settings", kind, target], body).then(
      ({ waiting }) => {
        if (waiting.length) toast(`Saved. It reaches ${waiting.join(", ")} when the take has ended.`);
        return showSettings();
      },
      (error) => (refusal.textContent = error.message),
    );
  const buttons = make(
    "div",
    "actions",
    make("button", "main", "Save"),
    make("button", { type: "button", onclick: showSettings }, "Cancel"),
  );
  if (name) {
    const remove = () => confirm(`Remove the ${one} ${name}?`) && send("DELETE", name, undefined);
    buttons.append(make("button", { type: "button", className: "danger", onclick: remove }, "Remove"));
  }
  const form = make("form", {}, ...rows, refusal, buttons);
  form.onsubmit = (event) => {
    event.preventDefault();
    const given = controls
      .filter((own) => own.value || own.type !== "password")
      .map((own) => [own.name, own.type === "password" ? own.value : own.value.trim()]);
    const { name: target = name, ...body } = Object.fromEntries(given);
    if (!name && Object.hasOwn(known, target)) refusal.textContent = `That name is taken by another ${one}.`;
    else send("PUT", target, body);
  };
  showDialog("settings", name ? `Edit ${name}` : `Add ${one}`, form);
  controls[0].focus();
}

/**
 * @param {keyof typeof LISTS} kind
 * @param {Record<string, Fields>} known
 */
function section(kind, known) {
  const { title, one } = LISTS[kind];
  const rows = Object.entries(known).map(([name, { url, label }]) => {
    const button = make("button", { ariaLabel: `Edit ${name}`, onclick: () => edit(kind, known, name) }, "Edit");
    return make("li", {}, make("strong", {}, label ? `${label} (${name})` : name), make("code", {}, url), button);
  });
  const add = make("button", { onclick: () => edit(kind, known) }, `Add ${one}`);
  return make("section", {}, make("div", "heading", make("h3", {}, title), add), make("ul", "entries", ...rows));
}

export function showSettings() {
  return ask("GET", ["settings"]).then((/** @type {Settings} */ { has_file, inputs, destinations }) => {
    const keeping = has_file
      ? "Changes are saved to the config file. An input that is in a take changes when that has ended."
      : "There is no config file, so changes last until the gateway stops.";
    showDialog(
      "settings",
      "Settings",
      make("p", "quiet", keeping),
      section("inputs", inputs),
      section("destinations", destinations),
    );
  }, toast);
}

export function addFirstInput() {
  edit("inputs", {});
}
