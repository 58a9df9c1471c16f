// Polls the coordinator, remembers what the user has selected, and hands both to the views.

import { Refusal, forgetKey, get, hasKey, takeKeyFromAddress } from "./api.js";
import { showBytes } from "./bytes-chart.js";
import { showCaption } from "./caption.js";
import { showCost } from "./cost-chart.js";
import { $ } from "./dom.js";
import { setUpHeader, showHeader, showHealth } from "./header.js";
import { showInspector } from "./inspector.js";
import { hideLogin, setUpLogin, showLogin } from "./login.js";
import { showNames } from "./names.js";
import { focusNode, replay, setUpNetwork, showNetwork } from "./network.js";
import { setUpPublishing, showUnderWay } from "./publish.js";
import { compose } from "./scene.js";
import { setUpTerminals, showTerminals } from "./terminals.js";

const POLL_MS = 600;
const POLL_MS_PER_NODE = 8; // the answer grows with the cluster
const MANY_NODES = 60; // more are easier to read in the table
const MOST_NODES_DRAWN = 1000;

let known = null; // the last answers, which always belong together
let selected = null; // the name of the node in the inspector
let pinned = null; // the id of a delivery that is shown in place of the newest
let chosen = null; // the published name that is shown in place of the last one delivered
let view = null; // "terminals" or "map", once the user has chosen
let replayed = null; // the id of the delivery last set in motion
let polls = Promise.resolve();

/** Polls run one at a time, so an old answer never replaces a newer one. */
function refresh() {
  polls = polls.then(poll).catch(reportError);
  return polls;
}

async function poll() {
  if (!hasKey()) return showLogin("");
  try {
    known = (await fetchAll()) ?? known;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return showRefusal(error);
  }
  if (!known) return;
  hideLogin();
  document.body.classList.remove("stale");
  showHeader(known.state);
  render();
}

/** Returns null if the topology changed between two of the requests. */
async function fetchAll() {
  const state = await get("state");
  const canDraw = state.nodes.length <= MOST_NODES_DRAWN;
  const isMap = canDraw && (view ?? (state.is_fleet || state.nodes.length > MANY_NODES ? "terminals" : "map")) === "map";
  const drawing = !isMap ? null : known?.drawing?.id === state.drawing ? known.drawing : await get("drawing");
  if (drawing && drawing.id !== state.drawing) return null;
  const shown = state.delivered.find(({ id }) => id === pinned) ?? newestDelivery(state);
  const isKnown = known?.shown?.id === shown?.id;
  const delivery = shown && (isKnown ? known.delivery : await get("deliveries", shown.id));
  return { state, drawing, shown, delivery };
}

function newestDelivery({ delivered }) {
  return delivered.findLast(({ name }) => chosen === null || name === chosen);
}

function showRefusal(error) {
  if (error.status === 401) {
    forgetKey();
    showLogin("The link has expired, or belongs to another cluster.");
  } else {
    document.body.classList.add("stale");
    showHealth("bad", `Trying again: ${error.message}`);
  }
}

function render() {
  if (!known || $("main").hidden) return;
  const { state, drawing, shown, delivery } = known;
  const fileName = shown?.name ?? chosen ?? state.under_way[0]?.name ?? state.files[0]?.name;
  const file = state.files.find(({ name }) => name === fileName);
  const scene = compose(drawing, state, delivery, fileName);
  $("#views").hidden = state.nodes.length > MOST_NODES_DRAWN;
  $("#views").elements.view.value = view ?? (drawing ? "map" : "terminals");
  $("#map").hidden = !drawing;
  $("#terminals").hidden = Boolean(drawing);
  showInspector(scene, selected, refresh);
  showCaption(state, file, shown, chosen !== null || (shown !== undefined && shown.id === pinned));
  if (drawing) showNetwork(scene, selected, select);
  else showTerminals(state, file, selected, select);
  showUnderWay(state.under_way);
  showNames(state, file, choose);
  showBytes(state.delivered.filter(({ name }) => name === fileName), shown, pin);
  if (!state.is_fleet) showCost(state);
  if (drawing && shown && shown.id !== replayed) replay(scene);
  replayed = shown?.id;
}

function select(name) {
  const previous = selected;
  selected = name === selected ? null : name;
  render();
  if (selected === null) focusNode(previous);
  else $("#inspector").focus();
}

function pin(id) {
  pinned = id === newestDelivery(known.state)?.id ? null : id;
  if (id === replayed) replayed = null;
  refresh();
}

function choose(name) {
  [chosen, pinned] = [name, null];
  refresh();
}

takeKeyFromAddress();
addEventListener("hashchange", () => {
  takeKeyFromAddress();
  refresh();
});
addEventListener("keydown", ({ key }) => key === "Escape" && selected !== null && select(null));
$("#close").addEventListener("click", () => select(null));
$("#follow").addEventListener("click", () => choose(null));
$("#views").addEventListener("change", ({ target }) => {
  view = target.value;
  refresh();
});
new ResizeObserver(() => requestAnimationFrame(render)).observe($("#viewport"));
setUpLogin(refresh);
setUpHeader(refresh);
setUpNetwork();
setUpTerminals(render);
setUpPublishing(refresh);

for (;;) {
  if (!document.hidden) await refresh();
  const pause = Math.max(POLL_MS, POLL_MS_PER_NODE * (known?.state.nodes.length ?? 0));
  await new Promise((resolve) => setTimeout(resolve, pause));
}
