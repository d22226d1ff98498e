// The fields of a form.

import { make } from "./dom.js";

/**
 * @typedef {{key: string, label: string, hint?: string, choices?: Record<string, string>, isSecret?: boolean}} Field
 * `choices` has the words for each value.
 * @typedef {{row: HTMLElement, caption: HTMLElement, control: HTMLInputElement | HTMLSelectElement, hint: HTMLElement}} Row
 * @typedef {{rows: HTMLElement[], read: () => Record<string, unknown>}} Form
 */

/**
 * @param {Field} field
 * @param {string} value
 */
function control({ key, choices, isSecret }, value) {
  if (choices) {
    const all = value ? { ...choices, [value]: choices[value] ?? value } : choices;
    const options = Object.entries(all).map(([own, words]) =>
      make("option", { value: own, selected: own === value }, words),
    );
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
 * @param {Field} field
 * @returns {Row}
 */
export function fieldRow(field, value = "") {
  const caption = make("span", {}, field.label);
  const own = control(field, value);
  const hint = make("small", {}, field.hint ?? "");
  return { row: make("label", "field", caption, own, hint), caption, control: own, hint };
}
