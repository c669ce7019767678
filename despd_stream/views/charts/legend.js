// The legend of a chart, on the page and in a saved picture. It has one entry for each name among the marks.

import { element } from "./dom.js";
import { drawMark, svg, svgText } from "./marks.js";

const SWATCH = { width: 14, height: 12 };
const ruler = document.createElement("canvas").getContext("2d");

export function textWidth(text, font = "11px sans-serif") {
  ruler.font = font;
  return ruler.measureText(text).width;
}

function entries({ marks }) {
  return [...new Map(marks.filter(({ name, x }) => name && x.length).map((mark) => [mark.name, mark])).values()];
}

// A small sample of a mark, drawn by the code that draws the mark itself.
function swatch(mark) {
  const axis = { pixel: (value) => value, holds: () => true, start: 10, end: 1 };
  const box = { x: [0, 14, 14, 0], y: [2, 2, 11, 11], width: 0, fill: Math.max(mark.fill, 0.22) };
  const sample = {
    line: mark.fill ? box : { x: [0, 14], y: [6, 6], width: Math.max(mark.width ?? 0, 1.5) },
    dots: { x: [7], y: [6], size: Math.min(mark.size, 8), symbol: [mark.symbol].flat()[0] },
    strokes: { x: [7], y: [1], low: [11] },
  }[mark.kind];
  return svg("svg", SWATCH, drawMark({ ...mark, ...(sample ?? { x: [7], y: [] }) }, axis, axis));
}

export function legendButtons(figure, hiddenNames) {
  const button = (mark) =>
    element("button", { value: mark.name, "aria-pressed": !hiddenNames.has(mark.name) }, swatch(mark), mark.name);
  return entries(figure).map(button);
}

// Gives the legend as an SVG group that is at most `width` wide, and the group's height.
export function legendPicture(figure, width) {
  let [x, y] = [0, 0];
  const parts = entries(figure).map((mark) => {
    const room = SWATCH.width + textWidth(mark.name) + 20;
    if (x > 0 && x + room > width) [x, y] = [0, y + 16];
    const part = svg("g", { transform: `translate(${x} ${y})` }, swatch(mark), svgText(mark.name, 18, 10));
    x += room;
    return part;
  });
  return [svg("g", { fill: "var(--quiet)" }, ...parts), parts.length ? y + 16 : 0];
}
