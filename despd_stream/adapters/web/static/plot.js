// Plotly, in the page's colours. Plotly reads markup in labels, so it is given numbers and fixed words alone.

const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "reset" };
const drawn = new Map();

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
  return { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: colour(tone), width: 1.2, ...style } };
}

export function plot(id, traces, { xaxis, yaxis, ...layout }) {
  const chart = document.getElementById(id);
  // Dragging to zoom would trap a finger that means to scroll.
  const fixedrange = matchMedia("(pointer: coarse)").matches;
  const axis = { gridcolor: colour("rule"), zeroline: false, automargin: true, visible: traces.length > 0, fixedrange };
  const whole = {
    width: chart.clientWidth,
    height: chart.clientHeight,
    margin: { l: 8, r: 10, t: 6, b: 20 },
    font: { family: getComputedStyle(chart).fontFamily, size: 11, color: colour("quiet") },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("text") } },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    showlegend: false,
    dragmode: fixedrange ? false : "zoom",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ticklabelstandoff: 4, ...yaxis },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    ...layout,
  };
  const content = JSON.stringify([traces, whole]);
  if (drawn.get(id) !== content) Plotly.react(chart, traces, whole, CONFIG);
  drawn.set(id, content);
}
