// Everything on the page that is text.

import { element, show, span } from "./dom.js";
import { dateTime, maturityName, number, pValue, share, timeLeft, timeOn } from "./format.js";

const STATES = {
  ok: { label: "OK", tone: "good" },
  degraded: { label: "Degraded", tone: "warn", notice: "This fit is doubtful." },
  no_fit: { label: "No fit", tone: "bad", notice: "The newest quotes gave no density." },
  stale: { label: "Stale", tone: "bad", notice: "Nothing new has come for this maturity; this is its last density." },
  expired: { label: "Expired", tone: "quiet", notice: "Trading has ended, and the settlement has not come yet." },
  settled: { label: "Settled", tone: "quiet", notice: "This maturity has settled." },
  unsettled: { label: "Unsettled", tone: "bad", notice: "No settlement came, so this maturity was dropped." },
  absent: { label: "Not live", tone: "bad", notice: "The server does not hold this maturity, or no longer does." },
};
const ALERTS_LISTED = 100;

export function showConnection(outage) {
  document.body.classList.toggle("cut-off", Boolean(outage));
  show("connection", outage ? "Disconnected" : "Connected").className = `badge ${outage ? "bad" : "good"}`;
  show("outage", outage ? `${outage}. What you see is out of date. Reconnecting…` : "").hidden = !outage;
}

export function showPanels(model) {
  showHeader(model);
  show("maturities", ...model.maturities.map((maturity) => maturityButton(maturity, model.isSelected(maturity))));
  if (model.selection) showSummary(model);
  showAlerts(model);
  showCalibration(model);
  showHealth(model.density);
  const term = model.termStructure;
  const arbitrage = term?.calendar_arbitrage ? span("bad", "Calendar arbitrage. ") : "";
  show("term-notes", arbitrage, sentences(term?.warnings));
}

function showHeader({ label, clock, figures }) {
  show("label", label).hidden = !label;
  show("clock", ...(clock ? [dateTime(clock), span("quiet", " New York")] : []));
  const vix = figures.find((figure) => figure.name === "vix30");
  if (!vix) return show("vix");
  // The index is withheld when its maturities are doubtful, so the last value may be an old one.
  const age = clock - Date.parse(vix.as_of) > 300_000 ? [span("bad", ` at ${timeOn(vix.as_of, clock)}`)] : [];
  show("vix", span("quiet", "vix30 "), element("b", {}, number(vix.value)), ...age);
}

function maturityButton(maturity, isSelected) {
  const { label, tone } = STATES[maturity.state];
  const { latest, settlement } = maturity;
  const spread = latest ? `${number(latest.forward, 1)} ± ${number(latest.sd, 1)}` : "No density";
  return element(
    "button",
    { value: `${maturity.root}:${maturity.expiry}`, "aria-pressed": isSelected },
    span("", maturityName(maturity)),
    span("quiet", maturity.days ? timeLeft(maturity.days) : ""),
    span("quiet", settlement == null ? spread : number(settlement)),
    span(tone, label),
  );
}

function showSummary(model) {
  const { status, density, selection } = model;
  const { label, tone, notice } = STATES[status.state];
  document.title = `${maturityName(selection)} · despd`;
  document.getElementById("density").classList.toggle("dimmed", tone === "bad");
  show("title", maturityName(selection));
  show("state", span(`badge ${tone}`, label));
  show("as-of", density ? `as of ${timeOn(density.as_of, model.clock)}` : "");
  const ruleButton = (rule) => element("button", { value: rule, "aria-pressed": rule === model.rule }, rule);
  show("rules", ...model.rules.map(ruleButton));
  show("statistics", ...(density ? statistics(model) : []));
  const warnings = sentences(status.reason ? [status.reason] : density?.warnings);
  // The line is always there, so that the charts do not jump when a warning comes and goes.
  const text = [notice, tone === "good" || tone === "quiet" ? describeAnchor(model) : "", warnings];
  show("notice", text.filter(Boolean).join(" ")).className = notice ? tone : warnings ? "warn" : "quiet";
}

function describeAnchor({ rule, anchor, finalPit, clock }) {
  if (!anchor) return `No corridor${rule ? ` of rule ${rule}` : ""} is held for this maturity.`;
  const reach = `${anchor.lower_percentile}% to ${anchor.upper_percentile}%`;
  const outcome = finalPit ? ` The settlement's PIT in it is ${number(finalPit.z, 3)}.` : "";
  return `The corridor spans ${reach} of the density anchored at ${timeOn(anchor.as_of, clock)}.${outcome}`;
}

function statistics({ density, status, anchor, isBreached }) {
  const percentiles = Object.entries(density.percentiles).filter(([key]) => ["5", "50", "95"].includes(key));
  const corridor = anchor ? `${number(anchor.lower, 1)} – ${number(anchor.upper, 1)}` : number(null);
  return [
    status.settlement == null
      ? item("Index", number(density.underlying))
      : item("Settlement", number(status.settlement)),
    item("Forward", number(density.forward)),
    item("Std. deviation", number(density.sd)),
    ...percentiles.map(([key, value]) => item(key === "50" ? "Median" : `${key}th percentile`, number(value, 1))),
    item("Skewness", number(density.skewness)),
    item("Kurtosis", number(density.kurtosis, 1)),
    isBreached ? item("Corridor breached", corridor, "bad") : item("Corridor", corridor),
  ];
}

function showAlerts({ alerts, clock }) {
  const rows = alerts.slice(0, ALERTS_LISTED).map((alert) => {
    const isBreach = alert.event === "breach";
    const relation = isBreach === (alert.side === "lower") ? "below" : "above";
    return element(
      "div",
      { class: "alert" },
      span("", span(isBreach ? "bad" : "good", isBreach ? "Breach" : "Reentry"), ` ${maturityName(alert)}`),
      span("quiet", timeOn(alert.as_of, clock)),
      span("quiet", `${number(alert.level)} ${relation} ${number(alert.bound)}`),
      span("quiet", alert.rule),
    );
  });
  show("alerts", ...(rows.length ? rows : [empty("No corridor has been breached.")]));
}

function showCalibration({ calibration, rule }) {
  show("calibration-rule", calibration ? `${rule}, ${number(calibration.count, 0)} settled` : (rule ?? ""));
  if (!calibration) return show("calibration", empty("Starts with the first settlement."));
  const tests = [
    item("Inside / expected", `${share(calibration.coverage)} / ${share(calibration.expected_coverage)}`),
    item("KS p", pValue(calibration.ks_p_value)),
    item("Berkowitz p", pValue(calibration.berkowitz_p_value)),
  ];
  show("calibration", element("dl", {}, ...tests), element("p", { class: "notes" }, sentences(calibration.warnings)));
}

function showHealth(density) {
  if (!density) return show("health", empty("No fit yet."));
  const { fit } = density;
  const counts = Object.entries(fit.quotes).filter(([, count]) => count > 0);
  const rows = [
    ["Converged", fit.converged ? span("good", "Yes") : span("bad", "No")],
    ["Inside bid/ask", share(fit.inside)],
    [`Iterations, ${fit.warm ? "warm" : "cold"} start`, number(fit.iterations, 0)],
    ["Fit time", `${number(1000 * fit.seconds)} ms`],
    ["Effective dimension", number(fit.ed, 1)],
    ["Smoothing λ", fit.lambda.toPrecision(3)],
    ...counts.map(([reason, count]) => [`Quotes, ${reason.replaceAll("_", " ")}`, number(count, 0)]),
  ];
  const row = ([name, value]) => element("tr", {}, element("th", { scope: "row" }, name), element("td", {}, value));
  show("health", element("table", {}, ...rows.map(row)));
}

function item(name, value, tone = "") {
  return element("div", {}, element("dt", {}, name), element("dd", { class: tone }, value));
}

const empty = (text) => element("p", { class: "empty" }, text);

function sentences(warnings = []) {
  return warnings.map((text) => `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, "")}.`).join(" ");
}
