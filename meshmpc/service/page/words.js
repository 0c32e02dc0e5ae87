// Numbers and times as an operator reads and types them.
export const WORDS = { setpoint: "Set-point", lower: "Lower", upper: "Upper", price: "Price" };

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

// A set-point, a limit or a price, as it was given.
export function exact(value) {
  const rounded = Number(value.toPrecision(6));
  return Math.abs(rounded) >= 1e9 ? rounded.toExponential() : String(rounded);
}

// A measured value, to about a thousandth of its span. What a solver leaves of a zero reads 0.
export function measured(value, span) {
  const decimals = Math.min(Math.max(3 - Math.floor(Math.log10(span || 1)), 0), 20);
  return Math.abs(value) >= 1e9 ? exact(value) : String(Number(value.toFixed(decimals)));
}

// The time of day, with the date unless that is today's.
export function clock(seconds, parts = { hour: "2-digit", minute: "2-digit", second: "2-digit" }) {
  const moment = new Date(1000 * seconds), isToday = moment.toDateString() === new Date().toDateString();
  const time = moment.toLocaleTimeString("en-GB", parts);
  return isToday ? time : `${day(seconds)} ${time}`;
}

export const day = (seconds) => new Date(1000 * seconds).toLocaleDateString("en-GB", { day: "numeric", month: "short" });

// A decimal comma is taken, unless it could as well separate thousands.
export function typedNumber(text, what) {
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`${what} "${text}" could mean ${text.replace(",", ".")} or ${text.replace(",", "")}. Type one of those`);
  }
  const plain = text.replace(",", ".").replace("−", "-");
  if (!/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) || !Number.isFinite(Number(plain))) {
    throw new Error(`${what} "${text}" is not a number. Type one such as 7.5`);
  }
  return Number(plain);
}
