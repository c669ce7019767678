// Charts and marks in the page's colours.

import { Chart } from "./chart/chart.js";

export const DASHED = { isDashed: true, width: 1.2 };

export const pluck = (items, name) => items.map((item) => item[name]);
export const chartIn = (id, name) => new Chart(document.getElementById(id), name);

export const mark = (kind, tone, rest) => ({ kind, colour: `var(--${tone})`, ...rest });
export const line = (name, x, y, tone, style = {}) => mark("line", tone, { name, x, y, ...style });
export const dots = (name, x, y, tone, size) => mark("dots", tone, { name, x, y, size });
export const upright = (x, tone, style = {}) => mark("upright", tone, { x: [x], width: 1.2, ...style });
export const rug = (x, tone) => mark("rug", tone, { x });

// Upright strokes from bid to ask, with ends that show even where the two all but meet.
export function spreads({ quoted_strike: x, bid, ask }, tone) {
  const y = x.flatMap((_, index) => [bid[index] ?? 0, ask[index], null]);
  const ends = (name, values) => mark("dots", tone, { name, x, y: values, size: 3, symbol: "dash", isHollow: true });
  return [
    line(
      "",
      x.flatMap((each) => [each, each, null]),
      y,
      tone,
      { width: 1 },
    ),
    ends("Bid", bid),
    ends("Ask", ask),
  ];
}

export function area(x, lower, upper, tone, fill) {
  return line("", [...x, ...x.toReversed()], [...lower, ...upper.toReversed()], tone, { width: 0, fill });
}
