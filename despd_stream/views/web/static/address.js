// The view, which is all that the user has chosen, and its form in the page's address:
//
//   #SPXW:2025-05-02?rule=session&at=2025-05-02T14:19:00-04:00&below=4950    one maturity
//   #SPX?horizon=2025-06-13&above=5100                                       the whole underlying
//
// A view has `root` and `expiry`, or `underlying`, or a `problem` if the address cannot be read. Its options are text.

export const CHARTS = ["density", "day", "smile", "term", "moves", "pits"];
const OPTIONS = ["rule", "at", "horizon", "measure", "above", "below", ...CHARTS.map((id) => `zoom-${id}`)];
const SUBJECT = /^(?<name>[^:]{1,40})(:(?<expiry>\d{4}-\d\d-\d\d))?$/;
const INSTANT = /^(19|20|21)\d\d-\d\d-\d\dT\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)$/;

const isDate = (text) => Date.parse(text) > 0 && new Date(text).toISOString().startsWith(text);

export function parseAddress(hash) {
  const [subject, query] = hash.replace(/^#/, "").split("?");
  if (!subject) return {};
  const given = new URLSearchParams(query);
  const options = Object.fromEntries(OPTIONS.filter((key) => given.get(key)).map((key) => [key, given.get(key)]));
  const text = new URLSearchParams(`subject=${subject}`).get("subject");
  const { name, expiry } = text.toUpperCase().match(SUBJECT)?.groups ?? {};
  if (!name || (expiry && !isDate(expiry))) {
    return { problem: `“${text}” is not a maturity such as SPXW:2025-05-30. Choose one from the list.` };
  }
  // A plus sign that was not escaped arrives as a space.
  if (options.at) options.at = options.at.replace(" ", "+");
  if (options.at && !(INSTANT.test(options.at) && isDate(options.at.slice(0, 10)) && Date.parse(options.at))) {
    return { problem: `“${options.at}” is not a time such as 2025-05-02T14:19:00-04:00.` };
  }
  return expiry ? { root: name, expiry, ...options } : { underlying: name, ...options };
}

export function addressOf(view) {
  const escape = (text) => encodeURIComponent(text).replaceAll("%3A", ":").replaceAll("%2C", ",");
  const query = OPTIONS.filter((key) => view[key]).map((key) => `${key}=${escape(view[key])}`);
  const subject = view.root ? `${view.root}:${view.expiry}` : (view.underlying ?? "");
  return `#${escape(subject)}${query.length ? "?" : ""}${query.join("&")}`;
}

// The address of an alert: its maturity, its rule and its moment, and the measure if the rule watches one.
export function addressOfAlert({ root, expiry, rule, as_of, measure }) {
  return addressOf({ root, expiry, rule, at: as_of, measure });
}
