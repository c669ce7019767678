// What a chart says about the place that is pointed at.
//
// A point is called by its mark's `label`, or else by the mark's `name`, unless the mark `isMute`. `text` adds a line,
// and `link` is what a click on the point opens. Each of the three is one value, or a list with one for each point.
// A mark that `isCurve` gives its value at any x. The x of a mark that `isUndated` means nothing, and is not told.

import { interpolate } from "./curve.js";

// A click this many pixels from a point with a link still opens the link.
const LINK_REACH = 14;

// Every point within the x axis that has something to tell.
export function pointsOf(marks, across) {
  const points = marks.flatMap((mark) => {
    const own = (value, index) => (Array.isArray(value) ? value[index] : value);
    const point = (y, index) => ({
      x: mark.x[index],
      y,
      label: own(mark.label ?? mark.name, index),
      text: own(mark.text, index),
      link: own(mark.link, index),
      isUndated: mark.isUndated,
    });
    return mark.isMute ? [] : mark.y.map(point);
  });
  return points.filter(({ x, y, label }) => label && across.holds(x) && Number.isFinite(y));
}

// The point nearest to a pixel. A point with a link wins if it is within reach, since lines pass close to it.
export function nearestPoint(points, pixel, across, up) {
  const distance = ({ x, y }, weight) => Math.hypot(across.pixel(x) - pixel.x, weight * (up.pixel(y) - pixel.y));
  const linked = points.filter((point) => point.link && distance(point, 1) <= LINK_REACH);
  const [among, weight] = linked.length ? [linked, 1] : [points, 1 / 3];
  return among.reduce((best, point) => (distance(point, weight) < distance(best, weight) ? point : best), among[0]);
}

// The tooltip of a point: its x, and the values of all marks there from the top down.
export function tooltipText(point, points, marks, across, up) {
  const isAlone = point.isUndated || up.description.ticks;
  const alongside = isAlone ? [point] : points.filter(({ x, isUndated }) => x === point.x && !isUndated);
  const curves = marks
    .filter(({ isCurve }) => isCurve)
    .map(({ name, x, y }) => ({ label: name, y: interpolate(x, y, point.x) }))
    .filter(({ y }) => Number.isFinite(y));
  const values = [...alongside, ...curves].sort((a, b) => b.y - a.y);
  const rows = [
    point.isUndated ? "" : across.text(point.x),
    ...values.map(({ text }) => text),
    ...values.map(({ label, y }) => `${label}  ${up.text(y)}`),
  ];
  return [...new Set(rows.filter(Boolean))].join("\n");
}
