// The overview: the agents, what they share, the bill, the limits that bind and the overrides.
import { Cards, money } from "./cards.js";
import { Listing, addressOf, badge, byId, make, note, show } from "./dom.js";
import { overrideParts } from "./forms.js";
import { drawPeers } from "./peers.js";
import { clock, counted, exact, withUnit } from "./words.js";

const RANKS = { high: 0, medium: 1, low: 2 }, MOST_LABELS = 30;
const COST = { id: -1, title: "Cost of a step", kind: "cost", names: {}, plan: [], unit: "" };
const agents = new Listing(byId("agents"), 100), cards = new Cards(byId("shared"));
const binding = new Listing(byId("binding"), 8, "Limits that bind"), overridden = new Listing(byId("overrides"), 8, "Overrides");
let nodes = new Map();

export function drawGraph({ agents: names, positions, edges }) {
  const points = positions.map(([x, y]) => [240 + 200 * x, 80 - 62 * y]);
  const radius = Math.max(2, Math.min(13, 55 / Math.sqrt(names.length)));
  nodes = new Map(names.map((name, index) => {
    const [x, y] = points[index];
    const node = make("svg:a", { href: addressOf(name) }, make("title", {}, name), make("circle", { cx: x, cy: y, r: radius }));
    if (names.length <= MOST_LABELS) node.append(make("text", { x, y: y + radius + 15 }, name));
    return [name, node];
  }));
  byId("graph").replaceChildren(make("path", { d: edges.map(([a, b]) => `M${points[a]}L${points[b]}`).join("") }), ...nodes.values());
}

export function drawOverview(status, view, overrides) {
  drawAgents(status);
  drawPeers(status);
  cards.draw([...view.shared, { ...COST, values: view.cost }], view, status, overrides);
  const more = view.shared_count - view.shared.length;
  byId("more-shared").textContent = more ? `${more} more meters, limits and prices are shown with the agents that they sum.` : "";
  byId("bill").textContent = bill(status, view);
  binding.draw(view.binding, ({ title, agent, side, limit, unit }) =>
    make("li", {}, make("a", { href: addressOf(agent) }, title), `is at its ${side} limit of ${withUnit(exact(limit), unit)}.`), view.binding_count);
  const entries = Object.entries(overrides).flatMap(([owner, own]) => Object.entries(own).map(([name, each]) => [`${owner}.${name}`, owner, name, each]));
  overridden.draw(entries, (entry) => make("li", {}, ...overrideParts(...entry)));
}

// The agents with the worst alarms come first.
function drawAgents(status) {
  const alarms = new Map([...nodes.keys()].map((name) => [name, []]));
  for (const alarm of status.alarms) alarms.get(alarm.agent)?.push(alarm);
  const worst = (name) => alarms.get(name)[0]?.priority ?? "";
  for (const [name, node] of nodes) node.setAttribute("class", worst(name));
  const names = [...nodes.keys()].filter((name) => Object.hasOwn(status.agents, name)).sort((a, b) => (RANKS[worst(a)] ?? 3) - (RANKS[worst(b)] ?? 3));
  agents.draw(names, (name) => make("li", {}, make("a", { href: addressOf(name) }, name),
    ...(worst(name) ? [badge(worst(name), counted(alarms.get(name).length, "alarm"))] : []), note(status.agents[name].state)));
}

function bill(status, view) {
  const meters = Object.values(status.meters), total = meters.reduce((sum, each) => sum + each.bill, 0);
  return [
    meters.length ? `The bill of ${counted(meters.length, "meter")} so far is ${money(total)}.` : "",
    view.spent ? `The bill of the priced inputs since ${clock(view.spent_since)} is ${money(view.spent)}.` : "",
  ].join(" ").trim();
}
