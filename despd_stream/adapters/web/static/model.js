// What the page knows, built up from frames.

import { dateTime } from "./format.js";

const HISTORY_LENGTH = 1000;
const isSame = (a, b) => a.root === b.root && a.expiry === b.expiry;

export class Model {
  maturities = [];
  alerts = [];
  figures = [];
  pits = {};
  selection = null;
  density = null;
  anchors = [];
  history = [];
  chosenRule = "session";

  select(maturity) {
    Object.assign(this, { selection: maturity, density: null, anchors: [], history: [] });
  }

  apply({ history, ...replaced }, isFirst) {
    Object.assign(this, replaced);
    if (history?.length) {
      // A frame's points start with the last one sent before, or its replacement.
      const kept = isFirst ? [] : this.history.slice(0, -1);
      const added = history.map((point) => ({ ...point, time: dateTime(point.as_of) }));
      this.history = [...kept, ...added].slice(-HISTORY_LENGTH);
    }
  }

  // Undefined once the server no longer holds the selected maturity.
  get status() {
    return this.maturities.find((maturity) => this.isSelected(maturity));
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

  // The alerts of the corridor on show, newest first.
  get corridorAlerts() {
    const { anchor } = this;
    if (!anchor) return [];
    const isOfAnchor = (alert) => alert.rule === anchor.rule && Date.parse(alert.anchor_as_of) === Date.parse(anchor.as_of);
    return this.alerts.filter((alert) => this.isSelected(alert) && isOfAnchor(alert));
  }

  // The settlement once there is one; before that the index, or the forward where the feed gives no index.
  get level() {
    return this.status?.settlement ?? this.density?.underlying ?? this.density?.forward;
  }

  get calibration() {
    return this.figures.find((figure) => figure.type === "calibration" && figure.rule === this.rule);
  }

  get termStructure() {
    const underlying = this.status?.underlying;
    return this.figures.find((figure) => figure.type === "term_structure" && figure.underlying === underlying);
  }
}
