// The chart "Through the day": the percentiles and the level in their corridors, or one measure with its limit.

import { show } from "../charts/dom.js";
import { DASHED, area, degradedRug, dots, fanMarks, line, mark, pluck, upright } from "../charts/figures.js";
import { dateTime, decimals, price, sentences } from "../charts/format.js";
import { measureOf, watchedSides } from "./model.js";
import { alertCause } from "./rules.js";

const MINUTE = 60_000;
const LEAST_SPAN = 10 * MINUTE;
const Z_95 = 1.96;

export function dayFigure(model) {
  const { history, view, zone } = model;
  const series = view.measure && history.length ? model.series : null;
  const hasNoBand = series?.points?.every(({ error }) => error == null);
  const note = series?.error ?? (hasNoBand && "to see its 95% band, add this measure to the setting pipeline.measures");
  show("day-notes", note ? sentences([note]) : "").classList.toggle("warn", Boolean(series?.error));
  if (!history.length || (view.measure && !series?.points?.length)) return null;
  const [first, last] = [history[0], history.at(-1)].map(({ as_of }) => Date.parse(as_of));
  const margin = Math.max(LEAST_SPAN - (last - first), 0) / 2;
  const range = [dateTime(first - margin, zone), dateTime(last + margin, zone)];
  const { marks, y } = series ? ofMeasure(model, series.points, range) : ofPercentiles(model, range);
  const degraded = history.filter(({ status }) => status !== "ok");
  marks.push(degradedRug(pluck(degraded, "time")));
  if (view.at) marks.push(upright("", within(dateTime(view.at, zone), range), "earlier", { width: 1.6 }));
  return { marks, x: { isTime: true, range }, y };
}

const within = (time, [first, last]) => (time < first ? first : time > last ? last : time);

// Puts a null wherever the next point is long in coming, so that no line is drawn where there were no quotes.
function withGaps(points) {
  const steps = points.slice(1).map((point, index) => Date.parse(point.as_of) - Date.parse(points[index].as_of));
  const usual = steps.toSorted((a, b) => a - b)[Math.floor(steps.length / 2)];
  // Kept densities thin out with age, so a step is also compared with the one before it.
  const isGap = (index) => steps[index] > 5 * Math.max(usual, steps[index - 1] ?? steps[index + 1] ?? 0, MINUTE);
  return points.flatMap((point, index) => (isGap(index) ? [point, { time: point.time }] : [point]));
}

function ofPercentiles(model, range) {
  const points = withGaps(model.history);
  const times = pluck(points, "time");
  const levels = points.map((point) => point.underlying ?? point.forward);
  const name = points.at(-1).underlying == null ? "Forward" : "Index";
  const marks = [
    ...fanMarks(times, pluck(points, "percentiles")),
    ...corridors(model, range),
    line(name, times, levels, "text"),
    dots("", times.slice(-1), levels.slice(-1), "text", 6),
    ...alertMarks(model, range, ({ level }) => level),
    ...settlementMarks(model, range[1]),
  ];
  return { marks, y: { digits: decimals(levels.at(-1)) } };
}

function ofMeasure(model, series, range) {
  const { view, zone } = model;
  const unit = model.unitOf(view.measure);
  const scale = unit === "price" || unit === "ratio" ? 1 : 100;
  const points = withGaps(series.map((point) => ({ ...point, time: point.time ?? dateTime(point.as_of, zone) })));
  const times = pluck(points, "time");
  const scaled = (value) => (value == null ? null : scale * value);
  const edge = (sign) =>
    points.map(({ value, error }) => {
      if (value == null || error == null) return null;
      const end = value + sign * Z_95 * error;
      return scaled(unit === "probability" ? Math.min(Math.max(end, 0), 1) : end);
    });
  const values = pluck(points, "value").map(scaled);
  const isWatched = model.watchedMeasure === view.measure;
  const rule = isWatched ? model.ruleStatus?.settings : null;
  const hasBand = points.length > 1 && points.some(({ error }) => error != null);
  // With one point the limit would be a dot, so it is drawn across the chart.
  const across = (limit) => (points.length > 1 ? [times, limit] : [range, [...limit, ...limit]]);
  const marks = [
    ...(hasBand ? [area("95% band", times, edge(-1), edge(1), "live", 0.2)] : []),
    line(view.measure, times, values, "live", { width: 1.6 }),
    ...limits(rule ?? {}, points).map((limit) => line("Limit", ...across(limit.map(scaled)), "corridor", DASHED)),
    ...(isWatched ? alertMarks(model, range, (alert) => scaled(alert.value ?? alert.probability)) : []),
  ];
  const digits = { price: decimals(model.history.at(-1).forward), ratio: 3 }[unit] ?? 2;
  return { marks, y: { digits, suffix: scale === 1 ? "" : "%" } };
}

// A rule's limits at each point. One on a rise or a fall follows the window's extreme among the points of the chart.
function limits({ over, under, exceeds, rises, falls, within_minutes }, points) {
  const instants = pluck(points, "as_of").map(Date.parse);
  const moving = (change, sign) =>
    points.map(({ value }, index) => {
      if (value == null) return null;
      let from = value;
      for (let back = index; instants[index] - instants[back] <= within_minutes * MINUTE; back--) {
        if (sign * points[back].value < sign * from) from = points[back].value;
      }
      return (
        from + sign * (String(change).endsWith("%") ? (Math.abs(from) * parseFloat(change)) / 100 : Number(change))
      );
    });
  const fixed = [...new Set([over, under, exceeds])].filter((limit) => limit != null);
  return [
    ...fixed.map((limit) => points.map(() => limit)),
    ...(rises == null ? [] : [moving(rises, 1)]),
    ...(falls == null ? [] : [moving(falls, -1)]),
  ];
}

// The settlement stands at the edge, with its own date, however much later it came: the axis is for the quotes.
function settlementMarks({ status: { settlement, as_of }, zone }, edge) {
  if (!settlement) return [];
  const text = `Settled ${dateTime(as_of, zone).slice(0, 10)} at ${price(settlement)}`;
  const place = { x: [edge], y: [settlement], text, isUndated: true };
  return [
    mark("dots", "text", { label: "Settlement", ...place, size: 11, symbol: "diamond" }),
    mark("label", "text", place),
  ];
}

// Each corridor runs from its anchor until it ends, or until the next one.
function corridors({ ruleCorridors, watchedMeasure, bounds, zone }, range) {
  // A level that is a move from the forward moves with it, so only a fixed level is drawn.
  if (watchedMeasure) {
    return watchedMeasure.includes("%")
      ? []
      : bounds.map((each) => line("Watched level", range, [each, each], "corridor", DASHED));
  }
  const clock = (instant) => (instant ? within(dateTime(instant, zone), range) : range[1]);
  const spans = ruleCorridors.map((corridor, index) => {
    const [end] = [corridor.ends_at, ruleCorridors[index + 1]?.as_of].map(clock).sort();
    return { corridor, start: clock(corridor.as_of), end };
  });
  return ["lower", "upper"].map((side) => {
    const shown = spans.filter(({ corridor, end }) => end > range[0] && watchedSides(corridor).includes(side));
    const x = shown.flatMap(({ start, end }) => [start, end, end]);
    const y = shown.flatMap(({ corridor }) => [corridor[side], corridor[side], null]);
    return line("Corridor", x, y, "corridor", { ...DASHED, label: `Corridor, ${side}` });
  });
}

// A click on a dot opens its alert. An alert that came after the newest density is marked at the edge.
function alertMarks(model, range, heightOf) {
  const timed = model.ruleAlerts.map((alert) => ({ ...alert, time: dateTime(alert.as_of, model.zone) }));
  const isOnLevels = !model.view.measure;
  const drawn = timed.filter((alert) => alert.time >= range[0] && (isOnLevels || measureOf(alert)));
  return Object.entries({ Breach: "bad", Reentry: "good" }).map(([name, tone]) => {
    const alerts = drawn.filter(({ event }) => event === name.toLowerCase());
    const times = alerts.map(({ time }) => within(time, range));
    const text = alerts.map((alert) => `${name} at ${model.time(alert.as_of)}: ${alertCause(alert, model)}`);
    return dots(name, times, alerts.map(heightOf), tone, 10, { text, link: pluck(alerts, "as_of"), isUndated: true });
  });
}
