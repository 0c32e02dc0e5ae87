// The forms of a card. Each is made once, so that a refresh never disturbs what is being typed.
import { make } from "./dom.js";
import { change, say } from "./service.js";
import { WORDS, clock, exact, typedNumber, withUnit } from "./words.js";

const OPEN = { lower: "-inf", upper: "inf" };
const field = (name) => make("input", { type: "text", name, autocomplete: "off" });

// All that was typed goes in one request, which the service applies whole or not at all.
export function overrideForm({ title, owner, names }) {
  const words = Object.keys(WORDS).filter((word) => word in names), fields = words.map(field);
  const until = make("input", { type: "datetime-local", name: "until" });
  const form = make("form", { class: "row", novalidate: "" },
    ...words.map((word, index) => make("label", {}, `${WORDS[word]} `, fields[index])),
    make("label", {}, "Until ", until), make("button", {}, "Apply"));
  form.onsubmit = (event) => submit(event, title, () => {
    if (until.validity.badInput) throw new Error("Until needs both a date and a time");
    const typed = words.map((word, index) => [word, fields[index].value.trim()]).filter(([, text]) => text);
    if (!typed.length) throw new Error("no value was typed");
    const entries = typed.map(([word, text]) => {
      const value = word in OPEN && text.toLowerCase() === "none" ? OPEN[word] : typedNumber(text, WORDS[word]);
      return [names[word], until.value ? { value, until: new Date(until.value).getTime() / 1000 } : value];
    });
    const what = `${title}, ${typed.map(([word, text]) => `${WORDS[word].toLowerCase()} ${text}`).join(" and ")}`;
    return [what, "PATCH", "v1/overrides", { [owner]: Object.fromEntries(entries) }];
  });
  return form;
}

// Enter in the field holds the input at that value.
export function modeForm({ title, owner, signal }) {
  const value = field("value"), button = (mode, words) => make("button", { value: mode }, words);
  const form = make("form", { class: "row modes" },
    make("label", {}, "Value ", value), button("fixed", "Hold at value"), button("manual", "To manual"), button("auto", "To auto"));
  form.onsubmit = (event) => submit(event, title, () => {
    const mode = event.submitter.value, text = mode === "auto" ? "" : value.value.trim();
    if (mode === "fixed" && !text) throw new Error("type the value to hold it at");
    const wanted = text ? { mode, value: typedNumber(text, "Value") } : { mode };
    return [`${title} to ${mode}${text && ` at ${text}`}`, "PUT", "v1/inputs", { [owner]: { [signal]: wanted } }];
  });
  return form;
}

// What an override is and what lies beneath it, with the button that takes it back.
export function overrideParts(label, owner, name, { value, scheduled, since, until }, unit = "") {
  const words = (each) => (each === null ? "none" : withUnit(exact(each), unit));
  const onclick = () => change(`Taking back ${owner}.${name}`, "PATCH", "v1/overrides", { [owner]: { [name]: null } });
  return [
    make("span", {}, `${label} is overridden to ${words(value)}, since ${clock(since)}${until === null ? "" : ` and until ${clock(until)}`}. The schedule beneath it has ${words(scheduled)} now. `),
    make("button", { onclick }, "Take back"),
  ];
}

async function submit(event, title, requestOf) {
  event.preventDefault();
  let request;
  try {
    request = requestOf();
  } catch (error) {
    return say("high", `${title}: nothing was sent: ${error.message}.`);
  }
  if (await change(...request)) event.target.reset();
}
