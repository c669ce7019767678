// Plotly, in the page's colours. Plotly reads markup in labels, so it is given numbers and fixed words alone.

const CONFIG = { displayModeBar: false, showTips: false, doubleClick: false };
export const DASHED = { dash: "4px,3px", width: 1.2 };

export const pluck = (items, name) => items.map((item) => item[name]);
export const levelAxis = (decimals) => ({ tickformat: ",~f", hoverformat: `,.${decimals}f`, tickangle: 0 });

export function colour(name, opacity = 1) {
  const hex = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  return `rgba(${hex.match(/\w\w/g).map((pair) => parseInt(pair, 16))},${opacity})`;
}

export function line(name, x, y, tone, style = {}) {
  const hoverinfo = name ? "x+y+name" : "skip";
  return { name, x, y, hoverinfo, mode: "lines", line: { color: colour(tone), width: 1.6, ...style } };
}

export function dots(name, x, y, tone, size) {
  const marker = { color: colour(tone), size, line: { color: colour("card"), width: 1 } };
  return { name, x, y, marker, mode: "markers", hoverinfo: name ? "x+y+name" : "skip", cliponaxis: false };
}

// Upright strokes from `low` to `high`.
export function bars(name, x, low, high, tone) {
  const y = x.flatMap((_, index) => [low[index], high[index], null]);
  return line(name, x.flatMap((each) => [each, each, null]), y, tone, { width: 2 });
}

// Marks along the foot of a chart.
export function rug(x, tone) {
  const marker = { color: colour(tone), symbol: "square", size: 4 };
  return { x, y: x.map(() => 0.01), yaxis: "y2", marker, mode: "markers", hoverinfo: "skip" };
}

export function area(x, lower, upper, tone, opacity) {
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  return [
    { ...edge, y: lower },
    { ...edge, y: upper, fill: "tonexty", fillcolor: colour(tone, opacity) },
  ];
}

export function vertical(x, tone, style = {}) {
  return {
    type: "line",
    x0: x,
    x1: x,
    yref: "paper",
    y0: 0,
    y1: 1,
    line: { color: colour(tone), width: 1.2, ...style },
  };
}

// Keeps the user's zoom for itself: Plotly's own memory of it fails when the default range moves with the data.
export class Chart {
  #element;
  #wanted;
  #drawn;
  #zoom = {};
  // Is given the x of the point nearest to a click.
  onClick;

  constructor(id) {
    this.#element = document.getElementById(id);
  }

  // The x axis as drawn: its range, and the pixels at which it starts and ends. Null while the chart is empty.
  get scale() {
    const axis = this.#element._fullLayout?.xaxis;
    if (!axis?.visible) return null;
    return { range: axis.range, left: axis._offset, right: axis._offset + axis._length };
  }

  // A zoom lasts until a double click, or until the subject changes.
  show(subject, traces = [], layout = {}) {
    if (subject !== this.#wanted?.subject) this.#zoom = {};
    this.#wanted = { subject, traces, layout };
    // Drawing would cut short a drag.
    if (!this.#element.matches(":active")) this.#draw();
  }

  #draw() {
    const figure = { data: this.#wanted.traces, layout: this.#layout() };
    const content = JSON.stringify(figure);
    if (content === this.#drawn) return;
    // Plotly writes into what it is given, so it gets a copy.
    Plotly.react(this.#element, { ...JSON.parse(content), config: CONFIG });
    if (!this.#drawn) this.#listen();
    this.#drawn = content;
  }

  #listen() {
    this.#element.on("plotly_relayout", (change) => {
      for (const axis of ["xaxis", "yaxis"].filter((name) => Object.keys(change).some((key) => key.startsWith(name)))) {
        this.#zoom[axis] = { range: [...this.#element.layout[axis].range] };
      }
      this.#draw();
    });
    this.#element.on("plotly_click", ({ points }) => this.onClick?.(points[0].x));
    this.#element.on("plotly_doubleclick", () => {
      this.#zoom = {};
      this.#draw();
    });
  }

  #layout() {
    const { xaxis, yaxis, shapes, annotations } = this.#wanted.layout;
    // Dragging to zoom would trap a finger that means to scroll.
    const fixedrange = matchMedia("(pointer: coarse)").matches;
    const visible = this.#wanted.traces.length > 0;
    const axis = { gridcolor: colour("rule"), zeroline: false, automargin: true, visible, fixedrange };
    return {
      width: this.#element.clientWidth,
      height: this.#element.clientHeight,
      margin: { l: 8, r: 14, t: 6, b: 20 },
      font: { family: getComputedStyle(this.#element).fontFamily, size: 11, color: colour("quiet") },
      hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("text") } },
      paper_bgcolor: colour("card"),
      plot_bgcolor: colour("card"),
      showlegend: false,
      dragmode: fixedrange ? false : "zoom",
      xaxis: { ...axis, ...xaxis, ...this.#zoom.xaxis },
      yaxis: { ...axis, ticklabelstandoff: 4, ...yaxis, ...this.#zoom.yaxis },
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      shapes,
      annotations,
    };
  }
}
