// What the page knows, built up from frames.

import { dateTime } from "./format.js";

const HISTORY_LENGTH = 1000;
const isSame = (a, b) => a.root === b.root && a.expiry === b.expiry;

export class Model {
  label = "";
  maturities = [];
  alerts = [];
  figures = [];
  pitsByRule = {};
  selection = null;
  density = null;
  anchors = [];
  finalPits = [];
  history = [];
  chosenRule = "session";

  select(maturity) {
    Object.assign(this, { selection: maturity, density: null, anchors: [], finalPits: [], history: [] });
  }

  apply({ history, ...replaced }) {
    Object.assign(this, replaced);
    if (history?.length) {
      const added = history.map((point) => ({ ...point, time: dateTime(point.as_of) }));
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

  // The newest event time of all maturities.
  get clock() {
    return Math.max(0, ...this.maturities.map((maturity) => Date.parse(maturity.as_of)));
  }

  get rules() {
    const calibrations = this.figures.filter((figure) => figure.type === "calibration");
    return [...new Set([...this.anchors, ...calibrations].map((result) => result.rule))].sort();
  }

  get rule() {
    return this.rules.includes(this.chosenRule) ? this.chosenRule : (this.anchors[0]?.rule ?? this.rules[0]);
  }

  get anchor() {
    return this.anchors.find((anchor) => anchor.rule === this.rule);
  }

  // Newest first, and of the rule's earlier corridors too.
  get ruleAlerts() {
    return this.alerts.filter((alert) => this.isSelected(alert) && alert.rule === this.rule);
  }

  get isBreached() {
    return this.ruleAlerts.find((alert) => this.#isOfAnchor(alert))?.event === "breach";
  }

  // The settlement once there is one; before that the index, or the forward where the feed gives no index.
  get level() {
    return this.status.settlement ?? this.density?.underlying ?? this.density?.forward;
  }

  get finalPit() {
    return this.finalPits.find((pit) => this.#isOfAnchor(pit));
  }

  #isOfAnchor({ rule, anchor_as_of }) {
    const { anchor } = this;
    return rule === anchor?.rule && Date.parse(anchor_as_of) === Date.parse(anchor.as_of);
  }

  get calibration() {
    return this.figures.find((figure) => figure.type === "calibration" && figure.rule === this.rule);
  }

  get termStructure() {
    return this.figures.find((figure) => figure.type === "term_structure" && figure.underlying === this.underlying);
  }
}
