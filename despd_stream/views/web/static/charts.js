// The charts of one density, and of the PITs.

import { slice } from "./curve.js";
import { show } from "./dom.js";
import { drawDay, drawTermStructure } from "./fan.js";
import { decimals, maturityName } from "./format.js";
import { DASHED, area, chartIn, line, spreads, upright } from "./plot.js";

// A curve is shown as far as it stays above this share of its peak.
const VISIBLE_SHARE = 0.008;
const KOLMOGOROV_95 = 1.358;

export const densityChart = chartIn("density", "Density of the settlement");
const smileChart = chartIn("smile", "Implied volatility by strike");
const pitChart = chartIn("pits", "Distribution of the final PITs");

export function drawCharts(model) {
  const subject = model.selection && maturityName(model.selection);
  drawDensity(model, subject);
  drawDay(model, subject);
  drawSmile(model, subject);
  drawTermStructure(model);
  drawPits(model);
}

function drawDensity({ density, earlier, anchor, bounds, level, question, zoom }, subject) {
  if (!density) return densityChart.show(subject);
  const { x, pdf, band } = density;
  const under = (curve, tone, fill) =>
    area(
      curve.x,
      curve.x.map(() => 0),
      curve.pdf,
      tone,
      fill,
    );
  const marks = [
    anchor && under(anchor, "anchored", 0.12),
    anchor && line("Anchored", anchor.x, anchor.pdf, "anchored"),
    question && under(slice(density, question), "live", 0.3),
    band && area(x, band.lower, band.upper, "live", 0.25),
    earlier && line("Earlier", earlier.density.x, earlier.density.pdf, "earlier", { width: 2 }),
    line("Live", x, pdf, "live", { width: 2 }),
    ...bounds.map((bound) => upright(bound, "corridor", DASHED)),
    upright(level, "text"),
  ];
  const curves = [density, anchor, earlier?.density].filter(Boolean);
  const range = zoom ?? steadyRange([level, ...(anchor ? bounds : []), ...curves.flatMap(visibleLevels)]);
  const peak = Math.max(0, ...curves.flatMap((curve) => slice(curve, { above: range[0], below: range[1] }).pdf));
  densityChart.show(subject, {
    marks: marks.filter(Boolean),
    x: { range },
    y: { range: [0, steadyRange([0, 1.1 * peak])[1]] },
  });
}

function visibleLevels({ x, pdf }) {
  const floor = VISIBLE_SHARE * Math.max(...pdf);
  return x.filter((_, index) => [-1, 0, 1].some((step) => pdf[index + step] >= floor));
}

// Rounded outwards, so that the axis stands still while the curve moves.
function steadyRange(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const step = 2 ** Math.floor(Math.log2((high - low || 1) / 8));
  return [Math.floor(low / step) * step, Math.ceil(high / step) * step];
}

// Quotes come with only some densities, so they are drawn with the fit of their own time.
function drawSmile(model, subject) {
  const { smile, earlier, density } = model;
  const quoted = earlier?.smile.quoted_strike.length ? earlier.smile : model.quoted;
  show("quotes-legend", quoted ? `Bid to ask, ${model.time(quoted.as_of)}` : "").hidden = !quoted;
  if (!smile) return smileChart.show(subject);
  const curve = (name, { strike, fitted }, tone, width) => line(name, strike, fitted, tone, { width });
  const marks = [
    ...(quoted ? spreads(quoted, "quiet") : []),
    quoted && curve("Fit to those quotes", quoted, "anchored", 1),
    earlier && curve("Earlier", earlier.smile, "earlier", 1.6),
    curve("Live", smile, "live", 1.6),
    upright(density.forward, "text", { width: 0.8 }),
  ];
  const curves = [smile, quoted, earlier?.smile].filter(Boolean);
  const range = steadyRange(curves.flatMap(({ strike }) => strike));
  const fitted = curves.flatMap((each) => each.fitted).filter(Number.isFinite);
  const [low, high] = [Math.min(...fitted), Math.max(...fitted)];
  const margin = Math.max(0.08 * (high - low), 0.03 * high);
  smileChart.show(subject, {
    marks: marks.filter(Boolean),
    x: { digits: decimals(density.forward), range },
    y: { suffix: "%", digits: 2, range: steadyRange([Math.max(low - margin, 0), high + margin]) },
  });
}

// The distribution of the final PITs. Calibrated forecasts follow the diagonal, inside Kolmogorov's 95% band.
function drawPits({ pitsByRule, rule }) {
  const pits = pitsByRule[rule] ?? [];
  const sorted = pits.toSorted((a, b) => a - b);
  const steps = sorted.flatMap((z) => [z, z]);
  const shares = steps.map((_, index) => Math.ceil(index / 2) / sorted.length);
  const root = Math.sqrt(sorted.length);
  // Stephens' correction makes the asymptotic band hold for small samples.
  const reach = KOLMOGOROV_95 / (root + 0.12 + 0.11 / root);
  const observed = [
    area([0, 1], [-reach, 1 - reach], [reach, 1 + reach], "anchored", 0.15),
    line("Share of PITs", [0, ...steps, 1], [0, ...shares, 1], "live", { width: 2 }),
  ];
  const axis = { range: [-0.02, 1.02], digits: 3 };
  const diagonal = line("", [0, 1], [0, 1], "anchored", DASHED);
  pitChart.show(rule, { marks: [diagonal, ...(pits.length ? observed : [])], x: axis, y: axis });
}
