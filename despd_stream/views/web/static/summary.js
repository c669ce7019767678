// The top of the page: what is shown, its main figures and a sentence about it. Also the health of its fit.

import { probability } from "../charts/curve.js";
import { element, empty, show, span } from "../charts/dom.js";
import { dateTime, maturityName, measureValue, number, price, roughPrice, sentences, share } from "../charts/format.js";
import { addressOf, addressOfAlert } from "./address.js";
import { isSameTime, watchedSides } from "./model.js";
import { alertCause } from "./rules.js";
import { stateOf } from "./states.js";

export function showSummary(model) {
  const { view, density } = model;
  const summary = view.root ? ofMaturity(model) : view.underlying ? ofUnderlying(model) : ofNothing(model);
  const { title, state, tone = "quiet", text } = summary;
  document.title = `${model.breaches.length ? "Breach · " : ""}${title} · despd`;
  show("title", title);
  show("state", ...(state ? [span(`badge ${state.tone}`, state.label)] : []));
  show("as-of", density ? `as of ${model.time(density.as_of)}` : "").className = view.at ? "earlier" : "quiet";
  show("rules", ...(view.root ? model.rules.map((rule) => ruleButton(rule, model)) : []));
  show("statistics", ...(density ? statistics(model) : []));
  // The line is always there, so that the charts do not jump when a warning comes and goes.
  show("notice", ...text.filter(Boolean).flatMap((part) => [part, " "])).className = tone;
  for (const id of ["density", "smile"]) document.getElementById(id).classList.toggle("dimmed", state?.tone === "bad");
  showHealth(density);
}

function ofNothing({ view, notice, isFinished }) {
  if (view.problem) return { title: "This address cannot be opened", tone: "warn", text: [view.problem] };
  if (isFinished) return { title: "No densities", text: ["The quotes have ended, and none of them gave a density."] };
  return { title: "Waiting for the first density", text: [notice ?? "No quotes have been fitted yet."] };
}

function ofUnderlying(model) {
  const { view, surface, density, zone } = model;
  const ends = density?.ends ? ` at ${dateTime(density.ends, zone).slice(0, 16)}` : "";
  const title = view.underlying + ends;
  if (!density) {
    const text = [surface ? sentences([surface.error]) : (model.notice ?? "Waiting for the surface…")];
    return { title, tone: surface ? "warn" : "quiet", text };
  }
  const venue_open = model.ownMaturities[0]?.venue_open;
  const state = stateOf({ state: surface.state === "stale" ? "stale" : density.status, venue_open }, model);
  const expiries = new Intl.ListFormat("en").format(density.rests_on);
  const basis = `${state.notice ? "It" : "This density"} rests on ${expiries}.`;
  const tone = state.notice ? state.tone : density.warnings.length ? "warn" : "quiet";
  return { title, state, tone, text: [state.notice, basis, sentences(density.warnings)] };
}

function ofMaturity(model) {
  const { view, status, density, breach } = model;
  const title = maturityName(view);
  if (!model.hasDetail) return { title, text: ["Loading…"] };
  if (view.at && model.live) return { title, ...ofMoment(model) };
  const state = stateOf(status, model);
  const warnings = sentences(status.reason ? [status.reason] : density?.warnings);
  const tone = breach ? "bad" : state.notice ? state.tone : warnings ? "warn" : "quiet";
  // The breach of a measure already names the measure and its limit.
  const rule = density && (breach ? !model.watchedMeasure : state.tone === "quiet") ? describeRule(model) : "";
  return { title, state, tone, text: [...(breach ? describeBreach(model) : []), state.notice, rule, warnings] };
}

function ofMoment(model) {
  const { view, moment, density, alert, rule } = model;
  const back = element("a", { href: addressOf({ ...view, at: null }) }, "Back to the newest density");
  if (!moment) return { text: ["Loading…"] };
  const when = model.time(view.at);
  const event = alert?.event === "breach" ? "breached" : "back within its limit";
  const opening = alert ? `At ${when} rule ${rule} was ${event}: ${alertCause(alert, model)}.` : "";
  if (!density) return { tone: "warn", text: [opening, `No density at or before ${when} is kept.`, back] };
  const which = isSameTime(density.as_of, view.at)
    ? `This is the density of ${alert ? "that moment" : when}.`
    : `This density is from ${model.time(density.as_of)}, because the one from ${when} was not kept.`;
  const state = stateOf({ state: density.status }, model);
  return { state, tone: "earlier", text: [opening, which, sentences(density.warnings), back] };
}

function describeBreach(model) {
  const { breach } = model;
  const href = addressOfAlert(breach);
  return [
    `Rule ${breach.rule} has been breached since`,
    element("a", { href }, model.time(breach.as_of)),
    `(${alertCause(breach, model)}).`,
  ];
}

function describeRule(model) {
  const { rule, corridor, finalPit, ruleStatus } = model;
  if (model.watchedMeasure) return ruleStatus ? `Rule ${rule} alerts on ${ruleStatus.description}.` : "";
  if (!corridor) return rule ? `Rule ${rule} holds no corridor for this maturity.` : "No rule watches this maturity.";
  const reach = {
    both: `spans ${corridor.lower_percentile}% to ${corridor.upper_percentile}%`,
    lower: `has only a floor, at ${corridor.lower_percentile}%`,
    upper: `has only a ceiling, at ${corridor.upper_percentile}%`,
  }[corridor.sides ?? "both"];
  const doubts = sentences([...(corridor.warnings ?? []), ...(finalPit?.warnings ?? [])]);
  const until = corridor.ends_at ? `, and ends at ${model.time(corridor.ends_at)}` : "";
  const touch = corridor.touch == null ? "" : ` It had a ${number(100 * corridor.touch, 0)}% chance of being touched.`;
  const outcome = finalPit ? ` The outcome was at percentile ${number(100 * finalPit.z, 1)} of that density.` : touch;
  return `The corridor ${reach} of the density anchored at ${model.time(corridor.as_of)}${until}.${outcome} ${doubts}`;
}

function ruleButton(rule, model) {
  const isBreached = model.breachesOf(model.view).some((alert) => alert.rule === rule);
  const attributes = { value: rule, "aria-pressed": rule === model.rule, class: isBreached ? "breached" : "" };
  return element("button", attributes, rule, isBreached ? span("bad", " breached") : "");
}

function statistics(model) {
  const { density, later, level, view } = model;
  const when = model.isFinished || !["ok", "degraded"].includes(model.status?.state) ? "last" : "now";
  const figure = (name, read, value = read(density)) => item(name, value, "", later && `${when} ${read(later)}`);
  const measure = (name, key) => figure(name, ({ measures }) => measureValue(measures[key], model.unitOf(key)));
  const percentile = (key) =>
    figure(key === "50" ? "Median" : `${key}th percentile`, (each) => roughPrice(each.percentiles[key], each.forward));
  const forward = figure("Forward", (each) => price(each.forward));
  return [
    level.name !== "Forward" && figure(level.name, (each) => price(each.underlying), price(level.value)),
    forward,
    ...["5", "50", "95"].filter((key) => key in density.percentiles).map(percentile),
    measure("ATM volatility", "atm_vol"),
    view.underlying && measure("Expected move", "expected_move"),
    measure("L-skewness", "l_skewness"),
    measure("L-kurtosis", "l_kurtosis"),
    view.root && watched(model),
  ].filter(Boolean);
}

function watched(model) {
  const { density, corridor, watchedMeasure: name, watchedRange, view, alert } = model;
  const isBreached = view.at ? alert?.event === "breach" : Boolean(model.breach);
  const [suffix, tone] = isBreached ? [" breached", "bad"] : ["", ""];
  if (name) {
    const value = alert?.value ?? density.measures[name] ?? (watchedRange && probability(density, watchedRange));
    return item(name + suffix, measureValue(value, model.unitOf(name)), tone);
  }
  const ends = corridor ? watchedSides(corridor).map((side) => roughPrice(corridor[side], density.forward)) : ["–"];
  const open = { lower: "above ", upper: "below " }[corridor?.sides] ?? "";
  return item(`Corridor${suffix}`, open + ends.join(" – "), tone);
}

function item(name, value, tone = "", later = null) {
  const second = later ? [element("dd", { class: "later" }, later)] : [];
  return element("div", {}, element("dt", {}, name), element("dd", { class: tone }, value), ...second);
}

function showHealth(density) {
  if (!density?.fit) return show("health", empty("There is no fit."));
  const { fit } = density;
  const counts = Object.entries(fit.quotes).filter(([, count]) => count > 0);
  const rows = [
    ["Converged", fit.converged ? "Yes" : span("bad", "No")],
    ["Inside bid/ask", share(fit.inside)],
    ...counts.map(([reason, count]) => [`Quotes, ${reason.replaceAll("_", " ")}`, number(count, 0)]),
    ...(fit.memory ? [["Rests on earlier quotes", share(fit.memory)]] : []),
    [`Iterations, ${fit.warm ? "warm" : "cold"} start`, number(fit.iterations, 0)],
    ["Fit time", `${number(1000 * fit.seconds)} ms`],
    ["Effective dimension", number(fit.ed, 1)],
    ["Smoothing λ", fit.lambda.toPrecision(3)],
    ["Standard deviation", price(density.sd, density.forward)],
    ["Skewness, kurtosis", `${number(density.skewness)}, ${number(density.kurtosis, 1)}`],
  ];
  const row = ([name, value]) => element("tr", {}, element("th", { scope: "row" }, name), element("td", {}, value));
  show("health", element("table", {}, ...rows.map(row)));
}
