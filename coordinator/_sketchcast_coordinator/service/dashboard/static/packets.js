// Replays a delivery, layer after layer: blocks for whole stripes, sparks for sketches.

import { $, svg } from "./dom.js";

const CROSSING_MS = 2400; // from the source to the last layer
const SLOWEST_HOP_MS = 900;
const MOST_PACKETS = 400;

let flying = [];

export function launch({ links }, { curves, roomy }) {
  if (document.hidden || matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  const layers = links.reduce((most, link) => Math.max(most, link.route.at(-1)[0]), 1);
  const hop = Math.min(SLOWEST_HOP_MS, CROSSING_MS / layers);
  const now = performance.now();
  const wasIdle = flying.length === 0;
  links.forEach((link, i) => {
    if (!link.form || link.idle) return;
    const count = Math.ceil((link.form === "whole" ? 8 : 3) * (roomy ? 1 : 0.5));
    for (let n = 0; n < count && flying.length < MOST_PACKETS; n++) {
      flying.push({
        element: $("#packets").appendChild(shape(link.form, roomy ? 6.5 : 4)),
        curve: curves[i],
        start: now + hop * link.route[0][0] + n * Math.max(hop / 8, 90),
        duration: hop * (link.route.at(-1)[0] - link.route[0][0]),
      });
    }
  });
  if (wasIdle) requestAnimationFrame(advance);
}

export function ground() {
  for (const packet of flying) packet.start = -Infinity;
}

function shape(form, r) {
  const common = { class: `packet ${form}`, visibility: "hidden" };
  return form === "whole"
    ? svg("rect", { ...common, x: -r, y: -r, width: 2 * r, height: 2 * r, rx: r / 3 })
    : svg("circle", { ...common, r: r * 0.7 });
}

function advance(now) {
  flying = flying.filter(({ element, curve, start, duration }) => {
    const share = (now - start) / duration;
    if (share >= 1) element.remove();
    else if (share >= 0) {
      element.setAttribute("transform", `translate(${curve.at(share)})`);
      element.removeAttribute("visibility");
    }
    return share < 1;
  });
  if (flying.length) requestAnimationFrame(advance);
}
