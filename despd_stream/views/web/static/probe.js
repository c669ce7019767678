// Asking the density for a chance: by pointing, dragging, the arrow keys, or typing the levels.

import { roundStep } from "../charts/axis.js";
import { probability } from "../charts/curve.js";
import { element, show, span } from "../charts/dom.js";
import { chance, chosen, levels } from "../charts/format.js";
import { fill } from "./controls.js";

const DRAG_PIXELS = 5;
const STEPS_ACROSS = 300;
const [overlay, pointer] = ["probe", "pointer"].map((id) => document.getElementById(id));
const fields = { above: document.getElementById("above"), below: document.getElementById("below") };

// Reads a typed level. A comma, a space or an apostrophe is skipped only between thousands, so that a decimal comma
// cannot pass for a level ten times as high.
function readLevel(text) {
  const plain = text?.trim().replace(/(?<=\d)[,'’\s](?=\d{3}(\D|$))/g, "");
  return plain ? (/^(\d+\.?\d*|\.\d+)$/.test(plain) ? Number(plain) : NaN) : null;
}

export class Probe {
  #model;
  #chart;
  #change;
  #pointed = null;
  #pressed = null;
  // The ends of what is marked, in the order in which they were set: Shift and an arrow key move the second.
  #ends = [];

  constructor(model, chart, change, draw) {
    [this.#model, this.#chart, this.#change] = [model, chart, change];
    const on = (type, act) => overlay.addEventListener(type, (event) => chart.across && (act(event), draw()));
    on("pointerdown", (event) => this.#press(event));
    on("pointermove", (event) => this.#move(event));
    on("pointerup", (event) => this.#release(event));
    on("pointercancel", () => (this.#pressed = null));
    on("pointerleave", () => (this.#pointed = null));
    on("keydown", (event) => this.#key(event));
    on("dblclick", () => this.#clear());
    for (const [name, field] of Object.entries(fields)) {
      field.addEventListener("input", () => change({ [name]: field.value }));
    }
    document.getElementById("clear").addEventListener("click", () => this.#clear());
    document.getElementById("zoom").addEventListener("click", () => {
      chart.onZoom(model.view["zoom-density"] ? null : [this.#asked.above, this.#asked.below]);
    });
  }

  // The levels that the user gave, or null if there are none.
  get #asked() {
    const [above, below] = [this.#model.view.above, this.#model.view.below].map(readLevel);
    return above === null && below === null ? null : { above, below };
  }

  get #problem() {
    const { above = null, below = null } = this.#asked ?? {};
    const unread = Object.keys(fields).find((name) => Number.isNaN(this.#asked?.[name]));
    if (unread) return `“${this.#model.view[unread]}” is not a level. Write one such as 4900 or 4,900.5.`;
    return above !== null && below !== null && above >= below ? "Above must be less than Below." : null;
  }

  // The range whose chance is shown: the user's if it makes sense, or else the one that the rule watches.
  get question() {
    return this.#problem ? null : (this.#asked ?? this.#model.watchedRange);
  }

  #clear() {
    this.#chart.onZoom(null);
    this.#mark();
  }

  #press(event) {
    if (event.button !== 0) return;
    overlay.setPointerCapture(event.pointerId);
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
    if (event.key === "Escape") return this.#clear();
    const steps = { ArrowLeft: -1, ArrowRight: 1, PageDown: -10, PageUp: 10 }[event.key];
    if (!steps) return;
    event.preventDefault();
    const given = Object.values(this.#asked ?? {}).filter(Number.isFinite);
    const isAsMarked = given.length === new Set(this.#ends).size && given.every((end) => this.#ends.includes(end));
    const ends = given.length ? (isAsMarked ? this.#ends : given) : [this.#rounded(this.#model.density.forward)];
    const moved = this.#rounded(ends.at(-1) + steps * this.#step);
    this.#mark(...(event.shiftKey ? [ends[0], moved] : [moved]));
  }

  #mark(...ends) {
    this.#ends = ends;
    const sorted = new Set(ends).size > 1 ? ends.toSorted((a, b) => a - b) : [null, ends[0]];
    const [above, below] = sorted.map((level) => String(level ?? ""));
    [fields.above.value, fields.below.value] = [above, below];
    this.#change({ above, below });
  }

  // A round step between levels, so that pointing gives round levels.
  get #step() {
    const [low, high] = this.#chart.across.range;
    return roundStep((high - low) / STEPS_ACROSS);
  }

  #rounded(level) {
    return Math.max(Number((Math.round(level / this.#step) * this.#step).toPrecision(12)), 0);
  }

  #levelAt({ clientX }) {
    const { across } = this.#chart;
    const pixel = clientX - overlay.getBoundingClientRect().left;
    return this.#rounded(across.value(Math.min(Math.max(pixel, across.start), across.end)));
  }

  show() {
    const [{ view, density }, asked] = [this.#model, this.#asked];
    for (const [name, field] of Object.entries(fields)) fill(field, view[name] ?? "");
    const isRange = asked?.above != null && asked.below != null && !this.#problem;
    show("zoom", view["zoom-density"] ? "Zoom out" : "Zoom in").hidden = !(view["zoom-density"] || isRange);
    document.getElementById("clear").hidden = !asked;
    show("chance", ...(density ? this.#answer() : []));
    this.#showPointer();
  }

  // Each chance stands next to its own time and its own range, so that neither can be read as the other's.
  #answer() {
    const [model, { question }] = [this.#model, this];
    if (this.#problem) return [span("bad", this.#problem)];
    if (!question) return [span("quiet", "Point at a level for its chance, or drag across a range to read or zoom.")];
    const { density, later, view } = model;
    const { above, below } = question;
    const rest = above != null && below != null ? "outside" : above == null ? "above" : "below";
    const sentence = (curve, time) => [
      time ? `At ${model.time(curve.as_of)}: ` : "",
      element("b", {}, chance(probability(curve, question))),
      ` to ${view.underlying ? "be" : "settle"} ${levels(question)}`,
      span("quiet", `, ${chance(1 - probability(curve, question))} ${rest}`),
    ];
    if (!view.at) return sentence(density, false);
    return [span("earlier", ...sentence(density, true)), ...(later ? [span("later", ...sentence(later, true))] : [])];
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
