// Adds, changes and removes inputs and destinations.

import { ask } from "./api.js";
import { byId, make, showDialog, toast, write } from "./dom.js";
import { fieldRow } from "./form.js";
import { inputForm } from "./input-form.js";
import { HIDDEN, isLocal, senderUrl } from "./sources.js";

/** @import {Fields, Input, InputSettings, Settings, Status} from "./api.js" */
/** @import {Field, Form} from "./form.js" */

const COPIED_MS = 2000;
const ONE = { inputs: "input", destinations: "destination" };

/** @param {string[]} values */
const plainChoices = (...values) => Object.fromEntries(values.map((value) => [value, value]));

/** @type {Field[]} */
const DESTINATION_FIELDS = [
  { key: "url", label: "URL", hint: "{input} stands for each input's name" },
  { key: "profile", label: "Profile", choices: plainChoices("cmaf", "cmaf-mpd", "cmaf-legacy", "dash-hls", "akamai") },
  { key: "auth", label: "Sign in by", choices: plainChoices("basic", "digest", "bearer") },
  { key: "user", label: "User" },
  { key: "password", label: "Password or token", hint: "Left empty, it stays as it is", isSecret: true },
];

/**
 * By input: the URL that was typed here, and how the gateway then showed it. The gateway never sends a secret back,
 * so this is the only copy, and it goes when the dialog closes.
 * @type {Map<string, {typed: string, shown?: string}>}
 */
const typedUrls = new Map();
byId("settings").addEventListener("close", () => {
  typedUrls.clear();
  const dialog = /** @type {HTMLDialogElement} */ (byId("settings"));
  if (!dialog.open) dialog.replaceChildren();
});

/**
 * @param {Fields} known
 * @returns {Form}
 */
function destinationForm(known = {}) {
  const fields = DESTINATION_FIELDS.map((field) => fieldRow(field, known[field.key]));
  const read = () => {
    const given = fields.map(({ control }) => control).filter((own) => own.value || own.type !== "password");
    return Object.fromEntries(given.map((own) => [own.name, own.type === "password" ? own.value : own.value.trim()]));
  };
  return { rows: fields.map(({ row }) => row), read };
}

/**
 * @param {keyof typeof ONE} kind
 * @param {Form} fields
 * @param {string[]} names those that are taken
 * @param {string} [name] none for a new one
 */
function edit(kind, fields, names, name) {
  const one = ONE[kind];
  const naming = fieldRow({ key: "name", label: "Name", hint: "Letters, digits, - and _" });
  const refusal = make("p", { className: "bad", role: "alert" });
  /**
   * @param {string} method
   * @param {string} target
   * @param {Record<string, unknown>} [body]
   */
  const send = (method, target, body) =>
    ask(method, ["settings", kind, target], body).then(
      ({ waiting }) => {
        const typed = String(body?.url ?? "");
        if (kind === "inputs" && !typed.includes(HIDDEN)) typedUrls.set(target, { typed });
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
    const remove = () => confirm(`Remove the ${one} ${name}?`) && send("DELETE", name);
    buttons.append(make("button", { type: "button", className: "danger", onclick: remove }, "Remove"));
  }
  const form = make("form", {}, ...(name ? [] : [naming.row]), ...fields.rows, refusal, buttons);
  form.onsubmit = (event) => {
    event.preventDefault();
    const target = name ?? naming.control.value.trim();
    if (!name && names.includes(target)) refusal.textContent = `That name is taken by another ${one}.`;
    else send("PUT", target, fields.read());
  };
  showDialog("settings", name ? `Edit ${name}` : `Add ${one}`, form);
  form.querySelector("input")?.focus();
}

/**
 * A page that is not on HTTPS or loopback has no `navigator.clipboard`.
 * @param {HTMLElement} source
 * @param {HTMLElement} button
 */
async function copy(source, button) {
  getSelection()?.selectAllChildren(source);
  const isCopied = await navigator.clipboard?.writeText(source.textContent ?? "").then(
    () => true,
    () => false,
  );
  write(button, isCopied || document.execCommand("copy") ? "Copied" : "Selected");
  setTimeout(() => write(button, "Copy"), COPIED_MS);
}

/**
 * The URL to type into an input's sender, with a button that copies it.
 * @param {Input} running
 * @param {string} shown its URL in the settings
 */
function senderRow({ name, url: listening, is_tracker }, shown) {
  const remembered = typedUrls.get(name);
  if (remembered) remembered.shown ??= shown;
  const isJustTyped = remembered?.shown === shown && shown.includes(HIDDEN);
  const url = senderUrl(listening, isJustTyped ? remembered.typed : shown);
  const code = make("code", {}, url);
  const button = make("button", { ariaLabel: `Copy the URL for ${name}` }, "Copy");
  button.onclick = () => copy(code, button);
  const remarks = [
    isJustTyped && "Copy it now: its secret is not shown again.",
    url.includes(HIDDEN) && `Put its secret in place of ${HIDDEN}.`,
    isLocal(listening) && "Only this machine can reach that; for a camera, listen on 0.0.0.0.",
    !isLocal(listening) && isLocal(url) && "From another machine, use this box's own address.",
  ];
  const caption = make("small", {}, is_tracker ? "For the tracker" : "For the encoder");
  return [caption, make("div", "sender", code, make("small", {}, remarks.filter(Boolean).join(" "))), button];
}

/**
 * @param {string} title
 * @param {keyof typeof ONE} kind
 * @param {() => void} add
 * @param {HTMLElement[]} rows
 */
function section(title, kind, add, rows) {
  const heading = make("div", "heading", make("h3", {}, title), make("button", { onclick: add }, `Add ${ONE[kind]}`));
  return make("section", {}, heading, make("ul", "entries", ...rows));
}

/**
 * @param {string} name
 * @param {() => void} onclick
 */
function editButton(name, onclick) {
  return make("button", { ariaLabel: `Edit ${name}`, onclick }, "Edit");
}

/**
 * @param {Record<string, InputSettings>} known
 * @param {Input[]} running
 */
function inputSection(known, running) {
  const open = (/** @type {string | undefined} */ name) => {
    const configured = Object.entries(known).filter(([other]) => other !== name);
    const others = [...configured.map(([, own]) => own), ...running.filter((own) => own.name !== name)];
    const urls = others.map((other) => other.url);
    edit("inputs", inputForm(name ? known[name] : undefined, urls), Object.keys(known), name);
  };
  const rows = Object.entries(known).map(([name, { url, label, is_command }]) => {
    const title = make("strong", {}, label ? `${label} (${name})` : name);
    if (is_command) return make("li", {}, title, make("span", "quiet", "A command, set in the config file"));
    const button = editButton(name, () => open(name));
    const own = running.find((input) => input.name === name);
    return make("li", {}, title, make("code", {}, url), button, ...(own?.is_listening ? senderRow(own, url) : []));
  });
  return section("Inputs", "inputs", () => open(undefined), rows);
}

/** @param {Record<string, Fields>} known */
function destinationSection(known) {
  const open = (/** @type {string | undefined} */ name) =>
    edit("destinations", destinationForm(name ? known[name] : undefined), Object.keys(known), name);
  const rows = Object.entries(known).map(([name, { url }]) => {
    const button = editButton(name, () => open(name));
    return make("li", {}, make("strong", {}, name), make("code", {}, url), button);
  });
  return section("Destinations", "destinations", () => open(undefined), rows);
}

export function showSettings() {
  const show = (/** @type {[Settings, Status]} */ [{ has_file, inputs, destinations }, status]) => {
    const keeping = has_file
      ? "Changes are saved to the config file. An input that is in a take changes when that has ended."
      : "There is no config file, so changes last until the gateway stops.";
    showDialog(
      "settings",
      "Settings",
      make("p", "quiet", keeping),
      inputSection(inputs, status.inputs),
      destinationSection(destinations),
    );
  };
  return Promise.all([ask("GET", ["settings"]), ask("GET", ["status"])]).then(show, toast);
}

export function addFirstInput() {
  edit("inputs", inputForm(undefined, []), []);
}
