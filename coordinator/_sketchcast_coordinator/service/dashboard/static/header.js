// The top of the page: the cluster's health, the choices, and notices of what failed.

import { put } from "./api.js";
import { $, setText } from "./dom.js";
import { capitalised, plural, terminalNoun } from "./format.js";
import { isDown, isFailing } from "./scene.js";

let unanswered = 0;

export function setUpHeader(refresh) {
  $("#notice button").addEventListener("click", () => ($("#notice").hidden = true));
  let queue = Promise.resolve(); // so that the last of several quick choices is the one that stays
  $("#choices").addEventListener("change", ({ target: { name, value } }) => {
    unanswered++;
    queue = queue
      .then(() => put(["choice"], { [name]: value }))
      .catch((error) => notify(`Cannot change the ${name}: ${error.message}.`))
      .then(refresh)
      .finally(() => unanswered--);
  });
}

export function showHeader(state) {
  document.title = `${state.name} · sketchcast`;
  setText($("#network-name"), state.name);
  setText($("#views [value=terminals]").nextSibling, `${capitalised(terminalNoun(state))}s`);
  showHealth(...health(state));
  document.body.classList.toggle("fleet", state.is_fleet);
  $("#given").hidden = !state.offers_given;
  if (unanswered) return;
  $("#choices").elements.caching.value = state.caching;
  $("#choices").elements.scheme.value = state.scheme;
}

export function showHealth(tone, text) {
  $("#health").className = tone;
  setText($("#health"), text);
}

export function notify(text) {
  $("#notice span").textContent = text;
  $("#notice").hidden = false;
}

function health({ nodes, ready, plan, is_fleet: isFleet }) {
  const down = nodes.filter(isDown).length;
  const failed = nodes.filter(isFailing).length;
  if (down) return ["bad", `${down} of ${plural(nodes.length, "node")} down`];
  if (failed) return ["bad", `${plural(failed, "node")} failing`];
  if (ready) return ["good", `${plural(nodes.length, "node")} ready`];
  return ["busy", plan || isFleet ? "Linking" : "Planning"];
}
