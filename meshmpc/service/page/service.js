// Requests to the service, and what is said of the answer to a change.
import { byId } from "./dom.js";
import { clock } from "./words.js";

const READ_MS = 5000, PATIENCE_MS = 2000, SHOWN_MS = 8000;
const waiting = new Set(); // the changes that have no answer yet, and have been said to have none
let latest = { level: "", words: "" }, clearing;

export const events = new EventTarget();

async function request(path, method, body, signal) {
  const token = String.fromCharCode(...new TextEncoder().encode(byId("token").value.trim()));
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { method, headers, signal, body: JSON.stringify(body) });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.detail), { status: response.status });
  return answer;
}

export const read = (path) => request(path, "GET", undefined, AbortSignal.timeout(READ_MS));

export function refusal(error) {
  if (error.status !== 401 || error.message.includes("without a token")) return error.message;
  return byId("token").value.trim() ? "the token is wrong" : "the token is missing. Enter it at the top";
}

// An answer that needs no attention goes after a while. Any other stays until it is clicked.
export function say(level, words) {
  clearTimeout(clearing);
  latest = { level, words };
  if (words && !level) clearing = setTimeout(() => say("", ""), SHOWN_MS);
  draw();
}

function draw() {
  const open = [...waiting].map(({ what }) => `${what}: there is no answer yet. It may still take effect, and the journal will then show it.`);
  byId("answer").className = latest.level || (open.length ? "medium" : "");
  byId("answer").textContent = [latest.words, ...open].join(" ").trim();
}

// A change is never given up on, because a service that has stalled will still carry it out.
export async function change(what, method, path, body) {
  const sent = { what }, timer = setTimeout(() => { waiting.add(sent); draw(); }, PATIENCE_MS);
  say("", "");
  try {
    say(...outcome(what, await request(path, method, body)));
    return true;
  } catch (error) {
    if (error.status && error.status !== 500) say("high", `${what}: refused, and nothing has changed: ${refusal(error).replace(/\.$/, "")}.`);
    else say("high", `${what}: no answer came, so it is not known whether it took effect. See the journal once the service answers.`);
    return false;
  } finally {
    clearTimeout(timer);
    waiting.delete(sent);
    draw();
    events.dispatchEvent(new Event("changed"));
  }
}

function outcome(what, { in_force: inForce = {}, time, saved, warnings = [] }) {
  const facts = Object.entries(inForce).map(([subject, words]) => (subject === "pause" ? words : `${subject} is ${words}`)).join("; ");
  const holds = `In force${time ? ` from ${clock(time)}` : ""}: ${facts || what}.`;
  const remarks = [...new Set(warnings)].map((words) => `Warning: ${words.replace(/\.$/, "")}.`);
  return [saved === false || remarks.length ? "medium" : "", [holds, ...remarks].join(" ")];
}
