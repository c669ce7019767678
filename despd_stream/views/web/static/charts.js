// The four charts.

import { show } from "./dom.js";
import { dateTime, maturityName } from "./format.js";
import { Chart, area, colour, dots, line, rug, vertical } from "./plot.js";

const LEVEL_AXIS = { tickformat: ",~f", hoverformat: ",.2f" };
const DASHED = { dash: "4px,3px", width: 1.2 };
// A curve is shown as far as it stays above this share of its peak.
const VISIBLE_SHARE = 0.008;
const KOLMOGOROV_95 = 1.358;

const [densityChart, fanChart, termChart, pitChart] = ["density", "fan", "term", "pits"].map((id) => new Chart(id));
const pluck = (items, name) => items.map((item) => item[name]);

export function drawCharts(model) {
  const subject = model.selection && maturityName(model.selection);
  drawDensity(model, subject);
  drawFan(model, subject);
  drawTermStructure(model);
  drawPits(model);
}

function drawDensity({ density, anchor, level }, subject) {
  if (!density) return densityChart.show(subject);
  const { x, pdf, band } = density;
  const anchored = anchor && { ...line("Anchored", anchor.x, anchor.pdf, "anchored"), fill: "tozeroy" };
  const traces = [
    ...(anchor ? [{ ...anchored, fillcolor: colour("anchored", 0.12) }] : []),
    ...(band ? area(x, band.lower, band.upper, "live", 0.25) : []),
    line("Live", x, pdf, "live", { width: 2 }),
  ];
  const bounds = anchor ? [anchor.lower, anchor.upper] : [];
  const curves = anchor ? [density, anchor] : [density];
  const peak = Math.max(...curves.flatMap((curve) => curve.pdf));
  densityChart.show(subject, traces, {
    shapes: [...bounds.map((bound) => vertical(bound, "corridor", DASHED)), vertical(level, "text")],
    xaxis: { ...LEVEL_AXIS, range: steadyRange([level, ...bounds, ...curves.flatMap(visibleLevels)]) },
    yaxis: { range: [0, steadyRange([0, 1.1 * peak])[1]], tickformat: "~r", hoverformat: ".3r", nticks: 6 },
  });
}

function visibleLevels({ x, pdf }) {
  const floor = VISIBLE_SHARE * Math.max(...pdf);
  return x.filter((_, index) => pdf[index] >= floor);
}

// Rounded outwards, so that the axis stands still while the curve moves.
function steadyRange(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const step = 2 ** Math.floor(Math.log2((high - low || 1) / 8));
  return [Math.floor(low / step) * step, Math.ceil(high / step) * step];
}

// Percentiles pair off from the outside in, whichever ones are configured.
function fan(x, percentiles) {
  const keys = Object.keys(percentiles.at(-1)).sort((a, b) => a - b);
  const series = (key) => pluck(percentiles, key);
  if (x.length === 1) return keys.map((key) => dots(`${Number(key)}%`, x, series(key), "live", 7));
  const lowerKeys = keys.slice(0, Math.floor(keys.length / 2));
  return [
    ...lowerKeys.flatMap((key, index) => area(x, series(key), series(keys.at(-1 - index)), "live", 0.1 + 0.04 * index)),
    ...keys.map((key) => line(`${Number(key)}%`, x, series(key), "live", { width: key === "50" ? 1 : 0 })),
  ];
}

function drawFan({ history, anchor, ruleAlerts, status }, subject) {
  if (!history.length) return fanChart.show(subject);
  const times = pluck(history, "time");
  const levels = history.map((point) => point.underlying ?? point.forward);
  const degraded = history.filter((point) => point.status !== "ok");
  const traces = [
    ...fan(times, pluck(history, "percentiles")),
    ...(anchor ? corridor(anchor, times) : []),
    line("Level", times, levels, "text"),
    dots("Level", times.slice(-1), levels.slice(-1), "text", 6),
    rug(pluck(degraded, "time"), "corridor"),
    alertMarks(ruleAlerts, times[0], "Breach", "bad"),
    alertMarks(ruleAlerts, times[0], "Reentry", "good"),
  ];
  if (status.settlement) traces.push(dots("Settlement", [dateTime(status.as_of)], [status.settlement], "text", 10));
  fanChart.show(subject, traces, { xaxis: { type: "date" }, yaxis: LEVEL_AXIS });
  const keys = Object.keys(history.at(-1).percentiles).map(Number);
  show("fan-percentiles", `${Math.min(...keys)}–${Math.max(...keys)}%`);
}

function corridor({ as_of, lower, upper }, times) {
  const start = dateTime(as_of) > times[0] ? dateTime(as_of) : times[0];
  return [lower, upper].map((bound) => line("Corridor", [start, times.at(-1)], [bound, bound], "corridor", DASHED));
}

function alertMarks(alerts, since, name, tone) {
  const shown = alerts.filter((alert) => alert.event === name.toLowerCase() && dateTime(alert.as_of) >= since);
  return dots(name, pluck(shown, "as_of").map(dateTime), pluck(shown, "level"), tone, 10);
}

function drawTermStructure({ maturities, underlying, termStructure }) {
  const inState = (state) => maturities.filter((item) => item.state === state && item.underlying === underlying);
  // When the whole feed has stopped, the last picture stays, dimmed.
  const isStale = !inState("ok").length;
  const sound = isStale ? inState("stale").filter(({ latest }) => latest?.status === "ok") : inState("ok");
  document.getElementById("term").classList.toggle("dimmed", isStale);
  if (!sound.length) return termChart.show(underlying);
  const horizons = Object.entries(termStructure?.horizons ?? {}).flatMap(([days, percentiles]) =>
    Object.values(percentiles).map((level) => ({ days: Number(days), level })),
  );
  const traces = [
    ...fan(pluck(sound, "days"), pluck(pluck(sound, "latest"), "percentiles")),
    dots("Horizon", pluck(horizons, "days"), pluck(horizons, "level"), "text", 5),
  ];
  const xaxis = { ticksuffix: " d", hoverformat: ".1f", rangemode: "nonnegative" };
  termChart.show(underlying, traces, { xaxis, yaxis: LEVEL_AXIS });
}

// The distribution of the final PITs. Calibrated forecasts follow the diagonal, inside Kolmogorov's 95% band.
function drawPits({ pitsByRule, rule }) {
  const pits = pitsByRule[rule] ?? [];
  const sorted = pits.toSorted((a, b) => a - b);
  const shares = sorted.map((_, index) => (index + 1) / sorted.length);
  const root = Math.sqrt(sorted.length);
  // Stephens' correction makes the asymptotic band hold for small samples.
  const reach = KOLMOGOROV_95 / (root + 0.12 + 0.11 / root);
  const observed = [
    ...area([0, 1], [-reach, 1 - reach], [reach, 1 + reach], "anchored", 0.15),
    line("Share of PITs", [0, ...sorted, 1], [0, ...shares, 1], "live", { shape: "hv", width: 2 }),
  ];
  const axis = {
    range: [-0.02, 1.02],
    tickvals: [0, 0.5, 1],
    ticktext: ["0", "0.5", "1"],
    hoverformat: ".3f",
    fixedrange: true,
  };
  const diagonal = line("", [0, 1], [0, 1], "anchored", DASHED);
  pitChart.show(rule, [diagonal, ...(pits.length ? observed : [])], { xaxis: axis, yaxis: axis });
}
