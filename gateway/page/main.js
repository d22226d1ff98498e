// Shows each status: alarms, disks, destinations, groups and takes.

import { ask, follow } from "./api.js";
import { byId, list, make, toast, write } from "./dom.js";
import { groupView } from "./group.js";
import { addFirstInput, showSettings } from "./settings.js";
import { takeList } from "./takes.js";
import { receivedTile } from "./tile.js";
import { amount, duration } from "./words.js";

/** @import {Alarm, Destination, Disk, Status} from "./api.js" */
/** @typedef {{name: string, figure: string, state: string, title: string}} Gauge */

const NO_CONTACT = {
  level: "critical",
  text: "This page has lost contact with the gateway",
  advice: "What it shows is out of date, and the gateway may well be recording. Check this device's network.",
};
/** Seconds: of recording time that is little, and of backlog that is worth showing. */
const [LITTLE_ROOM, LONG_BACKLOG] = [30 * 60, 15];

function alarmView() {
  const [text, advice] = [make("strong"), make("span")];
  const element = make("li", {}, text, advice);
  const update = (/** @type {Alarm} */ alarm) => {
    element.className = alarm.level;
    write(text, alarm.text);
    write(advice, alarm.advice);
  };
  return { element, update };
}

function gaugeView() {
  const [name, figure] = [make("small"), make("strong")];
  const element = make("li", {}, name, figure);
  const update = (/** @type {Gauge} */ gauge) => {
    [figure.className, element.title] = [gauge.state, gauge.title];
    write(name, gauge.name);
    write(figure, gauge.figure);
  };
  return { element, update };
}

/** @param {Disk} disk */
function diskGauge({ folder, free_bytes, seconds_left }) {
  const free = `${amount(free_bytes, "B")} free`;
  const figure =
    seconds_left === null ? free : `${duration(seconds_left - (seconds_left % 60)).replace(/ 0 s$/, "")} left`;
  const state = free_bytes === 0 || (seconds_left ?? Infinity) < LITTLE_ROOM ? "bad" : "";
  return {
    name: `Disk: ${folder.split("/").filter(Boolean).at(-1) ?? "/"}`,
    figure,
    state,
    title: `${folder}: ${free}`,
  };
}

/** @param {Destination} destination */
function destinationGauge({ name, host, trouble, backlog_bytes, backlog_seconds }) {
  const isBehind = trouble !== null || backlog_seconds > LONG_BACKLOG;
  const backlog = `${amount(backlog_bytes, "B")}, ${duration(Math.round(backlog_seconds))} behind`;
  const figure = isBehind ? `${trouble ? "Down" : "Catching up"}: ${backlog}` : "Up to date";
  return { name: `To ${name}`, figure, state: trouble ? "bad" : isBehind ? "" : "good", title: host };
}

const showAlarms = list(byId("alarms"), (_, at) => at, alarmView);
const [showDisks, showDestinations] = ["disks", "destinations"].map((id) => list(byId(id), (_, at) => at, gaugeView));
const showGroups = list(byId("groups"), (group) => group.name, groupView);
const showReceived = list(byId("received-tiles"), (name) => name, receivedTile);
const showTakes = takeList();

/** @param {Status | null} status */
function show(status) {
  const alarms = status?.alarms ?? [NO_CONTACT];
  const isRecording = status?.inputs.some((input) => input.is_recording);
  showAlarms(alarms);
  // Without its figures, or a screen reader would say it again every second.
  write(byId("spoken"), alarms[0]?.text.replace(/ for \d+ s$/, "") ?? "");
  document.title = `${alarms[0]?.level === "critical" ? "⚠ " : ""}${isRecording ? "● REC · " : ""}mxfgw`;
  document.body.classList.toggle("stale", !status);
  showTakes(status?.takes_version ?? NaN);
  if (!status) return;
  document.body.classList.toggle("operator", status.is_operator);
  byId("sign-in").hidden = status.is_operator;
  showDisks(status.disks.map(diskGauge));
  showDestinations(status.destinations.map(destinationGauge));
  showGroups(
    status.groups.map((group) => ({ ...group, inputs: status.inputs.filter((input) => input.group === group.name) })),
  );
  showReceived(status.received);
  byId("empty").hidden = status.inputs.length + status.received.length > 0;
  byId("received").hidden = status.received.length === 0;
  byId("takes").hidden = status.disks.length === 0;
}

byId("sign-in").onclick = () => ask("GET", ["sign-in"]).then(() => location.reload(), toast);
byId("open-settings").onclick = showSettings;
byId("add-first").onclick = addFirstInput;
follow(show);
