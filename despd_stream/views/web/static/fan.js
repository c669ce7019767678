// The two charts of percentiles: through the day, and across maturities.

import { show } from "./dom.js";
import { dateTime, decimals, maturityName, price, sentences, timeLeft } from "./format.js";
import { watchedSides } from "./model.js";
import { Chart, DASHED, area, colour, dots, levelAxis, line, pluck, rug, vertical } from "./plot.js";

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const LEAST_SPAN = 10 * MINUTE;
const LONGEST_PAUSE = 120 * MINUTE;
const TERM_TICKS = { 0: "0", 1: "1 d", 7: "1 w", 30: "1 m", 91: "3 m", 182: "6 m", 365: "1 y", 730: "2 y", 1825: "5 y" };

export const dayChart = new Chart("fan");
const termChart = new Chart("term");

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

export function drawDay(model, subject) {
  const { history, ruleAlerts, earlier, zone } = model;
  if (!history.length) return dayChart.show(subject);
  const clock = (instant) => dateTime(instant, zone);
  const times = pluck(history, "time");
  const instants = pluck(history, "as_of").map(Date.parse);
  const span = instants.at(-1) - instants[0];
  const margin = Math.max(LEAST_SPAN - span, 0) / 2;
  const range = [clock(instants[0] - margin), clock(instants.at(-1) + margin)];
  const levels = history.map((point) => point.underlying ?? point.forward);
  const degraded = history.filter((point) => point.status !== "ok");
  const alerts = ruleAlerts.map((alert) => ({ ...alert, time: clock(alert.as_of) }));
  const settlement = settlementMark(model, range[1]);
  const traces = [
    ...fan(times, pluck(history, "percentiles")),
    ...corridors(model, range),
    line("Level", times, levels, "text"),
    dots("Level", times.slice(-1), levels.slice(-1), "text", 6),
    rug(pluck(degraded, "time"), "corridor"),
    alertMarks(alerts, range, "Breach", "bad"),
    alertMarks(alerts, range, "Reentry", "good"),
    ...settlement.traces,
  ];
  const rangebreaks = pauses(instants).map((pause) => ({ bounds: pause.map(clock) }));
  dayChart.show(subject, traces, {
    xaxis: { type: "date", range, rangebreaks, hoverformat: "%Y-%m-%d %H:%M:%S" },
    yaxis: levelAxis(decimals(levels.at(-1))),
    shapes: earlier ? [vertical(clock(earlier.density.as_of), "earlier", { width: 1.6 })] : [],
    annotations: settlement.annotations,
  });
  const keys = Object.keys(history.at(-1).percentiles).map(Number);
  show("fan-percentiles", `${Math.min(...keys)}–${Math.max(...keys)}%`);
}

// Nights and weekends are cut out of the axis, unless the quotes are daily.
function pauses(instants) {
  const steps = instants.slice(1).map((instant, index) => [instants[index], instant]);
  const long = steps.filter(([start, end]) => end - start > LONGEST_PAUSE);
  return long.length * 4 > steps.length ? [] : long.map(([start, end]) => [start + 5 * MINUTE, end - 5 * MINUTE]);
}

// At the edge, however much later it came: the axis is for the quotes.
function settlementMark({ status: { settlement, as_of }, zone }, edge) {
  if (!settlement) return { traces: [], annotations: [] };
  const text = `Settled ${dateTime(as_of, zone).slice(0, 10)} at ${price(settlement)}`;
  const mark = dots("Settlement", [edge], [settlement], "text", 11);
  const style = { showarrow: false, xanchor: "right", xshift: -8, yshift: 12, bgcolor: colour("card", 0.85) };
  return {
    traces: [{ ...mark, marker: { ...mark.marker, symbol: "diamond" } }],
    annotations: [{ x: edge, y: settlement, text, font: { color: colour("text") }, ...style }],
  };
}

// Each corridor runs from its anchor to the next.
function corridors({ ruleCorridors, probabilityRule, bounds, zone }, [first, last]) {
  if (probabilityRule) return bounds.map((bound) => line("Rule", [first, last], [bound, bound], "corridor", DASHED));
  const starts = ruleCorridors.map(({ as_of }) => dateTime(as_of, zone)).map((time) => (time > first ? time : first));
  const spans = ruleCorridors.map((corridor, index) => ({ corridor, start: starts[index], end: starts[index + 1] ?? last }));
  return ["lower", "upper"].map((side) => {
    const shown = spans.filter(({ corridor, end }) => end > first && watchedSides(corridor).includes(side));
    const x = shown.flatMap(({ start, end }) => [start, end, end]);
    const y = shown.flatMap(({ corridor }) => [corridor[side], corridor[side], null]);
    return line(`Corridor, ${side}`, x, y, "corridor", DASHED);
  });
}

// An index print can breach after the newest density, and is then marked at the edge.
function alertMarks(alerts, [first, last], name, tone) {
  const shown = alerts.filter((alert) => alert.event === name.toLowerCase() && alert.time >= first);
  return dots(name, shown.map(({ time }) => (time < last ? time : last)), pluck(shown, "level"), tone, 10);
}

export function drawTermStructure({ maturities, underlying, termStructure, selection }) {
  const fitted = maturities.filter((item) => item.latest && item.underlying === underlying);
  const current = fitted.filter(({ state }) => state === "ok" || state === "degraded");
  // When the feed has stopped or all has settled, the last picture stays, dimmed.
  const newest = Math.max(...fitted.map(({ latest }) => Date.parse(latest.as_of)));
  const shown = current.length ? current : fitted.filter(({ latest }) => newest - Date.parse(latest.as_of) < DAY / 2);
  document.getElementById("term").classList.toggle("dimmed", !current.length);
  const notes = termStructure?.warnings ?? [];
  show("term-notes", sentences(shown.length === 1 ? ["only one maturity has a density", ...notes] : notes)).classList.toggle(
    "bad",
    Boolean(termStructure?.calendar_arbitrage),
  );
  if (!shown.length) return termChart.show(underlying);

  // The axis is the root of time, which gives the many near maturities room, and makes the fan's edges nearly straight.
  const points = shown.map((item) => {
    const days = item.days + (Date.parse(item.as_of) - Date.parse(item.latest.as_of)) / DAY;
    return { ...item.latest, name: maturityName(item), text: `${item.expiry}, ${timeLeft(days)}`, x: Math.sqrt(days) };
  });
  const doubtful = points.filter(({ status }) => status !== "ok");
  const sound = doubtful.length < points.length ? points.filter(({ status }) => status === "ok") : points;
  const horizons = Object.entries(termStructure?.horizons ?? {}).flatMap(([days, percentiles]) =>
    Object.values(percentiles).map((level) => ({ x: Math.sqrt(days), text: `${Number(days)} d`, level })),
  );
  const labelled = (trace, items) => (trace.name ? { ...trace, text: pluck(items, "text"), hoverinfo: "y+text+name" } : trace);
  const traces = [
    ...fan(pluck(sound, "x"), pluck(sound, "percentiles")).map((trace) => labelled(trace, sound)),
    labelled(dots("Horizon", pluck(horizons, "x"), pluck(horizons, "level"), "text", 4), horizons),
    rug(pluck(doubtful, "x"), "corridor"),
  ];
  const end = 1.04 * Math.max(1, ...pluck(points, "x"));
  const ticks = Object.keys(TERM_TICKS).filter((days) => days === "0" || Math.sqrt(days) > end / 12);
  termChart.show(underlying, traces, {
    xaxis: { range: [0, end], tickvals: ticks.map(Math.sqrt), ticktext: ticks.map((days) => TERM_TICKS[days]), tickangle: 0 },
    yaxis: levelAxis(decimals(points[0].forward)),
    shapes: points.filter(({ name }) => selection && name === maturityName(selection)).map(({ x }) => vertical(x, "anchored")),
  });
}
