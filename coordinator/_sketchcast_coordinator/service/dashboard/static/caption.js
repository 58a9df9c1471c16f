// The line above the network, which says what its colours and numbers belong to.

import { $, html, refill } from "./dom.js";
import { bytes, number } from "./format.js";
import { isDown } from "./scene.js";

export function showCaption(state, shown, isPinned) {
  $("#follow").hidden = !isPinned;
  const hasFiles = state.nodes.some((node) => node.files.length > 0);
  const isPlanning = !state.plan && !state.nodes.some(isDown);
  refill($("#caption"), [shown, state.plan !== null, isPlanning, hasFiles], () => {
    if (isPlanning) return "The nodes are working out a plan among themselves.";
    if (shown) return describe(shown);
    if (!state.plan) return "Planning needs every node to be running.";
    return `The plan stands. Publish a ${hasFiles ? "new version" : "file"} to see it cross the network.`;
  });
}

function describe({ name, version, size, seconds, whole_bytes: whole, sketch_bytes: sketch }) {
  const parts = [
    whole > 0 && html("b", { class: "whole" }, `${bytes(whole)} whole`),
    whole > 0 && sketch > 0 && " and ",
    sketch > 0 && html("b", { class: "sketch" }, `${bytes(sketch)} sketched`),
  ];
  return [
    html("b", { class: "name" }, name),
    html("span", {}, `version ${version}, ${bytes(size)}, arrived in ${number(seconds, 2)} s as `, parts),
  ];
}
