import { densityChart, drawCharts } from "./charts.js";
import { Connection } from "./connection.js";
import { dayChart } from "./fan.js";
import { Model } from "./model.js";
import { showConnection, showPanels } from "./panels.js";
import { Probe } from "./probe.js";
import { showRules } from "./rules.js";
import { Scrubber } from "./scrubber.js";

const model = new Model();
const connection = new Connection(onFrame, showConnection);
const probe = new Probe(model, densityChart, draw);
const scrubber = new Scrubber(model, draw);
dayChart.onClick = (time) => scrubber.chooseNear(time);
let isDrawPending = false;

function onFrame(frame) {
  model.apply(frame);
  showConnection(null, model.feed);
  if (!model.selection && model.maturities.length) {
    const { root, expiry } = model.maturities.find((maturity) => maturity.state === "ok") ?? model.maturities[0];
    select({ root, expiry });
  }
  draw();
}

// However many frames arrive while the browser is busy, it draws once.
function draw() {
  if (isDrawPending) return;
  isDrawPending = true;
  requestAnimationFrame(() => {
    isDrawPending = false;
    showPanels(model);
    showRules(model);
    scrubber.show();
    probe.show();
    drawCharts(model);
  });
}

function select(maturity) {
  if (maturity) history.replaceState(null, "", `#${maturity.root}:${maturity.expiry}`);
  // The levels and the time that were chosen carry over, so that maturities of one root can be compared.
  const isSameRoot = maturity?.root === model.selection?.root;
  model.select(maturity);
  if (!isSameRoot) probe.clear();
  scrubber.follow(isSameRoot);
  connection.follow(maturity);
  draw();
}

function parseKey(key) {
  return key.match(/^#?(?<root>[A-Z0-9._-]+):(?<expiry>\d{4}-\d\d-\d\d)$/)?.groups ?? null;
}

function onChoice(id, choose) {
  document.getElementById(id).addEventListener("click", ({ target }) => {
    const button = target.closest("button");
    if (button) choose(button.value);
  });
}

onChoice("maturities", (key) => select(parseKey(key)));
onChoice("rules", (rule) => {
  model.chosenRule = rule;
  draw();
});
addEventListener("hashchange", () => select(parseKey(location.hash)));
select(parseKey(location.hash));
