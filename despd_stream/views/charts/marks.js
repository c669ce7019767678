// Marks as SVG. Each has a `kind`, a `colour`, and lists `x` and `y`, in which null is a gap.
//
// line     `width`, `isDashed`, and `fill`: the opacity with which each piece is filled
// dots     `size`, `isHollow`, and `symbol`, one or a list
// strokes  an upright stroke at each x, from `low` to y, and `opacity`
// upright  a line of the chart's height at each x
// rug      a square on the chart's foot at each x
// label    `text`, above and to the left of its one point
//
// A mark with a `name` is listed in the legend. A mark that `isUnscaled` does not stretch the y axis.

const SYMBOLS = {
  circle: (r) => `m${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`,
  diamond: (r) => `m${-r} 0l${r} ${-r}l${r} ${r}l${-r} ${r}z`,
  up: (r) => `m${-r} ${0.7 * r}h${2 * r}l${-r} ${-1.7 * r}z`,
  down: (r) => `m${-r} ${-0.7 * r}h${2 * r}l${-r} ${1.7 * r}z`,
  tick: (r) => `m0 ${-r}v${2 * r}`,
};

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function svgText(content, x, y, attributes = {}) {
  const rows = content.split("\n").map((row, index) => svg("tspan", { x, y: y + 13 * index }, row));
  return svg("text", attributes, ...rows);
}

function stroke({ colour, width = 1.5, isDashed }) {
  return { stroke: colour, "stroke-width": width, "stroke-dasharray": isDashed ? "4 3" : "none" };
}

const KINDS = {
  line(mark, points) {
    const steps = points.map((point, index) => {
      if (!point) return "";
      // A piece of one point would not show.
      if (!points[index - 1] && !points[index + 1]) return `M${point}${SYMBOLS.circle(1.5)}`;
      return `${points[index - 1] ? "L" : "M"}${point}`;
    });
    const fill = { fill: mark.colour, "fill-opacity": mark.fill ?? 0 };
    return svg("path", { d: steps.join(""), ...stroke(mark), ...fill, "stroke-linejoin": "round" });
  },

  dots({ x, y, colour, size, symbol = "circle", isHollow }, points, across, up) {
    const shape = (index) => SYMBOLS[Array.isArray(symbol) ? symbol[index] : symbol](size / 2);
    const shapes = points.map((point, index) =>
      across.holds(x[index]) && up.holds(y[index]) ? `M${point}${shape(index)}` : "",
    );
    const [fill, edge] = isHollow ? ["var(--card)", colour] : [colour, "var(--card)"];
    // All outlines are painted first, or those of crowded dots would hide their neighbours.
    const outline = { stroke: edge, "stroke-width": 1.4, "paint-order": isHollow ? "normal" : "stroke" };
    return svg("path", { d: shapes.join(""), fill, ...outline });
  },

  strokes(mark, points, _, up) {
    const shape = (point, index) => (point ? `M${point}V${up.pixel(mark.low[index]).toFixed(1)}` : "");
    const style = { ...stroke(mark), "stroke-linecap": "round", opacity: mark.opacity ?? 1 };
    return svg("path", { d: points.map(shape).join(""), ...style });
  },

  upright(mark, _, across, up) {
    return svg("path", { d: mark.x.map((x) => `M${across.pixel(x)} ${up.start}V${up.end}`).join(""), ...stroke(mark) });
  },

  rug({ x, colour }, _, across, up) {
    return svg("path", {
      d: x.map((each) => `M${across.pixel(each) - 2} ${up.start}h4v-4h-4z`).join(""),
      fill: colour,
    });
  },

  label({ text, colour }, [[x, y]], _, up) {
    const halo = { stroke: "var(--card)", "stroke-width": 3, "paint-order": "stroke" };
    return svgText(text, x - 8, Math.max(y - 8, up.end + 12), { fill: colour, "text-anchor": "end", ...halo });
  },
};

// Takes a mark whose times have become numbers, and its two axes.
export function drawMark(mark, across, up) {
  const pixels = (x, y) => [across.pixel(x), up.pixel(y)].map((pixel) => Math.round(10 * pixel) / 10);
  const points = mark.x.map((x, index) => (Number.isFinite(x + mark.y[index]) ? pixels(x, mark.y[index]) : null));
  return KINDS[mark.kind](mark, points, across, up);
}
