// The picture of the network: links, packets, labels and nodes, from back to front.

import { $, refill } from "./dom.js";
import { fit } from "./geometry.js";
import { drawLabels, drawLinks } from "./links.js";
import { drawNodes, neighbour } from "./nodes.js";
import { ground, launch } from "./packets.js";

let geometry = null;
let fittedTo = "";

export function setUpNetwork() {
  $("#nodes").addEventListener("keydown", (event) => {
    const next = neighbour(event.target, event.key);
    if (!next) return;
    event.preventDefault();
    next.focus();
  });
}

export function showNetwork(whole, selected, onSelect) {
  // A fleet takes a replica that stays away out of its network.
  const scene = { ...whole, nodes: whole.nodes.filter((node) => node.at) };
  const viewport = [$("#viewport").clientWidth, $("#viewport").clientHeight];
  const frame = `${scene.id} ${viewport}`;
  if (frame !== fittedTo) {
    const isFirst = fittedTo === ""; // then it scrolls to the source, and later stays as it is left
    fittedTo = frame;
    geometry = fit(scene, viewport);
    ground();
    const [width, height] = geometry.size.map((length) => `${length}px`);
    Object.assign($("#canvas").style, { width, height });
    $("#canvas").className = geometry.roomy ? "roomy" : "compact";
    const source = scene.nodes.findIndex((node) => node.role === "source");
    if (isFirst) $("#viewport").scrollTop = geometry.centres[source][1] - viewport[1] / 2;
  }
  refill($("#links"), [frame, scene.links, scene.g], () => drawLinks(scene, geometry));
  refill($("#labels"), [frame, scene.links], () => drawLabels(scene, geometry));
  refill($("#nodes"), [frame, scene.nodes, selected], () =>
    drawNodes(scene, geometry, selected, onSelect),
  );
}

export const replay = (scene) => launch(scene, geometry);

export function focusNode(name) {
  const buttons = $($("#map").hidden ? "#roster" : "#nodes").querySelectorAll("button");
  [...buttons].find((button) => button.dataset.key === name)?.focus();
}
