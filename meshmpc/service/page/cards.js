// A card for each trend: its value, its targets, its chart, its alarms and its forms.
import { history } from "./banner.js";
import { Chart } from "./chart.js";
import { badge, make, note, show } from "./dom.js";
import { modeForm, overrideForm, overrideParts } from "./forms.js";
import { WORDS, clock, exact, measured, withUnit } from "./words.js";

const KINDS = { estimate: "estimated", limit: "formula", meter: "meter", shared: "shared limit", disturbance: "forecast" };
const STATES = { safe: "paused", shadow: "not written", unknown: "state not known", waiting: "waiting", starting: "starting" };
const own = (table, key) => (table && Object.hasOwn(table, key) ? table[key] : undefined);

export class Cards {
  constructor(element) {
    this.element = element;
    this.cards = new Map();
  }

  // `view` has the trends' times. A card that is still wanted keeps what was typed in it.
  draw(trends, view, status, overrides) {
    const before = this.cards;
    this.cards = new Map(trends.map((trend) => {
      const key = JSON.stringify([trend.id, trend.title, trend.kind, trend.names]);
      return [key, before.get(key) ?? new Card(trend)];
    }));
    for (const [key, card] of before) if (!this.cards.has(key)) card.close();
    [...this.cards.values()].forEach((card, index) => {
      if (this.element.children[index] !== card.element) this.element.insertBefore(card.element, this.element.children[index] ?? null);
      card.draw(trends[index], view, status, overrides);
    });
  }
}

class Card {
  constructor(trend) {
    this.value = make("strong", { class: "value" });
    this.mode = make("span", { class: "row" });
    this.badges = make("div", { class: "row badges" });
    this.remarks = make("div");
    this.chart = new Chart(trend);
    this.modes = trend.kind === "input" ? modeForm(trend) : "";
    this.element = make("section", { class: "card", "data-title": trend.title },
      make("div", { class: "row" }, make("h3", {}, trend.title), note(kindOf(trend)), this.mode, this.value),
      this.badges, this.chart.element, this.remarks, this.modes, Object.keys(trend.names).length ? overrideForm(trend) : "");
  }

  draw(trend, view, status, overrides) {
    const input = trend.kind === "input" ? own(own(status.agents, trend.owner)?.inputs, trend.signal) : undefined;
    const alarms = status.alarms.filter((each) => (each.tag === null ? each.agent === trend.owner && each.signal === trend.signal : each.tag === trend.id));
    const span = trend.span ?? Math.max(...trend.values.map(Math.abs), ...trend.plan.map(Math.abs), 0);
    const value = (input ? input.value : trend.values.at(-1)) ?? null;
    this.element.className = `card ${alarms[0]?.priority ?? ""}`;
    show(this.value, value === null ? "no value" : withUnit(measured(value, span), trend.kind === "price" ? "" : trend.unit));
    show(this.mode, ...(input ? modeBadges(input, trend.unit) : []));
    show(this.badges, ...targets(trend));
    show(this.remarks,
      ...alarms.map((alarm) => make("p", { class: `alarm ${alarm.priority}` }, `${alarm.text} `, note(history(alarm)))),
      ...overridden(trend, overrides), ...bills(trend, view, status, span), ...points(trend, status, span));
    if (input) this.modes.querySelector("[value=auto]").hidden = input.mode === "auto";
    this.chart.draw(trend, view, span);
  }

  close() {
    this.chart.close();
    this.element.remove();
  }
}

const kindOf = ({ kind, unit }) => (kind === "price" ? `price ${unit}` : KINDS[kind] ?? "");

function targets({ ahead = {}, unit, binds }) {
  return Object.entries(ahead).filter(([, values]) => values[0] !== null)
    .map(([word, values]) => make("span", { class: word }, `${WORDS[word]} `, make("b", {}, withUnit(exact(values[0]), unit)), word === binds ? " (binds)" : ""));
}

function modeBadges(input, unit) {
  const words = { auto: "auto", manual: input.switched ? "manual, by its switch" : "manual", fixed: input.target == null ? "fixed" : `fixed at ${withUnit(exact(input.target), unit)}` };
  return [
    badge(input.mode === "auto" ? "mode" : "mode changed", words[input.mode]),
    ...(input.state in STATES ? [badge("changed", STATES[input.state])] : []),
    ...(input.assumed ? [badge("", "value assumed")] : []),
  ];
}

function overridden({ owner, names, unit }, overrides) {
  return Object.entries(names).filter(([, name]) => own(own(overrides, owner), name))
    .map(([word, name]) => make("p", { class: "override" }, ...overrideParts(WORDS[word], owner, name, overrides[owner][name], unit)));
}

function bills(trend, view, status, span) {
  const account = trend.kind === "meter" && own(status.meters, trend.title);
  const spent = trend.kind === "price" && view.signals?.filter((each) => each.kind === "input").findIndex((each) => `${each.title}.price` === trend.title);
  if (account) {
    const peak = account.peak === null ? "" : ` The peak is ${withUnit(measured(account.peak, span), trend.unit)}.`;
    return [make("p", { class: "bill" }, `The bill so far is ${money(account.bill)}.${peak}`)];
  }
  if (!Number.isInteger(spent) || spent < 0 || view.spent_since === null) return [];
  return [make("p", { class: "bill" }, `The bill since ${clock(view.spent_since)} is ${money(view.spent[spent])}.`)];
}

export const money = (amount) => (Math.abs(amount ?? 0) < 0.005 ? 0 : amount).toFixed(2);

function points(trend, status, span) {
  return status.points.filter((point) => point.agent === trend.owner && point.signal === trend.signal).map(({ role, point, ok, value, age, cause }) => {
    const state = age === null || value === null ? "no value" : `${measured(value, span)}, ${age.toFixed(1)} s old`;
    return make("p", { class: "note" }, `${role} ${point}: ${state}${cause ? `; ${ok ? "last failure: " : ""}${cause}` : ""}`);
  });
}
