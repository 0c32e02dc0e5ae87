// The operator's page. It asks the service once a second, and the address says what is shown.
import { drawBanner, showModeInForce } from "./banner.js";
import { Cards } from "./cards.js";
import { Listing, addressOf, byId, make, note, show } from "./dom.js";
import { drawGraph, drawOverview } from "./overview.js";
import { change, events, read, refusal, say } from "./service.js";
import { clock } from "./words.js";

const REFRESH_MS = 1000, JOURNAL_MS = 5000;
const cards = new Cards(byId("cards")), journal = new Listing(byId("journal"), 8, "Journal");
const chosen = () => new URLSearchParams(location.hash.slice(1)).get("agent");
let version = null, network = "", heardAt = null, asked = 0, drawn = 0;
let noted = { entries: [], at: -Infinity };

async function refresh() {
  const turn = ++asked, agent = chosen();
  try {
    const view = agent === null ? read("v1/overview") : read(`v1/recent?${new URLSearchParams({ agent })}`).catch(unlessUnknown);
    const answers = await Promise.all([read("v1/status"), view, read("v1/overrides"), readJournal()]);
    if (answers[0].version !== version) followNetwork(await read("v1/network"));
    version = answers[0].version;
    if (turn < drawn || agent !== chosen()) return;
    drawn = turn;
    draw(agent, ...answers);
  } catch (error) {
    if (turn >= drawn) loseContact(error);
  }
}

// The journal can be long, so it is read less often than the rest, and after each own change.
async function readJournal() {
  if (performance.now() - noted.at > JOURNAL_MS) noted = { entries: await read("v1/journal"), at: performance.now() };
  return noted.entries;
}

function unlessUnknown(error) {
  if (error.status !== 404) throw error;
  return null;
}

function draw(agent, status, view, overrides, entries) {
  drawBanner(status);
  if (agent === null) drawOverview(status, view, overrides);
  else drawAgent(agent, status, view, overrides);
  journal.draw(entries, (entry) => make("li", {}, `${entry.subject}: ${entry.old} → ${entry.new}`, note(`${clock(entry.time)}, step ${entry.step}`)));
  heardAt = status.time;
  document.body.className = byId("contact").textContent = "";
}

function drawAgent(agent, status, view, overrides) {
  const own = view && Object.hasOwn(status.agents, agent) && status.agents[agent];
  const process = own?.pid ? `, as process ${own.pid} on ${own.node}` : "";
  show(byId("process"), own ? `It is ${own.state}${process}, with version ${own.version}.` : "The network has no agent of this name.");
  cards.draw(own ? [...view.signals, ...view.others] : [], view, status, overrides);
}

function followNetwork(found) {
  const key = JSON.stringify([found.agents, found.edges]);
  if (key === network) return;
  network = key;
  drawGraph(found);
  byId("agent").replaceChildren(make("option", { value: "" }, "all"), ...found.agents.map((name) => make("option", { value: name }, name)));
  byId("agent").value = chosen() ?? "";
}

function loseContact(error) {
  const age = heardAt === null ? "" : ` What is shown is from ${clock(heardAt)}.`;
  const cause = error.status === 401 ? `This service is private, and ${refusal(error)}.` : "The service does not answer.";
  version = null;
  document.body.className = "lost";
  byId("contact").textContent = cause + age;
}

// The last agent's cards go at once, so that they never stand under another's name.
function followAddress() {
  const agent = chosen();
  cards.draw([]);
  byId("overview").hidden = agent !== null;
  byId("detail").hidden = agent === null;
  byId("chosen").textContent = byId("agent").value = agent ?? "";
  byId("process").textContent = "";
  return refresh();
}

window.onhashchange = followAddress;
events.addEventListener("changed", () => { noted.at = -Infinity; refresh(); });
byId("agent").onchange = () => { location.hash = addressOf(byId("agent").value || null); };
byId("answer").onclick = () => say("", "");
byId("pause").onclick = ({ currentTarget: { value, textContent } }) => change(textContent, "POST", `v1/${value}`);
byId("set-mode").onclick = async () => {
  const mode = byId("mode").value;
  if (!(await change(`Mode ${mode}`, "PUT", "v1/mode", { mode }))) showModeInForce();
};

await followAddress();
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  await refresh();
}
