// The header, the maturities, and the figures of the selected one.

import { probability } from "./curve.js";
import { element, empty, show, span } from "./dom.js";
import * as format from "./format.js";
import { maturityName, number, price, roughPrice, sentences, share } from "./format.js";
import { watchedSides } from "./model.js";

const STATES = {
  ok: { label: "OK", tone: "good" },
  degraded: { label: "Degraded", tone: "warn", notice: "This fit is doubtful." },
  no_fit: { label: "No fit", tone: "bad", notice: "The newest quotes gave no density." },
  stale: { label: "Stale", tone: "bad", notice: "Nothing new has come for this maturity; this is its last density." },
  closed: { label: "Closed", tone: "quiet", notice: "The venue is closed; this is the last density." },
  expired: { label: "Expired", tone: "quiet", notice: "Trading has ended, and the settlement has not come yet." },
  settled: { label: "Settled", tone: "quiet", notice: "This maturity has settled." },
  unsettled: { label: "Unsettled", tone: "bad", notice: "No settlement came, so this maturity was dropped." },
  absent: { label: "Not live", tone: "bad", notice: "The server does not hold this maturity, or no longer does." },
};
let revealed;

export function showConnection(outage, feed = "") {
  document.body.classList.toggle("cut-off", Boolean(outage));
  const trouble = outage ? "Disconnected" : feed && "Source cut off";
  show("connection", trouble || "Connected").className = `badge ${trouble ? "bad" : "good"}`;
  show("outage", outage ? `${outage}. What you see is out of date. Reconnecting…` : "").hidden = !outage;
}

export function showPanels(model) {
  showHeader(model);
  showMaturities(model);
  if (model.selection) showSummary(model);
  showCalibration(model);
  showHealth(model.density);
}

function showHeader(model) {
  const { label, clock, figures, zone, feed } = model;
  show("label", label).hidden = !label;
  show("feed", feed).hidden = !feed;
  show("clock", ...(clock ? [format.dateTime(clock, zone), span("quiet", ` ${format.city(zone)}`)] : []));
  const vix = figures.find((figure) => figure.name === "vix30");
  if (!vix) return show("vix");
  // The index is withheld when its maturities are doubtful, so the last value may be an old one.
  const age = clock - Date.parse(vix.as_of) > 300_000 ? [span("bad", ` at ${model.time(vix.as_of)}`)] : [];
  show("vix", span("quiet", "vix30 "), element("b", {}, number(vix.value)), ...age);
}

// Silence is no fault while the venue is closed.
const stateOf = ({ state, venue_open }, feed) => STATES[state === "stale" && !venue_open && !feed ? "closed" : state];

function showMaturities(model) {
  const list = show("maturities", ...model.maturities.map((maturity) => maturityButton(maturity, model)));
  const selected = list.querySelector('[aria-pressed="true"]');
  if (selected && selected.value !== revealed) {
    revealed = selected.value;
    selected.scrollIntoView({ block: "nearest", inline: "nearest" });
  }
}

function maturityButton(maturity, model) {
  const { label, tone } = stateOf(maturity, model.feed);
  const { latest, settlement } = maturity;
  const spread = latest ? `${roughPrice(latest.forward)} ± ${roughPrice(latest.sd, latest.forward)}` : "No density";
  return element(
    "button",
    { value: `${maturity.root}:${maturity.expiry}`, "aria-pressed": model.isSelected(maturity) },
    span("", maturityName(maturity)),
    span("quiet", maturity.days && maturity.state !== "expired" ? format.timeLeft(maturity.days) : ""),
    span("quiet", settlement == null ? spread : price(settlement)),
    span(tone, label),
  );
}

function showSummary(model) {
  const { status, density, selection } = model;
  const { label, tone, notice } = stateOf(status, model.feed);
  document.title = `${maturityName(selection)} · despd`;
  for (const id of ["density", "smile"]) document.getElementById(id).classList.toggle("dimmed", tone === "bad");
  show("title", maturityName(selection));
  show("state", span(`badge ${tone}`, label));
  show("as-of", density ? `as of ${model.time(density.as_of)}` : "");
  const ruleButton = (rule) => element("button", { value: rule, "aria-pressed": rule === model.rule }, rule);
  show("rules", ...model.rules.map(ruleButton));
  show("statistics", ...(density ? statistics(model) : []));
  const warnings = sentences(status.reason ? [status.reason] : density?.warnings);
  // The line is always there, so that the charts do not jump when a warning comes and goes.
  const text = [notice, tone === "good" || tone === "quiet" ? describeRule(model) : "", warnings];
  show("notice", text.filter(Boolean).join(" ")).className = notice ? tone : warnings ? "warn" : "quiet";
}

function describeRule(model) {
  const { rule, anchor, finalPit, probabilityRule: odds } = model;
  if (odds)
    return `The rule is breached while the chance of settling ${format.levels(odds)} is over ${share(odds.exceeds)}.`;
  if (!anchor) return `No corridor${rule ? ` of rule ${rule}` : ""} is held for this maturity.`;
  const reach = {
    both: `spans ${anchor.lower_percentile}% to ${anchor.upper_percentile}%`,
    lower: `has only a floor, at ${anchor.lower_percentile}%`,
    upper: `has only a ceiling, at ${anchor.upper_percentile}%`,
  }[anchor.sides ?? "both"];
  const outcome = finalPit ? ` The settlement's PIT in it is ${number(finalPit.z, 3)}.` : "";
  return `The corridor ${reach} of the density anchored at ${model.time(anchor.as_of)}.${outcome}`;
}

function statistics(model) {
  const { density, earlier, status } = model;
  const figure = (name, read) => item(name, read(density), "", earlier && read(earlier.density));
  const percentile = (key) =>
    figure(key === "50" ? "Median" : `${key}th percentile`, (each) => roughPrice(each.percentiles[key], each.forward));
  return [
    status.settlement == null
      ? figure("Index", (each) => price(each.underlying))
      : item("Settlement", price(status.settlement)),
    figure("Forward", (each) => price(each.forward)),
    figure("Std. deviation", (each) => price(each.sd, each.forward)),
    ...["5", "50", "95"].filter((key) => key in density.percentiles).map(percentile),
    figure("Skewness", (each) => number(each.skewness)),
    figure("Kurtosis", (each) => number(each.kurtosis, 1)),
    watched(model),
  ];
}

function watched({ density, anchor, probabilityRule: rule, isBreached }) {
  const [suffix, tone] = isBreached ? [" breached", "bad"] : ["", ""];
  if (rule) {
    return item(`Chance, limit ${share(rule.exceeds)}${suffix}`, format.chance(probability(density, rule)), tone);
  }
  const ends = anchor ? watchedSides(anchor).map((side) => roughPrice(anchor[side], density.forward)) : [number(null)];
  const open = { lower: "above ", upper: "below " }[anchor?.sides] ?? "";
  return item(`Corridor${suffix}`, open + ends.join(" – "), tone);
}

function showCalibration({ calibration, rule }) {
  show("calibration-rule", calibration ? `${rule}, ${number(calibration.count, 0)} settled` : (rule ?? ""));
  if (!calibration) return show("calibration", empty("Starts with the first settlement."));
  const tests = [
    item("Inside / expected", `${share(calibration.coverage)} / ${share(calibration.expected_coverage)}`),
    item("KS p", format.pValue(calibration.ks_p_value)),
    item("Berkowitz p", format.pValue(calibration.berkowitz_p_value)),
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
    ...(fit.memory ? [["Rests on earlier quotes", share(fit.memory)]] : []),
    ["Effective dimension", number(fit.ed, 1)],
    ["Smoothing λ", fit.lambda.toPrecision(3)],
    ...counts.map(([reason, count]) => [`Quotes, ${reason.replaceAll("_", " ")}`, number(count, 0)]),
  ];
  const row = ([name, value]) => element("tr", {}, element("th", { scope: "row" }, name), element("td", {}, value));
  show("health", element("table", {}, ...rows.map(row)));
}

function item(name, value, tone = "", earlier = null) {
  const second = earlier ? [element("dd", { class: "earlier" }, earlier)] : [];
  return element("div", {}, element("dt", {}, name), element("dd", { class: tone }, value), ...second);
}
