// The form for one input. Its fields follow the kind of source.

import { make, write } from "./dom.js";
import { fieldRow } from "./form.js";
import { HIDDEN, KINDS, split, suggestedUrl } from "./sources.js";

/** @import {InputSettings} from "./api.js" */
/** @import {Field, Form} from "./form.js" */

const LTC_CHANNELS = [1, 2, 3, 4, 5, 6, 7, 8];

/** @type {Record<string, Field>} */
const FIELDS = {
  kind: {
    key: "kind",
    label: "Kind of source",
    choices: Object.fromEntries(Object.entries(KINDS).map(([scheme, { title }]) => [scheme, title])),
  },
  url: { key: "url", label: "Listen on" },
  label: { key: "label", label: "Label", hint: "What this page calls it, such as A Cam" },
  group: { key: "group", label: "Group", hint: "Inputs of one group share their takes" },
  timecode: {
    key: "timecode",
    label: "Timecode from",
    choices: {
      auto: "Automatic",
      stream: "The stream",
      clock: "This box's clock",
      ...Object.fromEntries(LTC_CHANNELS.map((channel) => [`ltc:${channel}`, `LTC on channel ${channel}`])),
    },
  },
  trigger: {
    key: "trigger",
    label: "Takes start on",
    choices: {
      auto: "Automatic",
      flags: "MXF Live flags",
      anc: "The SDI record flag",
      timecode: "Running timecode",
      none: "No trigger",
    },
  },
  primary: {
    key: "primary",
    label: "Primary",
    choices: { "": "As the stream says", true: "Yes: it leads", false: "No: it follows" },
  },
};

/**
 * @param {InputSettings | undefined} known none for a new one
 * @param {string[]} others the other inputs' URLs
 * @returns {Form}
 */
export function inputForm(known, others) {
  const first = known?.url ?? suggestedUrl("srt", others);
  const firstKind = split(first).scheme in KINDS ? split(first).scheme : "File";
  const kind = fieldRow(FIELDS.kind, firstKind);
  const url = fieldRow(FIELDS.url, first);
  const label = fieldRow(FIELDS.label, known?.label);
  const group = fieldRow(FIELDS.group, known?.group ?? "main");
  const timecode = fieldRow(FIELDS.timecode, known?.timecode);
  const trigger = fieldRow(FIELDS.trigger, known?.trigger);
  const primary = fieldRow(FIELDS.primary, String(known?.primary ?? ""));
  const cameraRows = make("div", "fields", timecode.row, trigger.row, primary.row);

  const follow = () => {
    const scheme = kind.control.value;
    const isKept = url.control.value.includes(HIDDEN);
    write(url.caption, scheme === "rtsp" ? "Camera's URL" : scheme in KINDS ? "Listen on" : "Path");
    write(
      url.hint,
      isKept ? `${HIDDEN} is a secret. To change this URL, type the secret again.` : (KINDS[scheme]?.hint ?? ""),
    );
    cameraRows.hidden = Boolean(KINDS[scheme]?.isTracker);
  };
  kind.control.onchange = () => {
    const scheme = kind.control.value;
    url.control.value = scheme === firstKind ? first : suggestedUrl(scheme, others);
    follow();
  };
  url.control.oninput = () => {
    const { scheme } = split(url.control.value);
    if (Object.hasOwn(KINDS, scheme)) kind.control.value = scheme;
    follow();
  };
  follow();

  const read = () => {
    const common = { url: url.control.value.trim(), label: label.control.value, group: group.control.value };
    if (cameraRows.hidden) return { ...common, timecode: "auto", trigger: "auto", primary: null, rate: "" };
    return {
      ...common,
      timecode: timecode.control.value,
      trigger: trigger.control.value,
      primary: primary.control.value ? primary.control.value === "true" : null,
    };
  };
  return { rows: [kind.row, url.row, cameraRows, make("div", "fields", label.row, group.row)], read };
}
