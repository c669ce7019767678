// Choosing an earlier density. The slider has a stop for each that the server keeps, and the last stop is live.

import { show } from "./dom.js";
import { dateTime } from "./format.js";

const [slider, toLive] = ["scrub", "to-live"].map((id) => document.getElementById(id));

export class Scrubber {
  #model;
  #draw;
  #wanted = null;
  #isFetching = false;
  #failure = "";

  constructor(model, draw) {
    [this.#model, this.#draw] = [model, draw];
    slider.addEventListener("input", () => this.choose(model.earlierTimes[slider.value] ?? null));
    toLive.addEventListener("click", () => this.choose(null));
  }

  // Takes a time as a chart gives it: on the venue's clock.
  chooseNear(clockTime) {
    const { earlierTimes, zone } = this.#model;
    this.choose(earlierTimes.findLast((time) => dateTime(time, zone) <= clockTime) ?? earlierTimes[0] ?? null);
  }

  // After a change of maturity.
  follow(keepsTime) {
    this.choose(keepsTime ? this.#wanted : null);
  }

  choose(time) {
    [this.#wanted, this.#failure] = [time, ""];
    if (!time) this.#model.earlier = null;
    else if (!this.#isFetching) this.#fetch();
    this.#draw();
  }

  // One request at a time, so that a quick drag skips the stops that it has already left.
  async #fetch() {
    const [at, { selection }] = [this.#wanted, this.#model];
    this.#isFetching = true;
    const earlier = await fetch(`dashboard/earlier?${new URLSearchParams({ ...selection, at })}`)
      .then((response) => (response.ok ? response.json() : null))
      .catch(() => null);
    this.#isFetching = false;
    if (this.#wanted && selection === this.#model.selection) {
      [this.#model.earlier, this.#failure] = [earlier, earlier ? "" : "Not available"];
    }
    if (this.#wanted && (this.#wanted !== at || selection !== this.#model.selection)) this.#fetch();
    this.#draw();
  }

  show() {
    const { earlier, earlierTimes } = this.#model;
    const wanted = Date.parse(this.#wanted);
    const doubt = earlier?.density.status === "degraded" ? ", degraded" : "";
    const label = earlier ? this.#model.time(earlier.density.as_of) + doubt : this.#failure;
    slider.max = earlierTimes.length;
    slider.value = this.#wanted ? earlierTimes.findLastIndex((time) => Date.parse(time) <= wanted) : slider.max;
    slider.disabled = !earlierTimes.length;
    slider.setAttribute("aria-valuetext", label || "Live");
    toLive.disabled = !this.#wanted;
    show("scrubbed", label || (slider.disabled ? "" : "Slide back in time")).className = label ? "earlier" : "quiet";
    show("earlier-legend", label).hidden = !earlier;
  }
}
