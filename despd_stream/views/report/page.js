// Draws the report's charts and their menus. The page holds the modules of views/charts too, joined before this one.

import { Chart } from "../charts/chart.js";
import { element } from "../charts/dom.js";
import { densityFigure, dots, fanMarks, line, movesFigure, smileFigure, termFigure } from "../charts/figures.js";
import { measureValue, price, sentences, timeLeft } from "../charts/format.js";
import { legendPicture, textWidth } from "../charts/legend.js";
import { svg, svgText } from "../charts/marks.js";

const MOST_RIDGES = 10;
const RIDGE_HEIGHT = 1.2;
// Ridges further out than this run off the edges, or they would squeeze the near ones to slivers.
const MOST_DAYS_IN_VIEW = 183;
const { sections, daily } = JSON.parse(document.getElementById("data").textContent);

// A chart as a file that stands on its own: with its title, its legend, and the results that it came from.
function savedPicture(chart, title, frame) {
  const [width, height] = [frame.clientWidth, frame.clientHeight];
  const source = document.getElementById("source").textContent;
  const [legend, legendHeight] = legendPicture(chart.visible, width);
  const top = 30 + legendHeight;
  const whole = Math.ceil(Math.max(width, textWidth(title, "bold 14px sans-serif"), textWidth(source)) + 24);
  const size = { width: whole, height: top + height + 38 };
  const picture = svg(
    "svg",
    { ...size, viewBox: `0 0 ${whole} ${size.height}`, "font-family": "sans-serif", "font-size": 11 },
    svg("title", {}, title),
    svg("rect", { ...size, fill: "var(--card)" }),
    svgText(title, 12, 22, { "font-size": 14, "font-weight": "bold", fill: "var(--text)" }),
    svg("g", { transform: "translate(12 30)" }, legend),
    svg("g", { transform: `translate(12 ${top + 4})` }, ...chart.picture.cloneNode(true).childNodes),
    svgText(source, 12, size.height - 12, { fill: "var(--quiet)" }),
  );
  const style = getComputedStyle(frame);
  return new XMLSerializer()
    .serializeToString(picture)
    .replace(/var\((--\w+)\)/g, (_, key) => style.getPropertyValue(key));
}

// Python sends some figures as data for the code that the dashboard uses too.
function built({ moves, fan, ...figure }) {
  if (moves) return { ...movesFigure(moves), ...figure };
  return fan ? { ...figure, marks: fanMarks(fan.x, fan.rows) } : figure;
}

function showFigures(section, subject, given, ...notes) {
  const figures = given.map(built);
  const place = section.querySelector(".figures");
  place.replaceChildren(...notes);
  const charts = figures.map((figure) => {
    const title = [subject, figure.title].filter(Boolean).join(": ");
    const frame = element("div", { class: "chart", style: `height: ${figure.height}px` });
    const legend = element("div", { class: "legend" });
    const chart = new Chart(frame, legend, title);
    const save = element("a", { href: "#", download: `${title.replace(/[^\p{L}\d.-]+/gu, " ")}.svg` }, "Save SVG");
    save.onclick = () => {
      const picture = savedPicture(chart, `${section.querySelector("h2").textContent} · ${title}`, frame);
      save.href = `data:image/svg+xml,${encodeURIComponent(picture)}`;
    };
    const caption = element("figcaption", {}, element("span", {}, title), save);
    place.append(element("figure", { class: figure.isHalf ? "half" : "" }, caption, legend, frame));
    if (figure.x.isTime) chart.onZoom = (range) => charts.forEach((each) => each.show(each.figure, range));
    return chart;
  });
  charts.forEach((chart, index) => chart.show(figures[index]));
}

// The menus are made here and are not autocompleted, so a browser cannot restore one without its chart after Back.
function addMenu(section, name, onChoice) {
  const menu = element("select", { autocomplete: "off", "aria-label": name });
  menu.onchange = onChoice;
  section.querySelector(".menus").append(element("label", {}, name, menu));
  return menu;
}

function offer(menu, choices, wanted) {
  menu.replaceChildren(...choices.map((choice) => element("option", { value: choice }, choice)));
  menu.value = choices.includes(wanted) ? wanted : choices[0];
}

function setUpCharts(section, charts) {
  const draw = () => showFigures(section, ...charts[menu?.selectedIndex ?? 0]);
  const menu = charts.length > 1 ? addMenu(section, "Chart", draw) : null;
  if (menu)
    offer(
      menu,
      charts.map(([title]) => title),
    );
  draw();
}

// Stacks densities, each scaled to its own peak: that of a day is ten times as tall as that of a quarter.
function ridgesFigure(all, chosen, labelOf) {
  const step = Math.max((all.length - 1) / (MOST_RIDGES - 1), 1);
  const sample = new Set(Array.from({ length: MOST_RIDGES }, (_, index) => all[Math.round(index * step)]));
  const shown = all.filter((each) => sample.has(each) || each === chosen);
  const reach = [];
  const marks = shown.flatMap((each, row) => {
    const peak = Math.max(...each.pdf);
    const outline = [0, ...each.pdf, 0].map((height) => (RIDGE_HEIGHT * height) / peak - row);
    const tone = each.status !== "ok" ? "corridor" : each === chosen ? "live" : "anchored";
    const keys = ["5", "50", "95"].filter((key) => key in each.percentiles);
    const levels = keys.map((key) => each.percentiles[key]);
    const text = keys.map(
      (key, index) => `${each.name} at ${each.time}\n${key}%  ${price(levels[index], each.forward)}`,
    );
    if (each.days <= Math.max(chosen.days, MOST_DAYS_IN_VIEW))
      reach.push(...each.x.filter((_, at) => each.pdf[at] > peak / 50));
    const ticks = { symbol: "tick", isHollow: true, label: " ", text, isUndated: true };
    return [
      line("", [each.x[0], ...each.x, each.x.at(-1)], outline, tone, { width: 1.3, fill: 0.18, isMute: true }),
      dots(
        "",
        levels,
        levels.map(() => -row),
        "text",
        8,
        ticks,
      ),
    ];
  });
  const label = (each) => `${labelOf(each)}\n${timeLeft(each.days)}${each.status === "ok" ? "" : ", degraded"}`;
  return {
    marks,
    x: { range: [Math.min(...reach), Math.max(...reach)] },
    y: { ticks: shown.map((each, row) => [-row, label(each)]) },
    height: Math.max(220, 80 + 36 * shown.length),
  };
}

function dailyFigures(chosen) {
  const { name, day, time, smile, forward, underlying } = chosen;
  const tone = chosen.status === "ok" ? "live" : "corridor";
  const label = chosen.status === "ok" ? "Fit" : "Degraded fit";
  const quoted = smile.quoted_strike.length ? { ...smile, name: "Bid to ask" } : null;
  const sameDay = daily.filter((each) => each.day === day && each.underlying === underlying);
  const sameExpiry = daily.filter((each) => each.name === name).reverse();
  const density = densityFigure({
    density: { ...chosen, name: label, tone },
    level: { name: "Forward", value: forward },
  });
  const figures = [
    { ...density, title: `Density of ${name} at ${time}` },
    {
      ...smileFigure([{ ...smile, name: label, tone }], quoted, forward),
      title: `Implied volatility of ${name} at ${smile.time}`,
    },
    sameExpiry.length > 1 && { ...ridgesFigure(sameExpiry, chosen, (each) => each.day), title: `${name}, day by day` },
    sameDay.length > 1 && {
      ...ridgesFigure(sameDay, chosen, (each) => each.name),
      title: `Expiries of ${underlying} on ${day}`,
    },
    sameDay.length > 1 && {
      ...termFigure(sameDay, time, chosen),
      title: `Percentiles of ${underlying} by date, on ${day}`,
    },
  ];
  return figures.filter(Boolean).map((figure) => ({ height: 300, isHalf: true, ...figure }));
}

function setUpDaily(section) {
  const draw = () => {
    const own = daily.filter(({ name }) => name === expiries.value);
    offer(
      days,
      own.map(({ day }) => day),
      days.value,
    );
    const chosen = own[days.selectedIndex];
    const { atm_vol, l_skewness, l_kurtosis } = chosen.measures;
    const summary =
      `Forward ${price(chosen.forward)}, at-the-money volatility ${measureValue(atm_vol, "volatility")}, ` +
      `L-skewness ${measureValue(l_skewness, "ratio")}, L-kurtosis ${measureValue(l_kurtosis, "ratio")}.`;
    const warnings = chosen.warnings.length ? [element("p", { class: "warning" }, sentences(chosen.warnings))] : [];
    showFigures(section, "", dailyFigures(chosen), element("p", {}, summary), ...warnings);
  };
  const [expiries, days] = ["Expiry", "Day"].map((name) => addMenu(section, name, draw));
  // The page opens on the good density of the last day that is nearest to 30 days.
  const distance = ({ days: left, status }) => Math.abs(left - 30) + (status === "ok" ? 0 : 1e6);
  const [first] = daily.filter(({ day }) => day === daily[0].day).sort((a, b) => distance(a) - distance(b));
  const order = ({ name, underlying }) => `${underlying} ${name.slice(-10)} ${name}`;
  const names = daily.toSorted((a, b) => order(a).localeCompare(order(b))).map(({ name }) => name);
  offer(expiries, [...new Set(names)], first.name);
  draw();
}

sections.forEach(({ charts, isDaily }, place) => {
  const section = document.getElementById(`section-${place}`);
  if (isDaily) setUpDaily(section);
  else if (charts.length) setUpCharts(section, charts);
});

// Paper cannot be clicked, so folded tables open for it.
addEventListener("beforeprint", () => {
  const folded = document.querySelectorAll("details:not([open])");
  for (const each of folded) each.open = true;
  addEventListener("afterprint", () => folded.forEach((each) => (each.open = false)), { once: true });
});
