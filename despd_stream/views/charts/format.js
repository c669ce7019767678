// Numbers and times as the page shows them. Times are those of a venue's zone, wherever the browser is.

const MISSING = "–";
const clocks = new Map();

export function dateTime(instant, timeZone) {
  // Swedish dates are written as in ISO 8601.
  if (!clocks.has(timeZone)) {
    clocks.set(timeZone, new Intl.DateTimeFormat("sv-SE", { timeZone, dateStyle: "short", timeStyle: "medium" }));
  }
  return clocks.get(timeZone).format(new Date(instant));
}

export const city = (zone) => zone.split("/").at(-1).replaceAll("_", " ");
export const maturityName = ({ root, expiry }) => `${root} ${expiry}`;
export const share = (value) => (value == null ? MISSING : `${Number((100 * value).toFixed(1))}%`);

export function number(value, digits = 2) {
  if (value == null) return MISSING;
  const text = value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return text.replace("-", "−");
}

// As `decimals` in views/prices.py.
export const decimals = (level) => (level >= 50_000 ? 0 : Math.max(2, 3 - Math.floor(Math.log10(level || 1))));

// A price, with the decimals that suit prices near `level`.
export const price = (value, level = value) => number(value, decimals(Math.abs(level)));

// The same, with a decimal less where that is under a ten-thousandth of the level.
export function roughPrice(value, level = value) {
  return level >= 1000 ? number(value, Math.max(decimals(level) - 1, 0)) : price(value, level);
}

// A level that someone chose, with just the decimals that it has.
export const chosen = (level) => level.toLocaleString("en-US", { maximumSignificantDigits: 10 });

// No chance is shown as none, or as certain: quotes do not tell that much.
export function chance(value) {
  if (value < 0.0001 || value > 0.9999) return value < 0.5 ? "< 0.01%" : "> 99.99%";
  return `${number(100 * value, value < 0.01 || value > 0.99 ? 2 : 1)}%`;
}

export function levels({ above, below }) {
  if (above != null && below != null) return `between ${chosen(above)} and ${chosen(below)}`;
  return above == null ? `below ${chosen(below)}` : `above ${chosen(above)}`;
}

// The value of a measure in its unit, as measures/names.py gives it. Fractions are shown in percent.
export function measureValue(value, unit) {
  if (value == null) return MISSING;
  if (unit === "price" || unit === "ratio") return unit === "price" ? price(value) : number(value, 3);
  return unit === "probability" ? chance(value) : `${number(100 * value)}%`;
}

export function count(total, noun) {
  return `${number(total, 0)} ${total === 1 ? noun : `${noun.replace(/y$/, "ie")}s`}`;
}

// The time alone if the instant falls on the same day as `now`.
export function timeOn(instant, now, zone) {
  const [day, time] = dateTime(instant, zone).split(" ");
  return now && dateTime(now, zone).startsWith(day) ? time : `${day} ${time.slice(0, 5)}`;
}

export function timeLeft(days) {
  if (days >= 1) return `${Math.round(days)} d`;
  return days * 24 >= 1 ? `${number(days * 24, 1)} h` : `${Math.round(days * 1440)} min`;
}

export function sentences(texts = []) {
  return texts.map((text) => `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, "")}.`).join(" ");
}
