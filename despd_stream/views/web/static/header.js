// The header, its banners, and the list of underlyings and maturities.

import { element, show, span } from "../charts/dom.js";
import { city, count, dateTime, maturityName, number, price, roughPrice, timeLeft } from "../charts/format.js";
import { addressOf } from "./address.js";
import { isSameMaturity } from "./model.js";
import { alertEntry } from "./rules.js";
import { stateOf } from "./states.js";

const OLD_VIX_MS = 300_000;
const [list, breachMenu] = ["maturities", "breaches"].map((id) => document.getElementById(id));
let revealed;

export function showHeader(model, outage) {
  const { label, clock, zone, feed, notice, isFinished, breaches } = model;
  document.body.classList.toggle("cut-off", Boolean(outage));
  const trouble = outage ? "Disconnected" : feed && "Source cut off";
  const calm = isFinished ? "Finished" : model.streams ? "Connected" : "Connecting";
  show("connection", trouble || calm).className = `badge ${trouble ? "bad" : "quiet"}`;
  const banners = {
    label,
    feed,
    outage: outage && `${outage}. What you see is out of date. Reconnecting…`,
    // Until there is a density, the middle of the page says what the server is waiting for.
    waiting: model.maturities.length && notice,
  };
  for (const [id, text] of Object.entries(banners)) show(id, text || "").hidden = !text;
  show("clock", ...(clock ? [dateTime(clock, zone), span("quiet", ` ${city(zone)}`)] : []));
  showVix(model);

  const breached = [...new Set(breaches.map(maturityName))];
  breachMenu.hidden = !breaches.length;
  show("breach-count", breached.length > 1 ? `${count(breached.length, "maturity")} in breach` : `Breach: ${breached}`);
  show("breach-list", ...(breachMenu.open ? breaches.map((alert) => alertEntry(alert, model)) : []));
  breachMenu.ontoggle = () => showHeader(model, outage);
}

function showVix(model) {
  const vix = model.figures.find((figure) => figure.name === "vix30");
  if (!vix) return show("vix");
  // The index is withheld when its maturities are doubtful, so the last value may be an old one.
  const isOld = model.clock - Date.parse(vix.as_of) > OLD_VIX_MS;
  const age = isOld ? [span("warn", ` at ${model.time(vix.as_of)}`)] : [];
  show("vix", span("quiet", "vix30 "), element("b", {}, number(vix.value)), ...age);
}

// Maturities that have closed go to the end, with the newest of them first.
function openFirst(maturities) {
  const isClosed = ({ state }) => state.endsWith("settled");
  return [...maturities.filter((each) => !isClosed(each)), ...maturities.filter(isClosed).reverse()];
}

export function showList(model) {
  const groups = [...Map.groupBy(model.maturities, ({ underlying }) => underlying)].sort();
  const entries = groups.flatMap(([underlying, maturities]) => [
    underlyingEntry(underlying, model),
    ...openFirst(maturities).map((maturity) => maturityEntry(maturity, model)),
  ]);
  // The list is one stop for the Tab key, and the arrow keys move within it.
  const current = entries.find((entry) => entry.ariaCurrent === "true");
  for (const entry of entries) entry.tabIndex = entry === (current ?? entries[0]) ? 0 : -1;
  show(list, ...entries);
  const subject = current?.hash.split("?")[0];
  if (subject && subject !== revealed) {
    const { offsetLeft, offsetTop, offsetWidth, offsetHeight } = list.querySelector('[aria-current="true"]');
    const within = (at, start, size, room) => Math.min(Math.max(at, start + size - room), start);
    list.scrollLeft = within(list.scrollLeft, offsetLeft, offsetWidth, list.clientWidth);
    list.scrollTop = within(list.scrollTop, offsetTop, offsetHeight, list.clientHeight);
  }
  revealed = subject;
}

// The levels, rule, measure and time carry over within one underlying, so that its maturities can be compared.
function link(subject, underlying, model, attributes, ...children) {
  const { above, below, rule, measure, at } =
    underlying.toUpperCase() === model.underlying?.toUpperCase() && model.view;
  const href = addressOf({ ...subject, above, below, ...(subject.root && { rule, measure, at }) });
  return element("a", { href, ...attributes }, ...children);
}

function underlyingEntry(underlying, model) {
  const attributes = { class: "underlying", "aria-current": underlying.toUpperCase() === model.view.underlying };
  return link({ underlying }, underlying, model, attributes, span("", underlying), span("", "Any date"));
}

function maturityEntry(maturity, model) {
  const { label, tone } = stateOf(maturity, model);
  const { root, expiry, latest, settlement, days, state } = maturity;
  const spread = latest ? `${roughPrice(latest.forward)} ± ${roughPrice(latest.sd, latest.forward)}` : "No density";
  const isBreached = model.breachesOf(maturity).length > 0;
  const title = settlement == null ? "The forward ± one standard deviation" : "The settlement value";
  return link(
    { root, expiry },
    maturity.underlying,
    model,
    { "aria-current": isSameMaturity(maturity, model.view), title },
    span("", maturityName(maturity)),
    isBreached ? span("badge alarm", "Breach") : span("quiet", days && state !== "expired" ? timeLeft(days) : ""),
    span("quiet", settlement == null ? spread : price(settlement)),
    span(tone, label),
  );
}

list.addEventListener("keydown", (event) => {
  const entries = [...list.children];
  const steps = { ArrowUp: -1, ArrowLeft: -1, ArrowDown: 1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
  if (!steps || event.altKey || event.metaKey) return;
  event.preventDefault();
  entries[Math.min(Math.max(entries.indexOf(event.target) + steps, 0), entries.length - 1)].focus();
});
addEventListener("click", ({ target }) => target.closest("#breach-count") || (breachMenu.open = false));
addEventListener("keydown", ({ key }) => key === "Escape" && (breachMenu.open = false));
