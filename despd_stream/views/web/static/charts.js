// The page's charts: which figure each shows, and what a click or a zoom in it does to the view.

import { Chart } from "../charts/chart.js";
import { show } from "../charts/dom.js";
import { DASHED, DAY_MS, area, densityFigure, line, movesFigure, smileFigure, termFigure } from "../charts/figures.js";
import { dateTime, maturityName, sentences } from "../charts/format.js";
import { CHARTS, addressOf } from "./address.js";
import { dayFigure } from "./day.js";
import { isSameMaturity } from "./model.js";

const KOLMOGOROV_95 = 1.358;
// With no current density, the fan is drawn from those that came within this time of the last.
const LAST_MS = 300_000;
const NAMES = {
  density: "Density",
  day: "Through the day",
  smile: "Implied volatility by strike",
  term: "Percentiles by date",
  moves: "The move priced for each day",
  pits: "Distribution of the final PITs",
};

export class Charts {
  #model;
  #change;

  constructor(model, change) {
    [this.#model, this.#change] = [model, change];
    for (const id of CHARTS) {
      const [frame, legend] = [id, `${id}-legend`].map((each) => document.getElementById(each));
      // On the density, the pointer reads chances instead: see probe.js.
      this[id] = new Chart(frame, legend, NAMES[id], id !== "density");
      this[id].onZoom = (range) => change({ [`zoom-${id}`]: range?.map((end) => +end.toPrecision(13)).join(",") });
    }
    this.day.onClick = (point) => this.#openMoment(point);
    this.term.onClick = ({ clicked }) => this.#openDate(clicked);
    this.moves.onClick = ({ link }) => link && change({ horizon: link, "zoom-density": null }, true);
  }

  #openMoment({ x, link }) {
    const { keptTimes, zone, view } = this.#model;
    const at = link ?? keptTimes.findLast((time) => dateTime(time, zone) <= x) ?? keptTimes[0];
    this.#change({ at, rule: link ? this.#model.rule : view.rule }, true);
  }

  #openDate(x) {
    const { clock, zone, underlying, view } = this.#model;
    const horizon = dateTime(clock + x * x * DAY_MS, zone).slice(0, 10);
    location.hash = addressOf({ underlying, horizon, above: view.above, below: view.below });
  }

  // `question` is the range of levels whose chance is shown.
  show(question) {
    const model = this.#model;
    const figures = {
      density: model.density && density(model, question),
      day: dayFigure(model),
      smile: model.density?.smile && smile(model),
      term: term(model),
      moves: model.surface?.moves?.length && movesFigure(model.surface.moves),
      pits: pits(model),
    };
    document.getElementById("pits").hidden = !figures.pits;
    for (const id of CHARTS) {
      const [low, high] = model.view[`zoom-${id}`]?.split(",").map(Number) ?? [];
      this[id].show(figures[id] || undefined, low < high && Number.isFinite(high - low) ? [low, high] : null);
    }
  }
}

// Names a density in a legend: by its time, unless it is the newest of a stream that goes on.
function nameOf(density, model) {
  if (model.view.underlying) return "Density";
  const isLive = density === model.live && !model.isFinished && ["ok", "degraded"].includes(model.status.state);
  return isLive ? "Live" : model.time(density.as_of);
}

function density(model, question) {
  const { density, later, anchor, bounds, corridor, level, view } = model;
  return densityFigure({
    density: { ...density, name: nameOf(density, model), tone: view.at ? "earlier" : "live" },
    other: later && { ...later, name: nameOf(later, model), tone: "live" },
    anchor,
    bounds: { name: corridor ? "Corridor" : "Watched level", values: bounds },
    level,
    question,
  });
}

// Quotes come with only some densities, so they are drawn with the fit of their own time.
function smile(model) {
  const { density, later, view } = model;
  const quoted = view.at ? model.moment.quoted : model.quoted;
  const curve = (each, tone, width) => ({ ...each.smile, name: nameOf(each, model), tone, width });
  const time = quoted && model.time(quoted.as_of);
  const curves = [
    quoted && quoted.as_of !== density.as_of && { ...quoted, name: `Fit, ${time}`, tone: "anchored", width: 1 },
    later && curve(later, "live", 1),
    curve(density, view.at ? "earlier" : "live", 1.8),
  ];
  const quotes = quoted && { ...quoted, name: `Quotes, ${time}` };
  return smileFigure(curves.filter(Boolean), quotes, density.forward);
}

function term(model) {
  const { view, figures, underlying, surface, density, clock, zone } = model;
  const fitted = model.ownMaturities.filter(({ latest }) => latest);
  const current = fitted.filter(({ state }) => state === "ok" || state === "degraded");
  // When the feed has stopped or all has settled, the last picture stays, dimmed.
  const newest = Math.max(...fitted.map(({ latest }) => Date.parse(latest.as_of)));
  const shown = current.length ? current : fitted.filter(({ latest }) => newest - Date.parse(latest.as_of) < LAST_MS);
  document.getElementById("term").classList.toggle("dimmed", !current.length && !model.isFinished);
  const structure = surface ?? figures.find((each) => each.type === "term_structure" && each.underlying === underlying);
  const notes = [...(shown.length === 1 ? ["only one maturity has a density"] : []), ...(structure?.warnings ?? [])];
  show("term-notes", sentences(notes));
  if (!shown.length) return null;

  const from = current.length ? clock : newest;
  const points = shown.map((item) => {
    const days = Math.max(item.days + (Date.parse(item.as_of) - from) / DAY_MS, 0);
    return { ...item.latest, name: maturityName(item), days, isChosen: isSameMaturity(item, view) };
  });
  const ofHorizon = view.underlying && density && { ...density, name: "Chosen date", days: 365 * density.years };
  // Before the first expiry there would be no fan at the chosen date.
  if (ofHorizon && ofHorizon.days < points[0].days) points.unshift(ofHorizon);
  return termFigure(points, dateTime(from, zone), ofHorizon || points.find(({ isChosen }) => isChosen));
}

// The distribution of the final PITs. Calibrated forecasts follow the diagonal, inside Kolmogorov's 95% band.
function pits({ pitsByRule, calibration }) {
  const sorted = (pitsByRule[calibration?.rule] ?? []).toSorted((a, b) => a - b);
  if (!sorted.length) return null;
  const steps = sorted.flatMap((z) => [z, z]);
  const shares = steps.map((_, index) => Math.ceil(index / 2) / sorted.length);
  // Forecasts that overlap add no evidence. Stephens' correction makes the asymptotic band hold for small samples.
  const root = Math.sqrt(calibration.independent || sorted.length);
  const reach = KOLMOGOROV_95 / (root + 0.12 + 0.11 / root);
  const marks = [
    line("", [0, 1], [0, 1], "anchored", DASHED),
    area("95% band", [0, 1], [-reach, 1 - reach], [reach, 1 + reach], "anchored", 0.15),
    line("Share of PITs", [0, ...steps, 1], [0, ...shares, 1], "live", { width: 2 }),
  ];
  const axis = { range: [-0.02, 1.02], digits: 3 };
  return { marks, x: axis, y: axis };
}
