// The controls that change the view: the rule, the moment, the measure and the horizon.

import { element, show } from "../charts/dom.js";
import { dateTime } from "../charts/format.js";
import { isSameTime } from "./model.js";

const OTHER = "Another measure…";
const IDS = ["rules", "scrub", "to-live", "measure", "measure-name", "horizon", "horizon-date"];
const [rules, slider, toLive, measureMenu, measureName, horizon, date] = IDS.map((id) => document.getElementById(id));

// Sets a field, unless the user is typing in it.
export function fill(field, text = "") {
  if (field !== document.activeElement && field.value !== text) field.value = text;
}

export class Controls {
  #model;
  #isNaming = false;

  constructor(model, change) {
    this.#model = model;
    rules.addEventListener("click", ({ target }) => {
      const rule = target.closest("button")?.value;
      if (rule) change({ rule, measure: model.review.rules.find(({ name }) => name === rule)?.measure }, true);
    });
    // The slider has a stop for each density that the server keeps, and its last stop is the newest.
    slider.addEventListener("input", () => change({ at: this.#stops[slider.value] }));
    toLive.addEventListener("click", () => change({ at: null }, true));
    measureMenu.addEventListener("change", () => {
      this.#isNaming = measureMenu.value === OTHER;
      measureName.hidden = !this.#isNaming;
      if (this.#isNaming) measureName.focus();
      else change({ measure: measureMenu.value }, true);
    });
    measureName.addEventListener("change", () => {
      this.#isNaming = false;
      change({ measure: measureName.value.trim() }, true);
    });
    const chooseHorizon = (text) => change({ horizon: text.trim() || null, "zoom-density": null }, true);
    horizon.addEventListener("change", () => chooseHorizon(horizon.value));
    // While a year is typed, the field passes through dates such as 0020-06-13.
    date.addEventListener("change", () => date.value > "1971" && chooseHorizon(date.value));
  }

  get #stops() {
    const { keptTimes, live } = this.#model;
    return keptTimes.filter((time) => Date.parse(time) < Date.parse(live?.as_of));
  }

  show() {
    const model = this.#model;
    this.#showSlider();
    this.#showMeasures();
    fill(horizon, model.horizon);
    const ends = model.view.underlying && model.density?.ends;
    fill(date, ends ? dateTime(ends, model.zone).slice(0, 10) : "");
    Object.assign(date, {
      min: dateTime(model.clock, model.zone).slice(0, 10),
      max: model.ownMaturities.at(-1)?.expiry,
    });
  }

  #showSlider() {
    const [model, stops] = [this.#model, this.#stops];
    const { at } = model.view;
    const label = at ? model.time(at) : "";
    slider.max = stops.length;
    const isNewest = !at || isSameTime(at, model.live?.as_of);
    slider.value = isNewest ? stops.length : stops.findLastIndex((time) => Date.parse(time) <= Date.parse(at));
    slider.disabled = !stops.length;
    slider.setAttribute("aria-valuetext", label || "Newest");
    toLive.disabled = !at;
    show("scrubbed", label || (slider.disabled ? "" : "Slide back in time")).className = label ? "earlier" : "quiet";
  }

  #showMeasures() {
    const { live, view, watchedMeasure } = this.#model;
    const names = new Set([...Object.keys(live?.measures ?? {}), "sd", watchedMeasure, view.measure, OTHER]);
    const options = [...names].filter(Boolean).map((name) => element("option", {}, name));
    show(measureMenu, element("option", { value: "" }, "Percentiles"), ...options);
    const chosen = this.#isNaming ? OTHER : (view.measure ?? "");
    if (measureMenu.value !== chosen) measureMenu.value = chosen;
    measureName.hidden = !this.#isNaming;
  }
}
