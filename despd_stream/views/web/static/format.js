// Numbers and times as the page shows them. Times are New York's, wherever the browser is.

const MISSING = "–";
// Swedish dates are written as in ISO 8601.
const NEW_YORK = new Intl.DateTimeFormat("sv-SE", {
  timeZone: "America/New_York",
  dateStyle: "short",
  timeStyle: "medium",
});

export const dateTime = (instant) => NEW_YORK.format(new Date(instant));
export const maturityName = ({ root, expiry }) => `${root} ${expiry}`;
export const share = (value) => (value == null ? MISSING : `${Number((100 * value).toFixed(1))}%`);

export function number(value, digits = 2) {
  if (value == null) return MISSING;
  const text = value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return text.replace("-", "−");
}

export function pValue(value) {
  return value != null && value < 0.001 ? "< 0.001" : number(value, 3);
}

// The time alone if the instant falls on the same day as `now`.
export function timeOn(instant, now) {
  const [day, time] = dateTime(instant).split(" ");
  return now && dateTime(now).startsWith(day) ? time : `${day} ${time.slice(0, 5)}`;
}

export function timeLeft(days) {
  if (days >= 1) return `${Math.round(days)} d`;
  return days * 24 >= 1 ? `${number(days * 24, 1)} h` : `${Math.round(days * 1440)} min`;
}
