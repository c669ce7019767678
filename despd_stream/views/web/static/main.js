// Starts the page, and keeps the address, the model and the picture in step.

import { addressOf, parseAddress } from "./address.js";
import { Charts } from "./charts.js";
import { Connection } from "./connection.js";
import { Controls } from "./controls.js";
import { showHeader, showList } from "./header.js";
import { Model, isSameMaturity } from "./model.js";
import { Probe } from "./probe.js";
import { showRules } from "./rules.js";
import { showSummary } from "./summary.js";

// Browsers limit how often a page may change its address.
const ADDRESS_DELAY_MS = 150;

const model = new Model(draw);
const connection = new Connection(onFrame, onOutage);
const charts = new Charts(model, change);
const probe = new Probe(model, charts.density, change, draw);
const controls = new Controls(model, change);
let outage = null;
let isDrawPending = false;
let addressTimer;
// The address that the view was last read from or written to.
let address;

function onFrame(frame, isFirst) {
  outage = null;
  model.apply(frame, isFirst);
  if (!Object.keys(model.view).length && model.maturities.length) change(whatNeedsAttention());
  if (Object.keys(frame).length || model.view.underlying) draw();
}

function onOutage(cause) {
  outage = cause;
  draw();
}

function whatNeedsAttention() {
  const { breaches, maturities } = model;
  const { root, expiry } = breaches[0] ?? maturities.find(({ state }) => state === "ok") ?? maturities[0];
  return { root, expiry };
}

// Changes part of the view. A step is one that Back undoes; a level that is typed, or a slide in time, is not.
function change(changes, isStep = false) {
  const view = { ...model.view, ...changes };
  if (isStep) {
    storeAddress();
    history.pushState(null, "", addressOf(view));
    address = location.hash;
  } else {
    addressTimer ??= setTimeout(storeAddress, ADDRESS_DELAY_MS);
  }
  open(view);
}

function storeAddress() {
  // An address that has changed, and whose event has not come yet, must not be overwritten.
  if (addressTimer && location.hash === address) {
    history.replaceState(null, "", addressOf(model.view));
    address = location.hash;
  }
  clearTimeout(addressTimer);
  addressTimer = undefined;
}

function open(view) {
  model.choose(view);
  connection.follow(view);
  draw();
}

function openAddress() {
  clearTimeout(addressTimer);
  addressTimer = undefined;
  address = location.hash;
  const [view, before] = [parseAddress(address), model.view];
  open(view);
  // On a phone the alerts are far below the density that they open.
  if (view.at && (view.at !== before.at || !isSameMaturity(view, before))) {
    for (const scrolled of [window, document.querySelector("main")]) scrolled.scrollTo(0, 0);
  }
}

// However many frames arrive while the browser is busy, it draws once.
function draw() {
  if (isDrawPending) return;
  isDrawPending = true;
  requestAnimationFrame(() => {
    isDrawPending = false;
    if (!outage) model.ask();
    document.body.dataset.view = model.view.underlying ? "underlying" : model.view.root ? "maturity" : "none";
    showHeader(model, outage);
    showList(model);
    showSummary(model);
    showRules(model);
    controls.show();
    charts.show(probe.question);
    probe.show();
  });
}

// The address must be current before a link leaves it, for Back to return to the same view.
addEventListener("click", storeAddress, true);
addEventListener("hashchange", openAddress);
openAddress();
