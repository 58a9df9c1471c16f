// A node is a button laid over the links.

import { html } from "./dom.js";

export const CACHE_WORDS = {
  on: "caching",
  off: "cache taken",
  unused: "cache unused",
  undecided: "has storage",
  none: "no cache",
};

export const kappaAndDelta = ({ kappa, delta }) =>
  kappa === null ? "κ – · δ –" : `κ ${kappa.toFixed(2)} · δ ${delta}`;

export function drawNodes({ nodes }, { centres, card, roomy }, selected, onSelect) {
  const byLayer = [...nodes.keys()].sort(
    (a, b) => centres[a][0] - centres[b][0] || centres[a][1] - centres[b][1],
  );
  return byLayer.map((i) => {
    const node = nodes[i];
    const version = node.version === null ? "" : `v${node.version}`;
    const facts = [node.role, node.word, node.cache && kappaAndDelta(node), CACHE_WORDS[node.cache], version];
    const description = `${node.name}: ${facts.filter(Boolean).join(", ")}`;
    const [left, top] = centres[i].map((value, axis) => `${value - card[axis] / 2}px`);
    return html(
      "button",
      {
        type: "button",
        class: `node ${node.role} cache-${node.cache} is-${node.tone}`,
        "data-key": node.name,
        "aria-label": description,
        "aria-pressed": String(node.name === selected),
        title: description,
        style: { left, top, width: `${card[0]}px`, height: `${card[1]}px` },
        onclick: () => onSelect(node.name),
      },
      roomy ? largeFace(node, version) : smallFace(node, version),
      html("i", { class: "kappa", style: { width: `${100 * (node.kappa ?? 0)}%` } }),
    );
  });
}

function largeFace(node, version) {
  const cache = node.role === "source" ? "" : CACHE_WORDS[node.cache];
  return [
    html("span", { class: "row" }, html("b", {}, node.name), html("small", {}, node.role)),
    node.cache && html("span", { class: "row plan" }, kappaAndDelta(node)),
    html(
      "span",
      { class: "row" },
      html("span", { class: node.word ? node.tone : "cache" }, node.word || cache),
      html("span", { class: "version" }, version),
    ),
  ];
}

function smallFace(node, version) {
  const note = node.word || (node.cache === "off" ? "taken" : version);
  return [html("b", {}, node.name), note && html("small", { class: node.word && node.tone }, note)];
}

/** The node's button that lies nearest in the direction of an arrow key. */
export function neighbour(button, key) {
  const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[key];
  if (!way) return null;
  const distance = (other) => {
    const [dx, dy] = [other.offsetLeft - button.offsetLeft, other.offsetTop - button.offsetTop];
    const along = dx * way[0] + dy * way[1];
    return along > 0 ? along + 2 * Math.abs(dx * way[1] + dy * way[0]) : Infinity;
  };
  const others = [...button.parentElement.children].filter((other) => distance(other) < Infinity);
  return others.sort((a, b) => distance(a) - distance(b))[0] ?? button;
}
