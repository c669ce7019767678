// Draws the chosen chart of each section. `Chart` comes from web/static/chart/, which the page holds too.

function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// A click on an entry hides its marks, or brings them back.
function legend(chart, figure) {
  const hidden = new Set();
  const named = new Map(figure.marks.filter(({ name }) => name).map((mark) => [mark.name, mark]));
  const entry = ({ name, kind, colour, fill, width, isDashed, isHollow, symbol }) => {
    const button = make(
      "button",
      { className: `${fill ? "area" : kind}${isHollow ? " hollow" : ""}`, ariaPressed: "true" },
      name,
    );
    if (typeof symbol === "string") button.classList.add(symbol);
    button.style.setProperty("--mark", colour);
    button.style.setProperty("--stroke", `${Math.ceil(width)}px ${isDashed ? "dashed" : "solid"}`);
    button.onclick = () => {
      if (!hidden.delete(name)) hidden.add(name);
      button.ariaPressed = String(!hidden.has(name));
      chart.show(null, { ...figure, marks: figure.marks.filter((mark) => !hidden.has(mark.name)) });
    };
    return button;
  };
  return make("div", { className: "legend" }, ...(figure.hasLegend === false ? [] : [...named.values()].map(entry)));
}

function saveLink(frame, name) {
  const link = make("a", { href: "#", download: `${name}.svg`, className: "save" }, "Save SVG");
  link.onclick = () => {
    const picture = frame.firstChild.cloneNode(true);
    picture.style.font = "11px sans-serif";
    const style = getComputedStyle(frame);
    const text = new XMLSerializer()
      .serializeToString(picture)
      .replace(/var\((.+?)\)/g, (_, key) => style.getPropertyValue(key));
    link.href = `data:image/svg+xml,${encodeURIComponent(text)}`;
  };
  return link;
}

function showChart(place, name, figures) {
  place.replaceChildren();
  const charts = figures.map((figure) => {
    const frame = make("div", { className: "chart", style: `height: ${figure.height}px` });
    const chart = new Chart(frame, name);
    const key = legend(chart, figure);
    key.append(saveLink(frame, name));
    place.append(make("figure", { className: figure.isHalf ? "half" : "" }, key, frame));
    if (figure.x.isTime) chart.onZoom = (range) => charts.forEach((each) => each.zoom(range));
    return chart;
  });
  charts.forEach((chart, index) => chart.show(null, figures[index]));
}

JSON.parse(document.getElementById("charts").textContent).forEach((charts, place) => {
  const section = document.getElementById(`section-${place}`);
  const select = section.querySelector("select");
  if (!select) return;
  select.onchange = () => showChart(section.querySelector(".figures"), select.value, charts[select.selectedIndex]);
  select.onchange();
});
