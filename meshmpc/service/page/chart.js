// One trend on a clock's axis: its past and its plan, with the set-point and limits of each step.
import { make } from "./dom.js";
import { WORDS, clock, day, exact, measured } from "./words.js";

const HEIGHT = 150, LEAST_STEPS = 100;
const INK = "#1f2429", GREY = "#565f68", GRID = "#e3e6e9", PLAN = "#4a76a8", AHEAD = "#edf1f6";
const HELD_OVER_A_STEP = ["input", "meter", "shared", "price", "disturbance"];
const TARGETS = { setpoint: [2, 3], lower: [6, 4], upper: [6, 4] }; // with their dashes

export class Chart {
  constructor(trend) {
    this.element = make("div", { class: "chart", role: "img", "aria-label": `The chart of ${trend.title}` });
    this.targets = Object.keys(TARGETS).filter((word) => trend.past && (word === "setpoint" ? trend.tracked : !["price", "disturbance"].includes(trend.kind)));
    const stairs = uPlot.paths.stepped({ align: 1 }), own = HELD_OVER_A_STEP.includes(trend.kind) ? { paths: stairs } : {};
    const line = (label, more) => ({ label, width: 1.5, points: { show: false }, value: (_, value) => (value == null ? "–" : measured(value, this.span)), ...more });
    const axis = { stroke: GREY, font: "11px system-ui, sans-serif", grid: { stroke: GRID, width: 1 }, ticks: { show: false } };
    this.plot = this.element.plot = new uPlot({
      width: 300,
      height: HEIGHT,
      padding: [8, 24, 0, 0],
      cursor: { y: false, drag: { x: false } },
      scales: { y: { range: (_, low, high) => this.range(low, high) } },
      axes: [
        { ...axis, size: 32, space: 64, values: clockTimes },
        { ...axis, size: 48, space: 24, values: (_, ticks) => ticks.map(exact) },
      ],
      series: [
        { label: "At", value: (_, time) => (time == null ? "–" : clock(time)) },
        line("Past", { stroke: INK, ...own }),
        line("Plan", { stroke: PLAN, ...own }),
        ...this.targets.map((word) => line(WORDS[word], { stroke: GREY, width: 1, dash: TARGETS[word].map((each) => each * devicePixelRatio), paths: stairs })),
      ],
      hooks: { drawClear: [(plot) => this.shadeThePlan(plot)] },
    }, [[]], this.element);
    this.sizing = new ResizeObserver(([{ contentRect: { width } }]) => width && this.plot.setSize({ width, height: HEIGHT }));
    this.sizing.observe(this.element);
  }

  draw(trend, { times, period }, span) {
    const stages = Math.max(trend.ahead?.lower.length ?? 1, 1), from = -Math.max(LEAST_STEPS, 3 * stages);
    const past = times.slice(from), blanks = (count) => Array(Math.max(count, 0)).fill(null);
    const later = (values) => [...values, ...blanks(stages)].slice(1, stages);
    this.span = span;
    this.now = past.at(-1);
    if (!past.length) return;
    this.plot.setData([
      [...past, ...blanks(stages - 1).map((_, stage) => this.now + (stage + 1) * period)],
      [...trend.values.slice(from), ...blanks(stages - 1)],
      [...blanks(past.length - 1), trend.plan[0] ?? (trend.plan.length ? trend.values.at(-1) : null), ...later(trend.plan)],
      ...this.targets.map((word) => [...trend.past[word].slice(from), ...later(trend.ahead[word])]),
    ]);
  }

  // A flat line keeps some room, so that rounding errors are not drawn as if they were moves.
  range(low, high) {
    if (low == null) return [0, 1];
    const margin = Math.max(0.06 * (high - low), 0.02 * (this.span || 1), 1e-6 * Math.abs(high));
    return [low - margin, high + margin];
  }

  shadeThePlan({ ctx, bbox, valToPos }) {
    if (this.now === undefined) return;
    const left = valToPos(this.now, "x", true);
    ctx.save();
    ctx.fillStyle = AHEAD;
    ctx.fillRect(left, bbox.top, bbox.left + bbox.width - left, bbox.height);
    ctx.restore();
  }

  close() {
    this.sizing.disconnect();
    this.plot.destroy();
  }
}

// The date stands under the first time of each day, where the axis has several days.
function clockTimes(_, ticks, _axis, _space, seconds) {
  const parts = { hour: "2-digit", minute: "2-digit", ...(seconds < 60 && { second: "2-digit" }), ...(seconds < 1 && { fractionalSecondDigits: 1 }) };
  const days = ticks.map(day), hasSeveral = days[0] !== days.at(-1);
  return ticks.map((tick, index) => new Date(1000 * tick).toLocaleTimeString("en-GB", parts) + (hasSeveral && days[index] !== days[index - 1] ? `\n${days[index]}` : ""));
}
