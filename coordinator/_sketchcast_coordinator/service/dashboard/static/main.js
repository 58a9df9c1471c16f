// Polls the coordinator, remembers what the user has selected, and hands both to the views.

import { Refusal, forgetKey, get, hasKey, takeKeyFromAddress } from "./api.js";
import { showBytes } from "./bytes-chart.js";
import { showCaption } from "./caption.js";
import { showCost } from "./cost-chart.js";
import { $ } from "./dom.js";
import { setUpHeader, showHeader, showHealth } from "./header.js";
import { showInspector } from "./inspector.js";
import { hideLogin, setUpLogin, showLogin } from "./login.js";
import { focusNode, replay, setUpNetwork, showNetwork } from "./network.js";
import { setUpPublishing, showUnderWay } from "./publish.js";
import { compose } from "./scene.js";

const POLL_MS = 600;

let known = null; // the last answers, which always belong together
let selected = null; // the name of the node in the inspector
let pinned = null; // the id of a delivery that is shown in place of the newest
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
  const drawing = known?.drawing.id === state.drawing ? known.drawing : await get("drawing");
  if (drawing.id !== state.drawing) return null;
  const shown = state.delivered.find(({ id }) => id === pinned) ?? state.delivered.at(-1);
  const isKnown = known?.shown?.id === shown?.id;
  const delivery = shown && (isKnown ? known.delivery : await get("deliveries", shown.id));
  return { state, drawing, shown, delivery };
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
  const fileName = shown?.name ?? state.under_way[0]?.name ?? state.nodes[0].files[0]?.name;
  const scene = compose(drawing, state, delivery, fileName);
  showInspector(scene, selected, refresh);
  showCaption(state, shown, shown !== undefined && shown.id === pinned);
  showNetwork(scene, selected, select);
  showUnderWay(state.under_way);
  showBytes(state.delivered, shown, pin);
  showCost(state);
  if (shown && shown.id !== replayed) replay(scene);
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
  pinned = id === known.state.delivered.at(-1)?.id ? null : id;
  if (id === replayed) replayed = null;
  refresh();
}

takeKeyFromAddress();
addEventListener("hashchange", () => {
  takeKeyFromAddress();
  refresh();
});
addEventListener("keydown", ({ key }) => key === "Escape" && selected !== null && select(null));
$("#close").addEventListener("click", () => select(null));
$("#follow").addEventListener("click", () => pin(null));
new ResizeObserver(() => requestAnimationFrame(render)).observe($("#viewport"));
setUpLogin(refresh);
setUpHeader(refresh);
setUpNetwork();
setUpPublishing(refresh);

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
