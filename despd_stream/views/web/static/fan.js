// The two charts of percentiles: through the day, and across maturities.

import { show } from "./dom.js";
import { dateTime, decimals, maturityName, price, sentences, timeLeft } from "./format.js";
import { watchedSides } from "./model.js";
import { DASHED, area, chartIn, dots, line, mark, pluck, rug, upright } from "./plot.js";

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const LEAST_SPAN = 10 * MINUTE;
const TERM_TICKS = {
  0: "0",
  1: "1 d",
  7: "1 w",
  30: "1 m",
  91: "3 m",
  182: "6 m",
  365: "1 y",
  730: "2 y",
  1825: "5 y",
};

export const dayChart = chartIn("fan", "Percentiles through the day");
const termChart = chartIn("term", "Percentiles by time to settlement");

// Percentiles pair off from the outside in, whichever ones are configured.
function fan(x, percentiles) {
  const keys = Object.keys(percentiles.at(-1)).sort((a, b) => a - b);
  const series = (key) => pluck(percentiles, key);
  if (x.length === 1) return keys.map((key) => dots(`${Number(key)}%`, x, series(key), "live", 7));
  const lowerKeys = keys.slice(0, Math.floor(keys.length / 2));
  return [
    ...lowerKeys.map((key, index) => area(x, series(key), series(keys.at(-1 - index)), "live", 0.1 + 0.04 * index)),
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
  const marks = [
    ...fan(times, pluck(history, "percentiles")),
    ...corridors(model, range),
    line("Level", times, levels, "text"),
    dots("Level", times.slice(-1), levels.slice(-1), "text", 6),
    rug(pluck(degraded, "time"), "corridor"),
    alertMarks(alerts, range, "Breach", "bad"),
    alertMarks(alerts, range, "Reentry", "good"),
    ...settlementMarks(model, range[1]),
    ...(earlier ? [upright(clock(earlier.density.as_of), "earlier", { width: 1.6 })] : []),
  ];
  dayChart.show(subject, { marks, x: { isTime: true, range }, y: { digits: decimals(levels.at(-1)) } });
  const keys = Object.keys(history.at(-1).percentiles).map(Number);
  show("fan-percentiles", `${Math.min(...keys)}–${Math.max(...keys)}%`);
}

// At the edge, however much later it came: the axis is for the quotes.
function settlementMarks({ status: { settlement, as_of }, zone }, edge) {
  if (!settlement) return [];
  const text = `Settled ${dateTime(as_of, zone).slice(0, 10)} at ${price(settlement)}`;
  const place = { x: [edge], y: [settlement] };
  return [
    mark("dots", "text", { name: "Settlement", ...place, size: 11, symbol: "diamond" }),
    mark("label", "text", { ...place, text }),
  ];
}

// Each corridor runs from its anchor to the next.
function corridors({ ruleCorridors, probabilityRule, bounds, zone }, [first, last]) {
  if (probabilityRule) return bounds.map((bound) => line("Rule", [first, last], [bound, bound], "corridor", DASHED));
  const starts = ruleCorridors.map(({ as_of }) => dateTime(as_of, zone)).map((time) => (time > first ? time : first));
  const spans = ruleCorridors.map((corridor, index) => ({
    corridor,
    start: starts[index],
    end: starts[index + 1] ?? last,
  }));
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
  return dots(
    name,
    shown.map(({ time }) => (time < last ? time : last)),
    pluck(shown, "level"),
    tone,
    10,
  );
}

export function drawTermStructure({ maturities, underlying, termStructure, selection }) {
  const fitted = maturities.filter((item) => item.latest && item.underlying === underlying);
  const current = fitted.filter(({ state }) => state === "ok" || state === "degraded");
  // When the feed has stopped or all has settled, the last picture stays, dimmed.
  const newest = Math.max(...fitted.map(({ latest }) => Date.parse(latest.as_of)));
  const shown = current.length ? current : fitted.filter(({ latest }) => newest - Date.parse(latest.as_of) < DAY / 2);
  document.getElementById("term").classList.toggle("dimmed", !current.length);
  const notes = termStructure?.warnings ?? [];
  show(
    "term-notes",
    sentences(shown.length === 1 ? ["only one maturity has a density", ...notes] : notes),
  ).classList.toggle("bad", Boolean(termStructure?.calendar_arbitrage));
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
  const labelled = (each, items) => ({ ...each, text: pluck(items, "text") });
  const marks = [
    ...fan(pluck(sound, "x"), pluck(sound, "percentiles")).map((each) => labelled(each, sound)),
    labelled(dots("Horizon", pluck(horizons, "x"), pluck(horizons, "level"), "text", 5), horizons),
    rug(pluck(doubtful, "x"), "corridor"),
    ...points
      .filter(({ name }) => selection && name === maturityName(selection))
      .map(({ x }) => upright(x, "anchored")),
  ];
  const [nearest, furthest] = [Math.min(...pluck(sound, "x")), Math.max(...pluck(sound, "x"))];
  // A few maturities that lie close together would be a sliver on an axis from zero.
  const isHuddled = nearest > furthest / 2;
  const margin = 0.15 * (furthest - nearest) || 0.1;
  const range = isHuddled ? [nearest - margin, furthest + margin] : [0, 1.04 * Math.max(...pluck(points, "x"))];
  const ticks = isHuddled
    ? sound.map(({ x }) => [x, timeLeft(x ** 2)])
    : Object.entries(TERM_TICKS).map(([days, label]) => [Math.sqrt(days), label]);
  termChart.show(underlying, { marks, x: { range, ticks }, y: { digits: decimals(points[0].forward) } });
}
