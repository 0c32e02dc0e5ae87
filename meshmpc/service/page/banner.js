// The top of the page: the mode, what it really does to the inputs, and the alarms.
import { Listing, addressOf, badge, byId, make, note, show } from "./dom.js";
import { clock, counted } from "./words.js";

const PRIORITIES = ["high", "medium", "low"];
const WHILE_PAUSED = {
  held: "at the safe value",
  moving: "still moving to the safe value",
  refused: "not made safe, because the equipment does not take the command",
  fixed: "held at a fixed value",
  manual: "in manual, and so not made safe",
  shadow: "not written, because of shadow mode",
  unknown: "not known to be safe, for lack of a link or a read-back",
  waiting: "not written yet",
};
const alarms = new Listing(byId("alarms"), 6), notes = new Listing(byId("notes"), 3);
let modeInForce = null;

export function drawBanner(status) {
  const { paused, mode } = status, state = byId("state");
  document.title = `${status.alarms.length ? `(${status.alarms.length}) ` : ""}meshmpc: ${status.scenario}`;
  show(byId("title"), status.scenario || "meshmpc");
  show(state, paused ? `Paused · ${mode}` : mode);
  state.className = paused || mode !== "deployment" ? "changed" : "";
  byId("unsaved").hidden = status.saved !== false;
  byId("pause").hidden = false;
  byId("pause").value = paused ? "resume" : "pause";
  show(byId("pause"), paused ? "Resume" : "Pause");
  if (mode !== modeInForce) byId("mode").value = modeInForce = mode;
  show(byId("effect"), effect(status));
  byId("effect").hidden = !byId("effect").textContent;
  const saving = status.saved === null ? " Changes are not kept over a restart." : "";
  show(byId("summary"), `Step ${status.step} at ${clock(status.time)}, with a period of ${status.period} s and ${counted(status.late_steps, "late step")}.${saving}`);
  drawAlarms(status);
}

export function showModeInForce() {
  byId("mode").value = modeInForce;
}

function drawAlarms(status) {
  const { settling } = status, total = status.alarms.length;
  const counts = PRIORITIES.map((level) => [level, status.alarms.filter((each) => each.priority === level).length]).filter(([, count]) => count);
  const said = new Set(status.alarms.map((each) => each.text));
  const remarks = status.warnings.filter((words) => !said.has(words));
  if (settling.length) remarks.unshift(`Not yet at the set-point: ${some(settling)}.`);
  const isWell = !remarks.length && !status.paused;
  if (total) show(byId("count"), badge(counts[0][0], `${counted(total, "alarm")}: ${counts.map(([level, count]) => `${count} ${level}`).join(", ")}`));
  else show(byId("count"), isWell ? "Nothing is wrong." : "No alarm.");
  notes.draw(remarks, (words) => make("li", {}, words));
  alarms.draw(status.alarms, (alarm) => make("li", { class: `${alarm.priority}${alarm.clearing ? " clearing" : ""}`, "data-kind": alarm.kind },
    badge(alarm.priority, alarm.priority), make("a", { href: addressOf(alarm.agent) }, alarm.text), note(history(alarm))));
}

export function history({ since, count, clearing }) {
  return `since ${clock(since)}${count > 1 ? `, raised ${count} times` : ""}${clearing ? ", clearing" : ""}`;
}

function effect(status) {
  const inputs = Object.entries(status.agents).flatMap(([agent, own]) => Object.entries(own.inputs).map(([name, input]) => ({ ...input, name: `${agent}.${name}` })));
  const where = (test) => inputs.filter(test).map((input) => input.name);
  const sentence = (names, words) => (names.length ? [`${some(names)} ${names.length > 1 ? "are" : "is"} ${words}.`] : []);
  if (status.paused) {
    if (inputs.every((input) => whilePaused(input) === "held")) return "Paused: every input is at its safe value.";
    return ["Paused:", ...Object.entries(WHILE_PAUSED).flatMap(([key, words]) => sentence(where((input) => whilePaused(input) === key), words))].join(" ");
  }
  if (status.shadow) return "Shadow mode: the plans are computed, and nothing is written.";
  return [
    ...sentence(where((input) => input.mode === "manual"), "in manual"),
    ...sentence(where((input) => input.mode === "fixed"), "held at a fixed value"),
  ].join(" ");
}

function whilePaused(input) {
  if (input.state !== "safe") return Object.hasOwn(WHILE_PAUSED, input.state) ? input.state : "waiting";
  if (!input.delivered || !input.following) return "refused";
  return input.at_safe_value ? "held" : "moving";
}

function some(names, most = 4) {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}
