// The charts of the dashboard and the report. A figure is plain data: `marks`, and descriptions of the axes `x` and `y`.
// Pointing gives the values of the marks that have a `name`, and their `text`, unless they are `isMute`.
// Dragging zooms in, and a double click goes back. All text is set as text, never as markup.

import { Axis, toNumber } from "./axis.js";
import { drawMark, svg, svgText } from "./marks.js";

const LEAST_DRAG = 6;
// A finger leaves as soon as it has touched.
const TOUCH_TIP_MS = 3000;
const ruler = document.createElement("canvas").getContext("2d");

export class Chart {
  #element;
  #picture = svg("svg", { role: "img" });
  #tip = Object.assign(document.createElement("div"), { className: "chart-tip", hidden: true });
  #brush = Object.assign(document.createElement("div"), { className: "chart-brush", hidden: true });
  #subject;
  #drawn;
  #marks = [];
  #up;
  #zoom = null;
  #pointed = null;
  #pressed = null;
  #leaving;
  // The x axis as drawn, or null while the chart is empty.
  across = null;
  // Is given the x of the point nearest to a click.
  onClick;
  onZoom = (range) => this.zoom(range);

  constructor(element, name) {
    this.#element = element;
    element.chart = this;
    this.#picture.setAttribute("aria-label", name);
    element.append(this.#picture, this.#brush, this.#tip);
    const on = (type, act) => element.addEventListener(type, (event) => this.across && act(event));
    on("pointerdown", (event) => this.#press(event));
    on("pointermove", (event) => this.#point(event));
    on("pointerup", (event) => this.#release(event));
    on("pointercancel", () => this.#leave());
    on("pointerleave", ({ pointerType }) => {
      this.#leaving = setTimeout(() => this.#leave(), pointerType === "touch" ? TOUCH_TIP_MS : 0);
    });
    on("dblclick", () => this.onZoom(null));
    new ResizeObserver(() => this.figure && this.#draw()).observe(element);
  }

  // A zoom lasts until the subject changes.
  show(subject, figure = { marks: [] }) {
    if (subject !== this.#subject) this.#zoom = null;
    [this.#subject, this.figure] = [subject, figure];
    this.#draw();
  }

  zoom(range) {
    this.#zoom = range;
    this.#draw();
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.#element;
    const content = JSON.stringify([this.figure, this.#zoom, width, height]);
    if (content === this.#drawn) return;
    this.#drawn = content;
    this.#marks = this.figure.marks.map((mark) => ({
      ...mark,
      x: mark.x.map(toNumber),
      y: (mark.y ?? []).map(toNumber),
    }));
    this.across = null;
    this.#picture.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.#picture.replaceChildren(...(this.#marks.length && width ? this.#parts(width, height) : []));
    this.#showTip();
  }

  #parts(width, height) {
    const { x = {}, y = {} } = this.figure;
    const across = new Axis(
      { ...x, range: this.#zoom ?? x.range },
      this.#marks.flatMap((mark) => mark.x),
    );
    const up = new Axis(
      y,
      this.#marks.flatMap((mark) => heightsWithin(mark, across.range)),
    );
    const [top, foot] = [8, height - (x.isTime ? 32 : 19) - (x.title ? 18 : 0)];
    const rows = up.place(foot, top).ticks(24);
    ruler.font = `11px ${getComputedStyle(this.#picture).fontFamily}`;
    const widths = rows.flatMap(([, label]) => label.split("\n")).map((label) => ruler.measureText(label).width);
    const [left, right] = [Math.max(y.room ?? 0, ...widths) + (y.title ? 26 : 8), width - 16];
    const columns = across.place(left, right).ticks(58);
    [this.across, this.#up] = [across, up];

    const grid = [
      ...rows.map(([value]) => `M${left} ${Math.round(up.pixel(value)) + 0.5}H${right}`),
      ...columns.map(([value]) => `M${Math.round(across.pixel(value)) + 0.5} ${top}V${foot}`),
    ];
    const labels = [
      ...rows.map(([value, label]) =>
        svgText(label, left - 6, up.pixel(value) + (label.includes("\n") ? -6 : 4), { "text-anchor": "end" }),
      ),
      ...columns.map(([value, label]) => svgText(label, across.pixel(value), foot + 14)),
      svgText(x.title ?? "", (left + right) / 2, height - 4),
      svgText(y.title ?? "", -(top + foot) / 2, 12, { transform: "rotate(-90)" }),
    ];
    // Lines are cut off at the frame. A dot on its edge shows whole.
    const frame = { x: left, y: top, width: right - left, height: foot - top };
    const drawn = (isDots) =>
      this.#marks.filter(({ kind }) => (kind === "dots") === isDots).map((mark) => drawMark(mark, across, up));
    return [
      svg("path", { d: grid.join(""), stroke: "var(--rule)" }),
      svg("g", { fill: "var(--quiet)", "text-anchor": "middle" }, ...labels),
      svg("svg", { ...frame, viewBox: Object.values(frame).join(" ") }, ...drawn(false)),
      ...drawn(true),
    ];
  }

  #press(event) {
    if (event.button !== 0) return;
    this.#element.setPointerCapture(event.pointerId);
    this.#point(event);
    this.#pressed = this.#pointed.x;
  }

  #point({ clientX, clientY, pointerType }) {
    clearTimeout(this.#leaving);
    const { left, top } = this.#element.getBoundingClientRect();
    const x = Math.min(Math.max(clientX - left, this.across.start), this.across.end);
    this.#pointed = { x, y: clientY - top };
    // A finger has no double click with which to go back.
    this.#brush.hidden = this.#pressed === null || pointerType === "touch" || Math.abs(x - this.#pressed) < LEAST_DRAG;
    Object.assign(this.#brush.style, {
      left: `${Math.min(x, this.#pressed)}px`,
      width: `${Math.abs(x - this.#pressed)}px`,
    });
    this.#showTip();
  }

  #release() {
    if (this.#pressed === null) return;
    const ends = [this.#pressed, this.#pointed.x].map((pixel) => this.across.value(pixel)).sort((a, b) => a - b);
    const [isDrag, nearest] = [!this.#brush.hidden, this.#nearest()];
    [this.#pressed, this.#brush.hidden] = [null, true];
    if (isDrag) this.onZoom(ends);
    else if (nearest.length) this.onClick?.(this.across.text(nearest[0].x));
  }

  #leave() {
    [this.#pointed, this.#pressed, this.#brush.hidden] = [null, null, true];
    this.#showTip();
  }

  // The point nearest to the pointer, and all that share its x, from the top down.
  #nearest() {
    const points = this.#marks
      .filter(({ name, isMute }) => name && !isMute)
      .flatMap(({ name, x, y, text }) =>
        y.map((_, index) => ({ name, x: x[index], y: y[index], text: Array.isArray(text) ? text[index] : text })),
      )
      .filter(({ x, y }) => this.across.holds(x) && Number.isFinite(y));
    const distance = ({ x, y }) =>
      Math.hypot(this.across.pixel(x) - this.#pointed.x, (this.#up.pixel(y) - this.#pointed.y) / 3);
    const nearest = points.reduce((best, point) => (distance(point) < distance(best) ? point : best), points[0]);
    const isAlongside = ({ x, y }) => x === nearest.x && (y === nearest.y || !this.figure.y?.ticks);
    return points.filter(isAlongside).sort((a, b) => b.y - a.y);
  }

  #showTip() {
    const points = this.across && this.#pointed && this.#brush.hidden ? this.#nearest() : [];
    this.#tip.hidden = !points.length;
    if (!points.length) return;
    const values = points.map(({ name, y }) => `${name}  ${this.#up.text(y)}`);
    const rows = [this.across.text(points[0].x), ...points.map(({ text }) => text), ...values];
    this.#tip.textContent = [...new Set(rows.filter(Boolean))].join("\n");
    const [x, { offsetWidth: width, offsetHeight: height }] = [this.across.pixel(points[0].x), this.#tip];
    const left = x + 10 + width > this.#element.clientWidth ? Math.max(x - 10 - width, 0) : x + 10;
    const top = Math.max(Math.min(this.#pointed.y, this.#element.clientHeight - height), 0);
    Object.assign(this.#tip.style, { left: `${left}px`, top: `${top}px` });
  }
}

// With the ends of the lines that run into the range from outside it.
function heightsWithin({ kind, x, y }, [low, high]) {
  const crosses = (a, b) => Math.max(a, b) >= low && Math.min(a, b) <= high;
  const steps = kind === "line" ? [-1, 0, 1] : [0];
  return y.filter((_, index) => steps.some((step) => crosses(x[index], x[index + step])));
}
