// The figures that both pages draw: a density, a smile, fans of percentiles, and the priced moves.

import { clockText, dayAndMonth, toNumber } from "./axis.js";
import { slice } from "./curve.js";
import { decimals, number, timeLeft } from "./format.js";

export const DAY_MS = 86_400_000;
export const DASHED = { isDashed: true, width: 1.2 };
// A density is shown as far as it stays above this share of its peak.
const VISIBLE_SHARE = 0.008;
// A smile with more quotes than this draws them pale, so that the fit shows through.
const MANY_QUOTES = 60;

export const pluck = (items, name) => items.map((item) => item[name]);

// A `tone` names one of the colours in chart.css.
export const mark = (kind, tone, rest) => ({ kind, colour: `var(--${tone})`, ...rest });
export const line = (name, x, y, tone, style = {}) => mark("line", tone, { name, x, y, ...style });
export const dots = (name, x, y, tone, size, style = {}) => mark("dots", tone, { name, x, y, size, ...style });
export const upright = (name, x, tone, style = {}) =>
  mark("upright", tone, { name, x: [x].flat(), width: 1.2, ...style });
export const degradedRug = (x) => mark("rug", "corridor", { name: "Degraded", x });

// Shades the space between two lines. Each run of points between gaps is shaded by itself.
export function area(name, x, lower, upper, tone, fill) {
  const runs = [[]];
  x.forEach((_, index) => (lower[index] == null || upper[index] == null ? runs.push([]) : runs.at(-1).push(index)));
  const outline = (forth, back) =>
    runs.flatMap((run) => [...run.map((index) => forth[index]), ...run.map((index) => back[index]).reverse(), null]);
  return line(name, outline(x, x), outline(lower, upper), tone, { width: 0, fill, isMute: true });
}

// Gives a range that holds the values. It is rounded outwards, so that an axis stands still while a curve moves.
export function steadyRange(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const step = 2 ** Math.floor(Math.log2((high - low || 1) / 8));
  return [Math.floor(low / step) * step, Math.ceil(high / step) * step];
}

export function visibleLevels({ x, pdf }) {
  const floor = VISIBLE_SHARE * Math.max(...pdf);
  return x.filter((_, index) => [-1, 0, 1].some((step) => pdf[index + step] >= floor));
}

// Draws a `density` and perhaps an `other`, each with a `name` and a `tone`, and a `level` with a `name` and a `value`.
// It may also have a rule's `anchor` and `bounds`, and a `question`, which is a range of levels to shade.
export function densityFigure({ density, other, level, anchor, bounds = { values: [] }, question }) {
  const { x, pdf, band, name, tone } = density;
  const under = (curve, colour, fill) => area("", curve.x, Array(curve.x.length).fill(0), curve.pdf, colour, fill);
  const marks = [
    anchor && under(anchor, "anchored", 0.12),
    anchor && line("Anchored", anchor.x, anchor.pdf, "anchored"),
    question && under(slice(density, question), tone, 0.3),
    line(name, x, pdf, tone, { width: 2 }),
    band && area("95% band", x, band.lower, band.upper, tone, 0.25),
    other && line(other.name, other.x, other.pdf, other.tone, { width: 1, isUnscaled: true }),
    upright(bounds.name, bounds.values, "corridor", DASHED),
    upright(level.name, level.value, "text"),
  ];
  const curves = [density, anchor].filter(Boolean);
  const shown = [level.value, ...(bounds.name === "Corridor" ? bounds.values : []), ...curves.flatMap(visibleLevels)];
  const peak = Math.max(...curves.flatMap((curve) => curve.pdf));
  // The other curve may be a spike just before its settlement, which must not flatten the one that is asked for.
  const top = Math.min(Math.max(peak, ...(other?.pdf ?? [])), 2 * peak);
  return {
    marks: marks.filter(Boolean),
    x: { range: steadyRange([...shown, ...(other ? [other.forward] : [])]), digits: decimals(density.forward) },
    y: { range: [0, steadyRange([0, 1.1 * top])[1]], fromZero: true },
  };
}

// Draws `curves`, each a smile with a `name` and a `tone`, over the bids and asks of the smile `quoted`.
export function smileFigure(curves, quoted, forward) {
  const marks = [
    ...(quoted ? quoteMarks(quoted) : []),
    ...curves.map(({ name, strike, fitted, tone, width = 1.8 }) =>
      line(name, strike, fitted, tone, { width, isCurve: true }),
    ),
    upright("", forward, "text", { width: 0.8 }),
  ];
  const fitted = curves.flatMap((curve) => curve.fitted).filter(Number.isFinite);
  const [low, high] = fitted.length ? [Math.min(...fitted), Math.max(...fitted)] : [0, 1];
  const margin = Math.max(0.08 * (high - low), 0.03 * high);
  return {
    marks,
    x: { digits: decimals(forward), range: steadyRange(curves.flatMap(({ strike }) => strike)) },
    y: { suffix: "%", digits: 2, range: steadyRange([Math.max(low - margin, 0), high + margin]) },
  };
}

function quoteMarks({ name, quoted_strike: x, bid, ask }) {
  const style = x.length > MANY_QUOTES ? { width: 5, opacity: 0.25 } : { width: 3, opacity: 0.7 };
  // A bid of nothing has no volatility, so such a quote is only an arrow that points down from its ask.
  const low = bid.map((each, index) => each ?? ask[index] ?? 0);
  const unbid = ask.map((each, index) => (bid[index] == null ? each : null));
  return [
    mark("strokes", "quiet", { name, label: "Ask", x, y: ask, low, ...style }),
    dots("", x, unbid, "anchored", 7, { symbol: "down", isUnscaled: true }),
    dots("", x, bid, "quiet", 0, { label: "Bid", isUnscaled: true }),
  ];
}

// Draws percentiles as bands, which pair off from the outside in. `rows` has a null at each gap.
export function fanMarks(x, rows, text) {
  const keys = Object.keys(rows.findLast(Boolean)).sort((a, b) => a - b);
  const series = (key) => rows.map((row) => row?.[key] ?? null);
  const label = (key) => ({ label: `${Number(key)}%`, text });
  if (x.length === 1) return keys.map((key) => dots("", x, series(key), "live", 7, label(key)));
  const bands = keys.slice(0, Math.floor(keys.length / 2)).map((key, index) => {
    const name = index ? "" : `${Number(key)}–${Number(keys.at(-1))}%`;
    return area(name, x, series(key), series(keys.at(-1 - index)), "live", 0.1 + 0.04 * index);
  });
  const edge = (key) => line("", x, series(key), "live", { width: key === "50" ? 1 : 0, ...label(key) });
  return [...bands, ...keys.map(edge)];
}

// Draws the percentiles of an underlying's expiries against their dates. Each point has `days`, `percentiles`, `status`
// and `name`, and the soonest comes first. Days count from `now`, a time on the venue's clock. `chosen` is marked.
//
// The axis is the square root of time, which gives the many near expiries room and nearly straightens the fan.
// It ends after about a year, or beyond the chosen point, since the fan of five years would squeeze that of next month.
export function termFigure(every, now, chosen) {
  const last = every.find(({ days }) => days >= Math.max(365, 1.5 * (chosen?.days ?? 0))) ?? every.at(-1);
  const points = every.slice(0, every.indexOf(last) + 1);
  const place = ({ days }) => Math.sqrt(days);
  const timeAt = (x) => toNumber(now) + x * x * DAY_MS;
  const doubtful = points.filter(({ status }) => status !== "ok");
  const sound = doubtful.length < points.length ? points.filter(({ status }) => status === "ok") : points;
  const x = sound.map(place);
  const text = sound.map(({ name, days }) => `${name}, in ${timeLeft(days)}`);
  const marks = [
    ...fanMarks(x, pluck(sound, "percentiles"), text),
    degradedRug(doubtful.map(place)),
    ...(chosen ? [upright(chosen.name, place(chosen), "text", { width: 0.8 })] : []),
  ];
  const [nearest, furthest] = [Math.min(...x, place(chosen ?? last)), Math.max(...points.map(place))];
  // A few expiries that lie close together would be a sliver on an axis from zero.
  const margin = 0.15 * (furthest - nearest) || 0.1;
  const range = nearest > furthest / 2 ? [Math.max(nearest - margin, 0), furthest + margin] : [0, 1.04 * furthest];
  const ticks = points.map(place).map((each) => [each, dateLabel(timeAt(each), now)]);
  const format = (each) => `${dayAndMonth(timeAt(each))}\n${clockText(timeAt(each)).slice(11, 16)}`;
  const digits = decimals(Math.max(...Object.values(sound[0].percentiles)));
  return {
    marks,
    x: { range, ticks, hasTwoRows: true, format: points.length > 1 ? format : undefined },
    y: { digits },
  };
}

// Draws the move of each span between expiries, scaled to one day, against an ordinary day's. Spans stand side by side
// at equal widths, since the days of next week matter as much as the quarters of next year.
export function movesFigure(moves) {
  const priced = moves.map(({ move, days }) => (100 * move) / Math.sqrt(days));
  const ordinary = moves.map(({ ratio }, index) => (ratio > 0 ? priced[index] / ratio : null));
  const x = moves.map((_, index) => index);
  const across = (...offsets) => x.flatMap((each) => offsets.map((offset) => each + offset));
  const bars = priced.flatMap((height) => [0, height, height, 0, null]);
  const text = moves.map(
    ({ start, end, move, ratio }) =>
      `${start} to ${end}: ${number(100 * move)}% in all,\n${number(ratio)} times as much as on ordinary days`,
  );
  const steps = ordinary.flatMap((height) => [height, height]);
  const marks = [
    line("Priced move", across(-0.38, -0.38, 0.38, 0.38, 0), bars, "live", { width: 0, fill: 0.55, isMute: true }),
    dots("", x, priced, "live", 0, { label: "Move a day", text, link: pluck(moves, "end") }),
    line("An ordinary day", across(-0.5, 0.5), steps, "text", { ...DASHED, isMute: true }),
  ];
  const ticks = moves.map(({ end }, index) => [index, dateLabel(toNumber(`${end} 00:00:00`), moves[0].start)]);
  return {
    marks,
    x: { range: [-0.6, Math.max(moves.length, 4) - 0.4], ticks, hasTwoRows: true },
    y: { suffix: "%", digits: 2, fromZero: true },
  };
}

// A day and month, with the year below it unless that is the year of `today`.
function dateLabel(time, today) {
  const year = clockText(time).slice(0, 4);
  return dayAndMonth(time) + (today.startsWith(year) ? "" : `\n${year}`);
}
