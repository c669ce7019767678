// What the page knows, built up from frames.

import { dateTime, timeOn } from "./format.js";

const HISTORY_LENGTH = 1000;
const isSame = (a, b) => a.root === b.root && a.expiry === b.expiry;

// The ends of a corridor that raise alerts.
export const watchedSides = ({ sides = "both" }) => (sides === "both" ? ["lower", "upper"] : [sides]);

export class Model {
  label = "";
  feed = "";
  maturities = [];
  zones = {};
  alerts = [];
  figures = [];
  pitsByRule = {};
  review = { rules: [], refused: null };
  chosenRule = "session";
  // The levels that the user asked about.
  asked = null;

  constructor() {
    this.select(null);
  }

  select(selection) {
    Object.assign(this, { selection, density: null, smile: null, quoted: null, earlier: null, zoom: null });
    Object.assign(this, { anchors: [], corridors: [], finalPits: [], history: [], keptTimes: [] });
  }

  apply({ history, ...replaced }) {
    Object.assign(this, replaced);
    this.anchors = this.anchors.filter((anchor) => !anchor.withdrawn);
    if (history?.length) {
      const added = history.map((point) => ({ ...point, time: dateTime(point.as_of, this.zone) }));
      // A frame's points start with the last one sent or its replacement, or further back after a reconnection.
      const kept = this.history.slice(0, -1).filter((point) => point.time < added[0].time);
      this.history = [...kept, ...added].slice(-HISTORY_LENGTH);
    }
  }

  // The service forgets a maturity as soon as it settles, and then only its final PITs tell of it.
  get status() {
    const [pit] = this.finalPits;
    const unlisted = pit ? { state: "settled", settlement: pit.level, as_of: pit.as_of } : { state: "absent" };
    return this.maturities.find((maturity) => this.isSelected(maturity)) ?? unlisted;
  }

  get underlying() {
    return this.status.underlying ?? this.maturities[0]?.underlying;
  }

  isSelected(item) {
    return this.selection !== null && isSame(item, this.selection);
  }

  get zone() {
    return this.zones[this.selection?.root] ?? this.maturities[0]?.zone ?? "UTC";
  }

  // The newest event time of all quotes. A settlement may lie weeks after them.
  get clock() {
    const times = this.maturities.map(
      ({ as_of, latest, state }) => (state.endsWith("settled") && latest?.as_of) || as_of,
    );
    return Math.max(0, ...times.map(Date.parse));
  }

  time(instant, zone = this.zone) {
    return timeOn(instant, this.clock, zone);
  }

  get earlierTimes() {
    return this.keptTimes.filter((time) => Date.parse(time) < Date.parse(this.density?.as_of));
  }

  get #probabilityRules() {
    const admits = (list, value) => !list.length || list.includes(value);
    const { root, expiry } = this.selection ?? {};
    return this.review.rules
      .map(({ settings }) => settings)
      .filter((rule) => rule.when === "probability" && admits(rule.roots, root) && admits(rule.expiries, expiry));
  }

  get rules() {
    const calibrations = this.figures.filter((figure) => figure.type === "calibration");
    const names = [...this.anchors, ...calibrations].map((result) => result.rule);
    return [...new Set([...names, ...this.#probabilityRules.map((rule) => rule.name)])].sort();
  }

  get rule() {
    return this.rules.includes(this.chosenRule) ? this.chosenRule : (this.anchors[0]?.rule ?? this.rules[0]);
  }

  get probabilityRule() {
    return this.#probabilityRules.find((rule) => rule.name === this.rule);
  }

  get anchor() {
    return this.anchors.find((anchor) => anchor.rule === this.rule);
  }

  // The levels at which the rule is watching now.
  get bounds() {
    const { anchor, probabilityRule: rule } = this;
    if (rule) return [rule.above, rule.below].filter((level) => level != null);
    return anchor ? watchedSides(anchor).map((side) => anchor[side]) : [];
  }

  // Oldest first, each as it was last edited. A Redis written by release 0.1.0 holds only the anchors.
  get ruleCorridors() {
    const all = [...this.corridors, ...this.anchors.map((anchor) => ({ revision: 0, ...anchor }))];
    const own = all.filter(({ rule }) => rule === this.rule);
    const inOrder = own.toSorted((a, b) => Date.parse(a.as_of) - Date.parse(b.as_of) || a.revision - b.revision);
    return [...new Map(inOrder.map((each) => [Date.parse(each.as_of), each])).values()].filter(
      (each) => !each.withdrawn,
    );
  }

  // The range whose chance is shown: the user's if it makes sense, else that of the rule.
  get question() {
    if (!this.asked) return this.probabilityRule;
    const { above, below } = this.asked;
    const isSound = [above, below].every((level) => level === null || Number.isFinite(level));
    return isSound && (above ?? -Infinity) < (below ?? Infinity) ? this.asked : null;
  }

  // Newest first, and of the rule's earlier corridors too.
  get ruleAlerts() {
    const { rule } = this;
    return this.alerts.filter((alert) => this.isSelected(alert) && (alert.rule === rule || alert.also?.includes(rule)));
  }

  get isBreached() {
    const { anchor, probabilityRule: rule, ruleAlerts, level } = this;
    if (rule) {
      const isOfRule = ({ above = null, below = null }) => above === rule.above && below === rule.below;
      return ruleAlerts.find(isOfRule)?.event === "breach";
    }
    const alert = ruleAlerts.find((each) => this.#isOfAnchor(each));
    if (alert?.event !== "breach" || !watchedSides(anchor).includes(alert.side)) return false;
    // The corridor may have been edited since.
    return alert.bound === anchor[alert.side] || level < anchor[alert.side] === (alert.side === "lower");
  }

  // The settlement once there is one; before that the index, or the forward where the feed gives no index.
  get level() {
    return this.status.settlement ?? this.density?.underlying ?? this.density?.forward;
  }

  get finalPit() {
    return this.finalPits.find((pit) => pit.rule === this.rule && this.#isOfAnchor(pit));
  }

  #isOfAnchor({ anchor_as_of }) {
    return Date.parse(anchor_as_of) === Date.parse(this.anchor?.as_of);
  }

  get calibration() {
    return this.figures.find((figure) => figure.type === "calibration" && figure.rule === this.rule);
  }

  get termStructure() {
    return this.figures.find((figure) => figure.type === "term_structure" && figure.underlying === this.underlying);
  }
}
