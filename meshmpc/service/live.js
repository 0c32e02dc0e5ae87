// The operator's page. Names come from users, so they only ever become text nodes.
"use strict";
const MOST_ROWS = 100;
const RANKS = { bad: 0, warn: 1, good: 2 };
const byId = (id) => document.getElementById(id);
const short = (value) => (value == null ? "missing" : String(Number(value.toPrecision(4))));
const shown = { version: null, agents: "", nodes: new Map(), cardsOf: null, cards: [], status: null };

function make(tag, attributes = {}, ...children) {
  const svg = ["svg", "g", "circle", "text", "path", "rect", "title"].includes(tag);
  const element = svg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

async function request(path, method = "GET", body = undefined) {
  const token = String.fromCharCode(...new TextEncoder().encode(byId("token").value.trim()));
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const signal = AbortSignal.timeout(method === "GET" ? 5000 : 60000);
  const response = await fetch(path, { method, headers, signal, body: JSON.stringify(body) });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.detail), { status: response.status });
  return answer;
}

async function change(what, work) {
  try {
    const warnings = (await work()).flatMap((answer) => answer.warnings ?? []);
    byId("answer").className = warnings.length ? "warn" : "good";
    byId("answer").textContent = [`${what}: done.`, ...new Set(warnings)].join(" ");
    return true;
  } catch (error) {
    byId("answer").className = "bad";
    byId("answer").textContent = `${what}: ${error.status ? "refused" : "failed"}, as ${error.message}.`;
    return false;
  }
}

// What is wrong, as [level, agent or null, words].
function* problems(status) {
  if (status.paused) yield ["warn", null, "Paused: the safe input is held."];
  if (status.shadow) yield ["warn", null, "Shadow mode: nothing is written."];
  for (const warning of status.warnings) yield ["warn", null, warning];
  for (const [name, site] of Object.entries(status.sites)) if (!site.connected) yield ["bad", null, `No link to ${name}: ${site.cause}`];
  if (status.plant.state !== "running") yield ["bad", null, `The plant's side is ${status.plant.state}.`];
  for (const name of status.stale) yield ["warn", null, `The forecast or price of ${name} is stale.`];
  for (const point of status.points) {
    if (!point.ok && !point.cause?.startsWith("no link")) yield ["bad", point.agent, `${point.signal} (${point.point}): ${point.cause}`];
  }
  if (!status.points.length) for (const name of status.missing) yield ["bad", null, `No measurement of ${name}.`];
  for (const [name, agent] of Object.entries(status.agents)) {
    if (agent.state !== "running") yield [["late", "starting"].includes(agent.state) ? "warn" : "bad", name, `is ${agent.state}`];
    if (agent.violated) yield ["bad", name, "a limit is violated"];
    if (agent.fallback.length) yield ["warn", name, `its input is a fallback (${agent.fallback.join(", ")})`];
    if (!agent.converged) yield ["warn", name, "ADMM has not converged"];
    for (const [signal, input] of Object.entries(agent.inputs)) {
      for (const [level, words] of remarks(input)) if (level !== "good") yield [level, name, `${signal}: ${words}`];
    }
  }
}

function* remarks(input) {
  yield input.mode === "auto" ? ["good", "auto"] : ["warn", input.switched ? "manual, by its switch" : "manual"];
  if (input.waiting) yield ["bad", "waiting, not written"];
  if (input.assumed) yield ["warn", "value assumed"];
  if (!input.delivered) yield ["bad", "not delivered"];
  if (!input.following) yield ["bad", "not following"];
}

function drawNetwork({ agents, positions, edges }) {
  if (JSON.stringify([agents, edges]) === shown.agents) return;
  shown.agents = JSON.stringify([agents, edges]);
  const points = positions.map(([x, y]) => [240 + 200 * x, 80 - 62 * y]), chosen = byId("agent").value;
  const radius = Math.max(2, Math.min(13, 55 / Math.sqrt(agents.length)));
  shown.nodes = new Map(agents.map((name, index) => {
    const [x, y] = points[index];
    const node = make("g", { "data-agent": name }, make("title", {}, name), make("circle", { cx: x, cy: y, r: radius }));
    if (agents.length <= 30) node.append(make("text", { x, y: y + radius + 15 }, name));
    return [name, node];
  }));
  const d = edges.map(([a, b]) => `M${points[a]}L${points[b]}`).join("");
  byId("graph").replaceChildren(make("path", { d }), ...shown.nodes.values());
  byId("agent").replaceChildren(...agents.map((name) => make("option", { value: name }, name)));
  byId("agent").value = agents.includes(chosen) ? chosen : agents[0];
}

function drawOverview(status) {
  const found = [...problems(status)].sort((a, b) => RANKS[a[0]] - RANKS[b[0]]);
  const levels = new Map(found.toReversed().map(([level, agent]) => [agent, level]));
  const level = (name) => levels.get(name) ?? "good";
  const items = found.slice(0, MOST_ROWS).map(([kind, agent, words]) =>
    make("li", agent === null ? { class: kind } : { class: kind, "data-agent": agent }, agent === null ? words : `${agent}: ${words}`));
  if (found.length > MOST_ROWS) items.push(make("li", {}, `and ${found.length - MOST_ROWS} more`));
  byId("problems").replaceChildren(...(items.length ? items : [make("li", { class: "good" }, "Nothing is wrong.")]));
  const names = [...shown.nodes.keys()].filter((name) => Object.hasOwn(status.agents, name));
  for (const name of names) {
    shown.nodes.get(name).setAttribute("class", `${status.agents[name].state} ${level(name)}${name === byId("agent").value ? " chosen" : ""}`);
  }
  names.sort((a, b) => RANKS[level(a)] - RANKS[level(b)]);
  byId("rows").replaceChildren(...names.slice(0, MOST_ROWS).map((name) => {
    const { state, node, pid, version } = status.agents[name];
    return make("tr", { "data-agent": name }, make("td", { class: level(name) }, name), ...[state, node, pid, version].map((cell) => make("td", {}, `${cell ?? ""}`)));
  }));
  document.title = byId("title").textContent = `meshmpc: ${status.scenario}`;
  byId("summary").className = "";
  byId("summary").textContent = `Step ${status.step} · ${status.mode} mode · period ${status.period} s · late steps: ${status.late_steps}`;
  byId("pause").textContent = status.paused ? "Resume" : "Pause on the safe input";
  if (status.mode !== shown.status?.mode) byId("mode").value = status.mode;
}

function chart(signal, steps, plannedAt) {
  const now = steps.at(-1) ?? 0, stages = signal.ahead?.lower.length ?? 0;
  const first = Math.max(steps[0] ?? 0, now - Math.max(100, 3 * stages)), last = now + stages;
  const from = (start, values) => values.map((value, index) => [start + index, value]);
  const level = (values) => [[first, values[0]], ...from(now, values)];
  const lines = [
    ...(signal.tracked ? [["setpoint", level(signal.ahead.setpoint)]] : []),
    ["past", signal.values.map((value, index) => [steps[index], value]).filter(([step]) => step >= first)],
    ["plan", from(plannedAt, signal.plan ?? [])],
    ...(stages ? [["limit", level(signal.ahead.lower)], ["limit", level(signal.ahead.upper)]] : []),
  ];
  const known = lines.flatMap(([, points]) => points.map(([, value]) => value)).filter((value) => value !== null);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 1];
  const x = (step) => (52 + (304 * (step - first)) / (last - first || 1)).toFixed(1);
  const y = (value) => (high > low ? 112 - (104 * (value - low)) / (high - low) : 60).toFixed(2);
  const path = (points, stairs) => points.map(([step, value], index) => {
    if (value === null) return "";
    if (!index || points[index - 1][1] === null) return `M${x(step)},${y(value)}`;
    return stairs ? `H${x(step)}V${y(value)}` : `L${x(step)},${y(value)}`;
  }).join("");
  const rounded = (value) => short(Math.abs(value) < 1e-3 * (high - low) ? 0 : value);
  const text = (left, top, anchor, words) => make("text", { x: left, y: top, "text-anchor": anchor }, words);
  return make("svg", { viewBox: "0 0 360 132", role: "img", "aria-label": signal.name },
    make("rect", { x: x(now), y: 2, width: Math.max(0, x(last) - x(now)), height: 116, fill: "#eef3fa" }),
    ...lines.map(([kind, points]) => make("path", { class: kind, d: path(points, signal.kind === "input" || !["past", "plan"].includes(kind)) })),
    text(48, 11, "end", rounded(high)), text(48, 115, "end", rounded(low)),
    text(52, 129, "start", `step ${first}`), text(x(now), 129, stages ? "middle" : "end", "now"));
}

// A card's form is made once, so that a refresh never disturbs what is being typed.
function card(agent, signal) {
  const parts = { title: make("h3"), badges: make("span"), chart: make("div"), health: make("div", { class: "note" }), fields: {} };
  parts.element = make("section", { class: "card" }, make("div", { class: "row" }, parts.title, parts.badges), parts.chart, parts.health);
  if (!signal.kind) return parts;
  const form = make("form", { class: "row" });
  for (const [key, words] of [["setpoint", "Set-point"], ["lower", "Lower"], ["upper", "Upper"]].slice(signal.tracked ? 0 : 1)) {
    parts.fields[key] = make("input", { type: "text", inputmode: "decimal", name: key });
    form.append(make("label", {}, `${words} `, parts.fields[key]));
  }
  form.append(make("button", {}, "Apply"));
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (await change(`${agent}.${signal.signal}`, () => sendFields(agent, signal, parts.fields))) form.reset();
  };
  if (signal.kind === "input") {
    parts.toggle = make("button", { type: "button" });
    parts.toggle.onclick = () => {
      const body = { [agent]: { [signal.signal]: { mode: parts.toggle.value } } };
      change(`${agent}.${signal.signal} to ${parts.toggle.value}`, async () => [await request("v1/inputs", "PUT", body)]);
    };
    form.append(parts.toggle);
  }
  parts.element.append(form);
  return parts;
}

// The routes take whole vectors, so the other entries are read afresh first.
async function sendFields(agent, signal, fields) {
  const typed = Object.entries(fields).map(([key, field]) => [key, field.value.trim()]).filter(([, text]) => text);
  if (!typed.length) throw new Error("nothing was typed");
  const alike = (await request(`v1/recent?agent=${encodeURIComponent(agent)}`)).signals.filter((each) => each.kind === signal.kind);
  const vectors = Object.fromEntries(typed.map(([key, text]) => {
    const open = key === "lower" ? "-inf" : "inf", value = key !== "setpoint" && text === "none" ? open : Number(text);
    if (value !== open && !Number.isFinite(value)) throw new Error(`${text} is not a number`);
    return [key, alike.map((each) => (each.signal === signal.signal ? value : each.ahead[key][0] ?? open))];
  }));
  const { setpoint, ...limits } = vectors, answers = [];
  if (Object.keys(limits).length) answers.push(await request("v1/limits", "PATCH", { [agent]: { [signal.kind]: limits } }));
  if (setpoint) answers.push(await request("v1/setpoints", "PATCH", { [agent]: { [signal.kind]: setpoint } }));
  return answers;
}

function drawCards(agent, status, recent) {
  const signals = [...recent.signals, { name: "cost of the network", values: recent.cost }];
  const layout = JSON.stringify([agent, signals.map((signal) => [signal.name, signal.kind, signal.tracked])]);
  if (layout !== shown.cardsOf) {
    shown.cardsOf = layout;
    shown.cards = signals.map((signal) => card(agent, signal));
    byId("charts").replaceChildren(...shown.cards.map((each) => each.element));
  }
  signals.forEach((signal, index) => {
    const parts = shown.cards[index], input = signal.kind === "input" && status.agents[agent].inputs[signal.signal];
    const badges = [...(signal.violated ? [["bad", "limit violated"]] : []), ...(input ? remarks(input) : [])];
    const points = status.points.filter((point) => point.agent === agent && point.signal === signal.signal);
    parts.element.classList.toggle("violated", Boolean(signal.violated));
    parts.title.textContent = `${signal.name}: ${short(signal.values.at(-1))}`;
    parts.badges.replaceChildren(...badges.map(([level, words]) => make("span", { class: `badge ${level}` }, words)));
    parts.chart.replaceChildren(chart(signal, recent.steps, recent.planned_at));
    parts.health.replaceChildren(...points.map(({ role, point, ok, value, age, cause }) => make("p", { class: ok ? "" : "bad" },
      `${role} ${point}: ${age === null ? "no value" : `${short(value)}, ${age.toFixed(1)} s old`}${cause ? `; ${ok ? "last failure: " : ""}${cause}` : ""}`)));
    for (const [key, field] of Object.entries(parts.fields)) field.placeholder = signal.ahead[key][0] === null ? "none" : short(signal.ahead[key][0]);
    if (input) {
      parts.toggle.value = input.mode === "auto" ? "manual" : "auto";
      parts.toggle.textContent = `To ${parts.toggle.value}`;
    }
  });
}

async function refresh() {
  try {
    const status = await request("v1/status");
    if (status.version !== shown.version) drawNetwork(await request("v1/network"));
    shown.version = status.version;
    drawOverview(status);
    shown.status = status;
    const agent = byId("agent").value, recent = await request(`v1/recent?agent=${encodeURIComponent(agent)}`);
    if (agent === byId("agent").value) drawCards(agent, status, recent);
  } catch (error) {
    shown.version = null;
    byId("summary").className = "lost";
    byId("summary").textContent = error.status === 401 ? "Enter the token to see this service." : "The service does not answer. What is shown is out of date.";
  }
}

document.addEventListener("click", (event) => {
  const agent = event.target.closest("[data-agent]")?.getAttribute("data-agent");
  if (agent === undefined) return;
  byId("agent").value = agent;
  refresh();
});
byId("agent").onchange = refresh;
byId("set-mode").onclick = () => change(`Mode ${byId("mode").value}`, async () => [await request("v1/mode", "PUT", { mode: byId("mode").value })]);
byId("pause").onclick = () => {
  const route = shown.status?.paused ? "resume" : "pause";
  change(`To ${route}`, async () => [await request(`v1/${route}`, "POST")]);
};
(async function keepRefreshing() {
  await refresh();
  setTimeout(keepRefreshing, 1000);
})();
