// A link is a pipe as wide as its capacity, filled to its planned rate, in the colour of its form.

import { svg } from "./dom.js";
import { bytes, formName, load } from "./format.js";
import { labelPlacer } from "./geometry.js";

const MIDDLE_FIRST = [0.5, 0.38, 0.62, 0.27, 0.73, 0.18, 0.82];
const ENDS_FIRST = [0.72, 0.28, 0.8, 0.2, 0.5];

const kindOf = (link) => (link.cut ? "cut" : link.idle ? "idle" : (link.form ?? "unused"));

export function drawLinks({ links, g }, { curves, pipes }) {
  return links.map((link, i) => {
    const d = curves[i].path;
    const filled = Math.max(1.5, (pipes[i] * (link.rate ?? 0)) / link.capacity);
    const dashes = link.form === "sketch" && `2.5 ${Math.max(3, filled / 2)}`;
    return svg(
      "g",
      { class: `link ${kindOf(link)}`, "data-from": link.from, "data-to": link.to },
      svg("title", {}, describe(link, g)),
      svg("path", { class: "pipe", d, "stroke-width": pipes[i] }),
      svg("path", { class: "rate", d, "stroke-width": filled, "stroke-dasharray": dashes }),
      link.moving && svg("path", { class: "moving", d }),
    );
  });
}

/** The links that carried most get their labels first, since there may not be room for all. */
export function drawLabels({ links }, geometry) {
  const place = labelPlacer(geometry);
  const order = [...links.keys()].sort((a, b) => links[b].bytes - links[a].bytes);
  return order.map((i) => {
    const link = links[i];
    const lines = linesOf(link, geometry.roomy);
    if (!lines.length) return null;
    const [letter, leading, pad] = geometry.roomy ? [6.5, 14, 6] : [5.2, 11, 2];
    const width = letter * Math.max(...lines.map(([, text]) => text.length)) + 2 * pad;
    const height = leading * lines.length + pad;
    const shares = isCrossed(link, links) ? ENDS_FIRST : MIDDLE_FIRST;
    const centre = place(geometry.curves[i], [width, height], shares);
    if (!centre) return null;
    const y = (row) => leading * (row - (lines.length - 1) / 2);
    return svg(
      "g",
      { class: `label ${kindOf(link)}`, transform: `translate(${centre})` },
      svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: pad + 1 }),
      lines.map(([kind, text], row) => svg("text", { class: kind, y: y(row) }, text)),
    );
  });
}

function linesOf(link, roomy) {
  const carried = link.form && !link.idle && bytes(link.bytes, roomy ? 3 : 2);
  const headline = link.cut ? "cut" : carried;
  return [headline && ["carried", headline], roomy && ["load", load(link)]].filter(Boolean);
}

/** A label on a crossing could belong to either link. */
function isCrossed({ route: [a0, a1, bend] }, links) {
  const crosses = ({ route: [b0, b1] }) => b0[0] === a0[0] && (a0[1] - b0[1]) * (a1[1] - b1[1]) < 0;
  return !bend && links.some(crosses);
}

function describe(link, g) {
  return [
    `${link.from} → ${link.to}${link.cut ? " (not connected)" : ""}`,
    `Rate ${load(link)}${g ? `, ${link.stripes} of ${g} stripes` : ""}`,
    link.form && `Carried ${bytes(link.bytes)}, ${formName(link.form)}`,
  ]
    .filter(Boolean)
    .join("\n");
}
