// What the page knows: the server's parts, the view that the user has chosen, and what follows from the two.

import { DAY_MS } from "../charts/figures.js";
import { dateTime, timeOn } from "../charts/format.js";
import { Question } from "./connection.js";

const HISTORY_LENGTH = 1000;
const SURFACE_REFRESH_MS = 2000;
const NO_DETAIL = { live: null, quoted: null, anchors: [], corridors: [], coveringRules: [] };
const NO_PAST = { ownAlerts: [], finalPits: [], keptTimes: [] };
const NO_PARTS = { label: "", feed: null, notice: null, isFinished: false, listed: [], zones: {}, units: {} };
const NO_RULES = { review: { rules: [] }, breaches: [], alerts: [], alertCount: 0, figures: [], pitsByRule: {} };

export const isSameTime = (a, b) => Date.parse(a) === Date.parse(b);
export const isSameMaturity = (a, b) => a.root === b.root && a.expiry === b.expiry;
// The ends of a corridor that raise alerts.
export const watchedSides = ({ sides = "both" }) => (sides === "both" ? ["lower", "upper"] : [sides]);
export const rulesOf = (alert) => [alert.rule, ...(alert.also ?? [])];

// The name of the measure that a rule or an alert is about, if any. Alerts of release 0.2.0 give only the levels.
export function measureOf({ measure, exceeds, above, below } = {}) {
  if (measure || exceeds == null) return measure ?? null;
  if (above != null && below != null) return `between(${above},${below})`;
  return above == null ? `below(${below})` : `above(${above})`;
}

export class Model {
  view = {};
  // The number of streams so far. What was asked of an earlier server is asked again of a new one.
  streams = 0;
  #statuses = new Map();
  #points = new Map();
  #moment;
  #series;
  #surface;

  constructor(onAnswer) {
    [this.#moment, this.#series, this.#surface] = ["moment", "series", "surface"].map(
      (name) => new Question(`dashboard/${name}`, onAnswer),
    );
    this.#reset();
  }

  #reset() {
    Object.assign(this, NO_PARTS, NO_RULES, { maturities: [] });
    this.#statuses.clear();
    this.#resetDetail();
  }

  #resetDetail() {
    Object.assign(this, NO_DETAIL, NO_PAST, { history: [], hasDetail: false });
    this.#points.clear();
  }

  choose(view) {
    if (!isSameMaturity(view, this.view)) this.#resetDetail();
    this.view = view;
  }

  // A stream's first frame replaces everything, so nothing outlives a restart of the server.
  apply(frame, isFirst) {
    if (isFirst) this.#reset();
    for (const [name, part] of Object.entries(frame)) {
      const [kind, key] = name.split(/ (.*)/);
      if (kind === "maturity") this.#statuses.set(key, part);
      else if (kind === "point") this.#points.set(Number(key), { ...part });
      else this[name] = part;
    }
    [this.streams, this.hasDetail] = [this.streams + isFirst, true];
    this.maturities = this.listed.map((key) => this.#statuses.get(key));
    const intervals = [...this.#points.keys()].sort((a, b) => a - b);
    for (const interval of intervals.splice(0, intervals.length - HISTORY_LENGTH)) this.#points.delete(interval);
    this.history = intervals.map((interval) => this.#points.get(interval));
    for (const point of this.history) point.time ??= dateTime(point.as_of, this.zone);
  }

  // Asks the server for whatever the view needs beyond the frames.
  ask() {
    const { root, expiry, underlying, at, measure } = this.view;
    const [maturity, { streams }] = [`${root}:${expiry}`, this];
    // A moment that the densities have not reached yet is asked for again as they come.
    const reached = Date.parse(this.live?.as_of) >= Date.parse(at) || this.live?.as_of;
    this.#moment.ask(maturity, root && at && this.live ? { root, expiry, at } : null, [streams, reached]);
    const needsSeries = root && measure && this.live && !this.historyOf(measure);
    const version = [streams, this.keptTimes.at(-1)];
    this.#series.ask(`${maturity} ${measure}`, needsSeries ? { root, expiry, name: measure } : null, version);
    const turn = this.isFinished || Math.floor(Date.now() / SURFACE_REFRESH_MS);
    const hasSurface = underlying && this.hasDetail && this.maturities.length;
    this.#surface.ask(underlying, hasSurface ? { underlying, horizon: this.horizon } : null, [streams, turn]);
  }

  get status() {
    return this.maturities.find((each) => isSameMaturity(each, this.view)) ?? { state: "absent" };
  }

  get underlying() {
    return this.view.underlying ?? this.status.underlying;
  }

  get ownMaturities() {
    return this.maturities.filter(({ underlying }) => underlying.toUpperCase() === this.underlying?.toUpperCase());
  }

  get zone() {
    return this.zones[this.view.root] ?? (this.ownMaturities[0] ?? this.maturities[0])?.zone ?? "UTC";
  }

  // The newest event time of all quotes. A settlement may lie weeks after them.
  get clock() {
    const quoted = ({ as_of, latest, state }) => (state.endsWith("settled") && latest?.as_of) || as_of;
    return Math.max(0, ...this.maturities.map(quoted).map(Date.parse));
  }

  time(instant, zone = this.zone) {
    return timeOn(instant, this.clock, zone);
  }

  // The user's horizon. By default it is 30 days, or the last expiry if that comes sooner.
  get horizon() {
    const last = this.ownMaturities.findLast(({ latest }) => latest);
    return this.view.horizon ?? (Date.parse(last?.expiry) < this.clock + 31 * DAY_MS ? last.expiry : "30d");
  }

  get surface() {
    return this.#surface.answer;
  }

  get moment() {
    return this.#moment.answer;
  }

  // The density that the page is about: of the chosen horizon, of the chosen moment, or the newest.
  get density() {
    return this.view.underlying ? this.surface?.density : this.view.at ? this.moment?.density : this.live;
  }

  // The newest density, while it is shown beside an earlier one.
  get later() {
    return this.view.at && this.density && !isSameTime(this.live.as_of, this.density.as_of) ? this.live : null;
  }

  // A measure's points from the history, or null if the history does not hold that measure.
  historyOf(name) {
    const value = (point) => point.measures?.[name] ?? (["forward", "sd"].includes(name) ? point[name] : null);
    const points = this.history.map((each) => ({ ...each, value: value(each), error: each.measure_se?.[name] }));
    return points.length && points[0].value != null ? points : null;
  }

  get series() {
    const points = this.historyOf(this.view.measure);
    return points ? { points } : this.#series.answer;
  }

  unitOf(name) {
    const kind = name.trim().toLowerCase().split("(")[0].trim();
    return this.units[kind] ?? this.units.percentile;
  }

  breachesOf(maturity) {
    return this.breaches.filter((alert) => isSameMaturity(alert, maturity));
  }

  get #ownAlerts() {
    const known = new Set(this.ownAlerts.map(({ id }) => id));
    return [...this.ownAlerts, ...this.breachesOf(this.view).filter(({ id }) => !known.has(id))];
  }

  // The names of the rules that can be chosen. A rule that was removed stays while one of its alerts is open.
  get rules() {
    const covering = this.review.rules.filter(({ name }) => this.coveringRules.includes(name));
    const onMeasures = covering.filter(({ measure }) => measure).map(({ name }) => name);
    const held = [...this.anchors, ...this.finalPits, ...this.breachesOf(this.view)].map(({ rule }) => rule);
    const opened = this.#alertAt(this.view.rule) ? [this.view.rule] : [];
    return [...new Set([...held, ...onMeasures, ...opened])].sort();
  }

  // The user's rule. By default it is one that is breached, and "session" before others.
  get rule() {
    const { rules } = this;
    const breached = this.breachesOf(this.view).map(({ rule }) => rule);
    const among = breached.length ? breached : rules;
    return rules.includes(this.view.rule) ? this.view.rule : (among.find((name) => name === "session") ?? among[0]);
  }

  // The chosen rule as the server has it now, with its `description` and `settings`.
  get ruleStatus() {
    const { rule } = this;
    return this.review.rules.find(({ name }) => name === rule);
  }

  get breach() {
    const { rule } = this;
    return this.breachesOf(this.view).find((alert) => alert.rule === rule);
  }

  // The chosen rule's alerts on this maturity, newest first.
  get ruleAlerts() {
    const { rule } = this;
    return this.#ownAlerts.filter((alert) => rulesOf(alert).includes(rule));
  }

  #alertAt(rule) {
    return this.#ownAlerts.find((alert) => rulesOf(alert).includes(rule) && isSameTime(alert.as_of, this.view.at));
  }

  // The alert that the view has opened, if its moment is that of an alert of its rule.
  get alert() {
    return this.#alertAt(this.rule);
  }

  // Every revision of every corridor of the chosen rule, oldest first. A Redis of release 0.1.0 holds only the anchors.
  get #revisions() {
    const { rule } = this;
    const all = [...this.corridors, ...this.anchors.map((anchor) => ({ revision: 0, ...anchor }))];
    const inOrder = (a, b) => Date.parse(a.as_of) - Date.parse(b.as_of) || a.revision - b.revision;
    return all.filter((each) => each.rule === rule).sort(inOrder);
  }

  // The chosen rule's corridors, oldest first, each as it was last edited.
  get ruleCorridors() {
    const edited = new Map(this.#revisions.map((each) => [Date.parse(each.as_of), each]));
    return [...edited.values()].filter(({ withdrawn }) => !withdrawn);
  }

  // The corridor in force: now, or at the chosen moment. That of an alert is as it stood before any later edit.
  get corridor() {
    const { alert, rule, view } = this;
    if (!view.at) return this.anchors.find((anchor) => anchor.rule === rule);
    if (!alert) return this.ruleCorridors.findLast(({ as_of }) => Date.parse(as_of) <= Date.parse(view.at));
    if (measureOf(alert)) return undefined;
    const isOfAlert = (each) => isSameTime(each.as_of, alert.anchor_as_of) && each[alert.side] === alert.bound;
    const fromAlert = { as_of: alert.anchor_as_of, sides: alert.side, [alert.side]: alert.bound };
    return this.#revisions.findLast(isOfAlert) ?? fromAlert;
  }

  // The density that the corridor was taken from. The server keeps only that of each rule's present corridor.
  get anchor() {
    const { rule, corridor } = this;
    return this.anchors.find((anchor) => anchor.rule === rule && isSameTime(anchor.as_of, corridor?.as_of));
  }

  // The measure that the chosen rule watches, if it is no corridor.
  get watchedMeasure() {
    return measureOf(this.alert ?? this.ruleStatus ?? this.breach);
  }

  // The range of levels whose chance the chosen rule watches, if it watches one.
  get watchedRange() {
    const [, kind, levels] = this.watchedMeasure?.toLowerCase().match(/^\s*(below|above|between)\s*\((.*)\)/) ?? [];
    if (!kind || !this.density) return null;
    const moved = (text) => Number((this.density.forward * (1 + parseFloat(text) / 100)).toPrecision(6));
    const [first, second] = levels.split(",").map((text) => (text.includes("%") ? moved(text) : Number(text)));
    return kind === "between" ? { above: first, below: second } : { [kind]: first };
  }

  // The levels at which the chosen rule is watching.
  get bounds() {
    const { corridor, watchedRange } = this;
    return corridor ? watchedSides(corridor).map((side) => corridor[side]) : Object.values(watchedRange ?? {});
  }

  // The level that raised the open alert, or the settlement, or the index, or the forward where the feed has no index.
  get level() {
    const { alert, density, status, view } = this;
    if (view.underlying) return { name: "Forward", value: density.forward };
    const quoted = density.underlying == null ? ["Forward", density.forward] : ["Index", density.underlying];
    const source = { index: "Index", forward: "Forward", settlement: "Settlement" }[alert?.source];
    if (alert && !measureOf(alert)) return { name: source ?? quoted[0], value: alert.level };
    const [name, value] = !view.at && status.settlement != null ? ["Settlement", status.settlement] : quoted;
    return { name, value };
  }

  get finalPit() {
    const { rule, corridor } = this;
    return this.finalPits.find((pit) => pit.rule === rule && isSameTime(pit.anchor_as_of, corridor?.as_of));
  }

  // The backtest of the chosen rule. A maturity with no rule shows the first backtest that there is.
  get calibration() {
    const { rule } = this;
    return this.figures.find((each) => each.type === "calibration" && (each.rule === rule || !rule));
  }
}
