// The rules, their alerts and their backtest.

import { element, empty, show, span } from "../charts/dom.js";
import { chance, city, count, levels, maturityName, measureValue, price, sentences, share } from "../charts/format.js";
import { addressOfAlert } from "./address.js";
import { rulesOf } from "./model.js";

const STATES = {
  watching: { label: "Watching", tone: "quiet" },
  waiting: { label: "Waiting", tone: "quiet" },
  unmatched: { label: "Matches nothing", tone: "warn" },
  missed: { label: "Missed", tone: "warn" },
};

export function showRules(model) {
  const { rules, refused } = model.review;
  const refusal = `The edited rules were refused, so the old ones stay in force: ${refused}`;
  show("refused", refused ? refusal : "").hidden = !refused;
  // A rule that cannot alert looks like a quiet market, so it is named above everything else.
  const idle = model.isFinished ? [] : rules.filter(({ state }) => STATES[state].tone === "warn");
  const complaints = [...Map.groupBy(idle, complaint)].map(
    ([text, group]) => `${group.length > 1 ? "rules" : "rule"} ${group.map(({ name }) => name).join(", ")}: ${text}`,
  );
  show("idle-rules", sentences(complaints)).hidden = !idle.length;
  const entries = rules.map((rule) => ruleEntry(rule, model));
  const none = "No rules are loaded. To see the rules of earlier results, give their file with --config.";
  show("review", ...(entries.length ? entries : [empty(none)]));
  showAlerts(model);
  showBacktest(model);
}

function complaint({ state, reason, missed }) {
  if (state === "unmatched") return `nothing matches, because ${reason}`;
  return missed.length > 1 ? `no good fit for ${count(missed.length, "maturity")}` : reason;
}

// Once the quotes have ended, a rule is neither watching nor waiting, so only its breaches are told.
function ruleEntry({ name, description, measure, state, watching, reason, warnings }, { breaches, isFinished }) {
  const { label, tone } = STATES[state];
  const doing = isFinished ? "" : state === "watching" ? `${label} ${watching}` : label;
  const breached = breaches.filter(({ rule }) => rule === name).length;
  const why = sentences(reason && !isFinished ? [reason] : []);
  return element(
    "div",
    { class: "entry" },
    span("", name),
    span(tone, doing, span("bad", breached ? `${doing && ", "}${breached} breached` : "")),
    element("p", { class: "quiet" }, measure ? `${description}.` : sentences([description]), " ", span(tone, why)),
    ...(warnings.length ? [element("p", { class: "warn" }, sentences(warnings))] : []),
  );
}

function showAlerts(model) {
  const { alerts, alertCount } = model;
  const note = `Only the newest ${alerts.length} alerts are listed. The header has every standing breach.`;
  const last = alertCount > alerts.length ? [empty(note)] : alerts.length ? [] : [empty("No rule has been breached.")];
  show("alerts", ...alerts.map((alert) => alertEntry(alert, model)), ...last);
}

// One alert, as a link to its moment.
export function alertEntry(alert, model) {
  const isBreach = alert.event === "breach";
  const zone = model.zones[alert.root];
  return element(
    "a",
    { class: "entry", href: addressOfAlert(alert) },
    span("", span(isBreach ? "bad" : "good", isBreach ? "Breach" : "Reentry"), ` ${maturityName(alert)}`),
    span("quiet", model.time(alert.as_of, zone), zone === model.zone ? "" : ` ${city(zone)}`),
    span("quiet", alertCause(alert, model)),
    span("quiet", rulesOf(alert).join(", ")),
  );
}

// What crossed what, as in "4,963.43 below 4,963.61".
export function alertCause(alert, model) {
  if (alert.probability != null) return `${chance(alert.probability)} ${levels(alert)}, limit ${share(alert.exceeds)}`;
  if (alert.measure) {
    const shown = (value) => measureValue(value, model.unitOf(alert.measure));
    return `${alert.measure} ${shown(alert.value)}, limit ${shown(alert.limit)}`;
  }
  const isBelow = (alert.event === "breach") === (alert.side === "lower");
  return `${price(alert.level)} ${isBelow ? "below" : "above"} ${price(alert.bound)}`;
}

function showBacktest({ calibration, watchedMeasure }) {
  show("calibration-rule", calibration ? `${calibration.rule}, ${count(calibration.count, "forecast")}` : "");
  const none = watchedMeasure ? "A rule on a measure has no backtest." : "No corridor of this rule has an outcome yet.";
  if (!calibration) return show("calibration", empty(none));
  const { coverage, expected_coverage, verdict, warnings } = calibration;
  const inside = coverage == null ? [] : [`${share(coverage)} ended inside; ${share(expected_coverage)} was expected`];
  show("calibration", element("p", {}, sentences([...inside, ...(verdict ? [verdict] : warnings)])));
}
