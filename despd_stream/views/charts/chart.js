// An interactive chart. It shows a figure, which is plain data: `marks`, and descriptions of the axes `x` and `y`.
//
// Pointing or the arrow keys show a tooltip. Dragging or the plus key zooms in. The chart's button, a double click or
// Escape zooms out. All text is set as text, never as markup.

import { Axis, toNumber } from "./axis.js";
import { element, show } from "./dom.js";
import { legendButtons, textWidth } from "./legend.js";
import { drawMark, svg, svgText } from "./marks.js";
import { nearestPoint, pointsOf, tooltipText } from "./tooltip.js";

const LEAST_DRAG = 8;
// A frame that is smaller, or hidden, has no room for the axes.
const [LEAST_WIDTH, LEAST_HEIGHT] = [180, 60];
// A finger leaves as soon as it has touched, so its tooltip stays for a while.
const TOUCH_TIP_MS = 3000;
const DOUBLE_CLICK_MS = 500;
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, PageDown: -10, PageUp: 10, Home: -Infinity, End: Infinity };

export class Chart {
  #frame;
  #legend;
  #tip = element("div", { class: "chart-tip", role: "status", hidden: "" });
  #brush = element("div", { class: "chart-brush", hidden: "" });
  #hint = element("span", { class: "chart-hint" }, "Drag to zoom");
  #zoomOut = element("button", { class: "chart-zoom-out", hidden: "" }, "Zoom out");
  #hiddenNames = new Set();
  #drawn;
  #marks = [];
  #up;
  #zoom = null;
  // The pixel that the pointer or the keyboard is at, and the x of the pixel at which a drag began.
  #pointed = null;
  #pressed = null;
  #leaving;
  #clicking;
  picture = svg("svg", { role: "img" });
  // The x axis as drawn, or null while the chart is empty.
  across = null;
  // Is given the point nearest to a click, as `{ x, link, clicked }`. A time is text. `clicked` is the click's own x.
  onClick;
  // Is given the range of x that the user chose, or null to zoom out.
  onZoom = (range) => this.show(this.figure, range);

  // A chart that is not interactive leaves the pointer and the keyboard to an element above it.
  constructor(frame, legend, name, isInteractive = true) {
    [this.#frame, this.#legend, frame.chart] = [frame, legend, this];
    this.picture.setAttribute("aria-label", name);
    frame.append(this.picture);
    legend.addEventListener("click", ({ target }) => this.#toggle(target.closest("button")?.value));
    new ResizeObserver(() => this.figure && this.#draw()).observe(frame);
    if (isInteractive) this.#listen(name);
  }

  show(figure = { marks: [] }, zoom = null) {
    [this.figure, this.#zoom] = [figure, zoom];
    this.#draw();
  }

  // The figure without the marks that were switched off in the legend.
  get visible() {
    return { ...this.figure, marks: this.figure.marks.filter(({ name }) => !this.#hiddenNames.has(name)) };
  }

  #listen(name) {
    const frame = this.#frame;
    const help = `${name}. The arrow keys read its values, plus zooms in, and Escape zooms out.`;
    Object.assign(frame, { tabIndex: 0, role: "application", ariaLabel: help });
    frame.append(this.#brush, this.#hint, this.#zoomOut, this.#tip);
    const on = (type, act) =>
      frame.addEventListener(type, (event) => this.across && event.target !== this.#zoomOut && act(event));
    on("pointerdown", (event) => this.#press(event));
    on("pointermove", (event) => this.#point(event));
    on("pointerup", () => this.#release());
    on("pointercancel", () => this.#leave());
    on("pointerleave", ({ pointerType }) => {
      this.#leaving = setTimeout(() => this.#leave(), pointerType === "touch" ? TOUCH_TIP_MS : 0);
    });
    on("dblclick", () => {
      clearTimeout(this.#clicking);
      this.onZoom(null);
    });
    on("keydown", (event) => this.#key(event));
    on("blur", () => this.#pressed === null && this.#leave());
    this.#zoomOut.addEventListener("click", () => this.onZoom(null));
  }

  #toggle(name) {
    if (!name) return;
    if (!this.#hiddenNames.delete(name)) this.#hiddenNames.add(name);
    this.#draw();
  }

  #draw() {
    // The legend comes first, since its height decides how much is left for the chart.
    show(this.#legend, ...legendButtons(this.figure, this.#hiddenNames));
    const { clientWidth: width, clientHeight: height } = this.#frame;
    const { visible } = this;
    const content = JSON.stringify([visible, this.#zoom, width, height]);
    if (content === this.#drawn) return;
    this.#drawn = content;
    this.#marks = visible.marks.map((mark) => ({ ...mark, x: mark.x.map(toNumber), y: (mark.y ?? []).map(toNumber) }));
    this.across = null;
    const hasRoom = width >= LEAST_WIDTH && height >= LEAST_HEIGHT;
    this.picture.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.picture.replaceChildren(...(this.#marks.length && hasRoom ? this.#parts(width, height) : []));
    this.#zoomOut.hidden = !this.#zoom;
    this.#hint.hidden = Boolean(this.#zoom) || !this.across;
    this.#showTip();
  }

  #parts(width, height) {
    const { x = {}, y = {} } = this.figure;
    const across = new Axis(
      { ...x, range: this.#zoom ?? x.range },
      this.#marks.flatMap((mark) => mark.x),
    );
    // In a zoom, the y axis fits what is left to see.
    const up = new Axis(
      { ...y, range: this.#zoom && !y.ticks ? null : y.range },
      this.#marks.flatMap((mark) => (mark.isUnscaled ? [] : heightsWithin(mark, across.range))),
    );
    const hasTwoRows = x.isTime || x.hasTwoRows;
    const [top, foot] = [8, height - (hasTwoRows ? 32 : 19) - (x.title ? 18 : 0)];
    const rows = up.place(foot, top).ticks(24);
    const font = `11px ${getComputedStyle(this.picture).fontFamily}`;
    const widths = rows.flatMap(([, label]) => label.split("\n")).map((label) => textWidth(label, font));
    const [left, right] = [Math.max(y.room ?? 0, ...widths) + (y.title ? 26 : 8), width - 20];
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
      ...columns.map(([value, label]) => svgText(label, across.pixel(value), foot + 14, { class: "chart-x" })),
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
    this.#frame.setPointerCapture(event.pointerId);
    this.#point(event);
    this.#pressed = this.#pointed.x;
  }

  #point({ clientX, clientY }) {
    clearTimeout(this.#leaving);
    const { left, top } = this.#frame.getBoundingClientRect();
    const x = Math.min(Math.max(clientX - left, this.across.start), this.across.end);
    this.#pointed = { x, y: clientY - top };
    const width = Math.abs(x - this.#pressed);
    this.#brush.hidden = this.#pressed === null || width < LEAST_DRAG;
    Object.assign(this.#brush.style, { left: `${Math.min(x, this.#pressed)}px`, width: `${width}px` });
    this.#showTip();
  }

  #release() {
    if (this.#pressed === null) return;
    const ends = [this.#pressed, this.#pointed.x].map((pixel) => this.across.value(pixel)).sort((a, b) => a - b);
    const [isDrag, nearest] = [!this.#brush.hidden, this.#nearest()];
    [this.#pressed, this.#brush.hidden] = [null, true];
    clearTimeout(this.#clicking);
    if (isDrag) this.onZoom(ends);
    else if (nearest) {
      // In a zoom, this click may turn out to be half of the double click that zooms out.
      this.#clicking = setTimeout(() => this.#click(nearest, ends[0]), this.#zoom ? DOUBLE_CLICK_MS : 0);
    }
  }

  #click({ x, link }, clicked = x) {
    if (this.across) this.onClick?.({ x: this.across.description.isTime ? this.across.text(x) : x, link, clicked });
  }

  #key(event) {
    const { across } = this;
    const [current, steps] = [this.#pointed && this.#nearest(), KEY_STEPS[event.key]];
    if (steps) {
      const points = [...new Map(pointsOf(this.#marks, across).map((point) => [point.x, point])).values()];
      points.sort((a, b) => a.x - b.x);
      const from = current ? points.findIndex(({ x }) => x === current.x) : steps > 0 ? -1 : points.length;
      const point = points[Math.min(Math.max(from + steps, 0), points.length - 1)];
      if (point) this.#pointed = { x: across.pixel(point.x), y: this.#up.pixel(point.y), at: point };
      this.#showTip();
    } else if (event.key === "+" || event.key === "=") {
      const middle = current ? across.pixel(current.x) : (across.start + across.end) / 2;
      this.onZoom([across.start, across.end].map((edge) => across.value((edge + middle) / 2)));
    } else if (event.key === "Escape" || event.key === "-") this.onZoom(null);
    else if (event.key === "Enter" && current) this.#click(current);
    else return;
    event.preventDefault();
  }

  #leave() {
    [this.#pointed, this.#pressed, this.#brush.hidden] = [null, null, true];
    this.#showTip();
  }

  #nearest() {
    const { at } = this.#pointed;
    if (at && this.across.holds(at.x)) return at;
    return nearestPoint(pointsOf(this.#marks, this.across), this.#pointed, this.across, this.#up);
  }

  #showTip() {
    const point = this.across && this.#pointed && this.#brush.hidden && this.#nearest();
    this.#tip.hidden = !point;
    this.#frame.style.cursor = point?.link ? "pointer" : "";
    if (!point) return;
    const points = pointsOf(this.#marks, this.across);
    this.#tip.textContent = tooltipText(point, points, this.#marks, this.across, this.#up);
    const [x, { offsetWidth: width, offsetHeight: height }] = [this.across.pixel(point.x), this.#tip];
    const left = x + 10 + width > this.#frame.clientWidth ? Math.max(x - 10 - width, 0) : x + 10;
    const top = Math.max(Math.min(this.#pointed.y, this.#frame.clientHeight - height), 0);
    Object.assign(this.#tip.style, { left: `${left}px`, top: `${top}px` });
  }
}

// A mark's heights within a range of x, with the ends of the lines that run into the range from outside it.
function heightsWithin({ kind, x, y }, [low, high]) {
  const crosses = (a, b) => Math.max(a, b) >= low && Math.min(a, b) <= high;
  const steps = kind === "line" ? [-1, 0, 1] : [0];
  return y.filter((_, index) => steps.some((step) => crosses(x[index], x[index + step])));
}
