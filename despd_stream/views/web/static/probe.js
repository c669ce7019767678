// Asking the density for a chance: by pointing, dragging, the arrow keys, or typing the levels.

import { roundStep } from "./chart/axis.js";
import { probability } from "./curve.js";
import { element, show, span } from "./dom.js";
import { chance, chosen, levels } from "./format.js";

const DRAG_PIXELS = 5;
const STEPS_ACROSS = 300;
const [surface, pointer] = ["probe", "pointer"].map((id) => document.getElementById(id));
const fields = { above: document.getElementById("above"), below: document.getElementById("below") };

export class Probe {
  #model;
  #chart;
  #draw;
  #pointed = null;
  #pressed = null;
  // The ends of what is marked, in the order in which they were set: Shift and an arrow key move the second.
  #ends = [];

  constructor(model, chart, draw) {
    [this.#model, this.#chart, this.#draw] = [model, chart, draw];
    const on = (type, act) => surface.addEventListener(type, (event) => chart.across && (act(event), draw()));
    on("pointerdown", (event) => this.#press(event));
    on("pointermove", (event) => this.#move(event));
    on("pointerup", (event) => this.#release(event));
    on("pointercancel", () => (this.#pressed = null));
    on("pointerleave", () => (this.#pointed = null));
    on("keydown", (event) => this.#key(event));
    on("dblclick", () => this.clear());
    for (const field of Object.values(fields)) field.addEventListener("input", () => this.#readFields());
    document.getElementById("clear").addEventListener("click", () => this.clear());
    document.getElementById("zoom").addEventListener("click", () => {
      model.zoom = model.zoom ? null : [model.asked.above, model.asked.below];
      draw();
    });
  }

  clear() {
    this.#model.zoom = null;
    this.#mark();
    this.#draw();
  }

  #press(event) {
    if (event.button !== 0) return;
    surface.setPointerCapture(event.pointerId);
    this.#pressed = { x: event.clientX, level: this.#levelAt(event), isDrag: false };
  }

  #move(event) {
    const pressed = this.#pressed;
    if (pressed) pressed.isDrag ||= Math.abs(event.clientX - pressed.x) > DRAG_PIXELS;
    if (pressed?.isDrag) this.#mark(pressed.level, this.#levelAt(event));
    this.#pointed = pressed || event.pointerType === "touch" ? null : this.#levelAt(event);
  }

  #release(event) {
    if (this.#pressed && !this.#pressed.isDrag) this.#mark(this.#levelAt(event));
    this.#pressed = null;
  }

  #key(event) {
    if (event.key === "Escape") return this.clear();
    const steps = { ArrowLeft: -1, ArrowRight: 1, PageDown: -10, PageUp: 10 }[event.key];
    if (!steps) return;
    event.preventDefault();
    const ends = this.#ends.length ? this.#ends : [this.#rounded(this.#model.density.forward)];
    const moved = this.#rounded(ends.at(-1) + steps * this.#step);
    this.#mark(...(event.shiftKey ? [ends[0], moved] : [moved]));
  }

  #mark(...ends) {
    this.#ends = ends;
    const [above, below] = new Set(ends).size > 1 ? ends.toSorted((a, b) => a - b) : [null, ends[0]];
    [fields.above.value, fields.below.value] = [above ?? "", below ?? ""];
    this.#model.asked = ends.length ? { above, below } : null;
  }

  #readFields() {
    // Commas are taken only as the page writes them, so that a decimal comma cannot pass for a level ten times as high.
    const read = ({ value }) => (value.trim() ? Number(value.replace(/,(?=\d{3}(\D|$))/g, "")) : null);
    const [above, below] = [read(fields.above), read(fields.below)];
    const given = [above, below].filter((level) => level !== null);
    this.#ends = given.filter(Number.isFinite);
    this.#model.asked = given.length ? { above, below } : null;
    this.#draw();
  }

  // So that pointing gives round levels.
  get #step() {
    const [low, high] = this.#chart.across.range;
    return roundStep((high - low) / STEPS_ACROSS);
  }

  #rounded(level) {
    return Number((Math.round(level / this.#step) * this.#step).toPrecision(12));
  }

  #levelAt({ clientX }) {
    const { across } = this.#chart;
    const pixel = clientX - surface.getBoundingClientRect().left;
    return this.#rounded(across.value(Math.min(Math.max(pixel, across.start), across.end)));
  }

  show() {
    const { asked, density, question, zoom } = this.#model;
    const isRange = question?.above != null && question.below != null && question.above < question.below;
    show("zoom", zoom ? "Zoom out" : "Zoom in").hidden = !(zoom || (asked && isRange));
    document.getElementById("clear").hidden = !asked;
    show("chance", ...(density ? this.#answer() : []));
    this.#showPointer();
  }

  #answer() {
    const { asked, density, earlier, question } = this.#model;
    if (asked && !question) return [span("bad", "Give numbers, with Above less than Below.")];
    if (!question)
      return [span("quiet", "Point at a level, or drag across a range, for the chance of settling there.")];
    const { above, below } = question;
    const [now, then] = [density, earlier?.density].map((curve) => curve && probability(curve, question));
    const rest = above != null && below != null ? "outside" : above == null ? "above" : "below";
    return [
      element("b", {}, chance(now)),
      ` to settle ${levels(question)}`,
      span("quiet", `, ${chance(1 - now)} ${rest}`),
      earlier ? span("earlier", ` · ${chance(then)} at ${this.#model.time(earlier.density.as_of)}`) : "",
    ];
  }

  #showPointer() {
    const [level, { density }, { across }] = [this.#pointed, this.#model, this.#chart];
    pointer.hidden = level === null || !density || !across;
    if (pointer.hidden) return;
    const share = (level - across.range[0]) / (across.range[1] - across.range[0]);
    const below = probability(density, { below: level });
    pointer.style.left = `${across.pixel(level)}px`;
    const text = [`${chance(below)} below  `, element("b", {}, chosen(level)), `  ${chance(1 - below)} above`];
    show("pointed", ...text).style.translate = `${-100 * share}%`;
  }
}
