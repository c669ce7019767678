// The rules and their alerts, over all maturities.

import { element, empty, show, span } from "./dom.js";
import { chance, city, levels, maturityName, price, sentences, share } from "./format.js";

const ALERTS_LISTED = 100;
const STATES = {
  watching: { label: "Watching", tone: "good" },
  waiting: { label: "Waiting", tone: "quiet" },
  unmatched: { label: "Matches nothing", tone: "warn" },
  missed: { label: "Missed", tone: "warn" },
};

export function showRules(model) {
  const { rules, refused } = model.review;
  show("refused", refused ? `The edited rules were refused, and the old ones go on: ${refused}` : "").hidden = !refused;
  // A rule that cannot alert looks like a quiet market, so it is named above everything else.
  const idle = rules.filter(({ state }) => STATES[state].tone === "warn");
  const complaints = [...Map.groupBy(idle, complaint)].map(
    ([text, group]) => `${group.length > 1 ? "rules" : "rule"} ${group.map(({ name }) => name).join(", ")}: ${text}`,
  );
  show("idle-rules", sentences(complaints)).hidden = !idle.length;
  show("review", ...(rules.length ? rules.map(ruleEntry) : [empty("There are no rules.")]));
  const alerts = model.alerts.slice(0, ALERTS_LISTED).map((alert) => alertEntry(alert, model));
  show("alerts", ...(alerts.length ? alerts : [empty("No rule has been breached.")]));
}

const complaint = ({ state, reason }) => (state === "unmatched" ? `nothing matches, as ${reason}` : reason);

function ruleEntry({ name, description, state, watching, reason }) {
  const { label, tone } = STATES[state];
  return element(
    "div",
    { class: "entry" },
    span("", name),
    span(tone, state === "watching" ? `${label} ${watching}` : label),
    element("p", { class: "quiet" }, sentences([description]), " ", span(tone, sentences(reason ? [reason] : []))),
  );
}

function alertEntry(alert, model) {
  const isBreach = alert.event === "breach";
  const zone = model.zones[alert.root];
  return element(
    "div",
    { class: "entry" },
    span("", span(isBreach ? "bad" : "good", isBreach ? "Breach" : "Reentry"), ` ${maturityName(alert)}`),
    span("quiet", model.time(alert.as_of, zone), zone === model.zone ? "" : ` ${city(zone)}`),
    span("quiet", describe(alert, isBreach)),
    span("quiet", [alert.rule, ...(alert.also ?? [])].join(", ")),
  );
}

function describe(alert, isBreach) {
  if (alert.probability != null) return `${chance(alert.probability)} ${levels(alert)}, limit ${share(alert.exceeds)}`;
  return `${price(alert.level)} ${isBreach === (alert.side === "lower") ? "below" : "above"} ${price(alert.bound)}`;
}
