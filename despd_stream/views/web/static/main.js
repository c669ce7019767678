import { drawCharts } from "./charts.js";
import { Connection } from "./connection.js";
import { Model } from "./model.js";
import { showConnection, showPanels } from "./panels.js";

const model = new Model();
const connection = new Connection(onFrame, showConnection);
let isDrawPending = false;

function onFrame(frame) {
  showConnection(null);
  model.apply(frame);
  if (!model.selection && model.maturities.length) {
    select(model.maturities.find((maturity) => maturity.state === "ok") ?? model.maturities[0]);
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
    drawCharts(model);
  });
}

function select(maturity) {
  if (maturity) history.replaceState(null, "", `#${maturity.root}:${maturity.expiry}`);
  model.select(maturity);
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
addEventListener("resize", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
select(parseKey(location.hash));
