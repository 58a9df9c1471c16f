// A link is a pipe as wide as its capacity, filled to its planned rate, in the colour of its way.

import { svg } from "./dom.js";
import { bytes, load, wayName } from "./format.js";
import { labelPlacer } from "./geometry.js";

const MIDDLE_FIRST = [0.5, 0.38, 0.62, 0.27, 0.73, 0.18, 0.82];
const ENDS_FIRST = [0.76, 0.24, 0.68, 0.32, 0.5];

const FAMILY = getComputedStyle(document.body).fontFamily;
const LARGE_FONT = `bold 12px ${FAMILY}`;
const SMALL_FONT = `9.5px ${FAMILY}`;
const LOAD_FONT = `11px ${FAMILY}`;

const ruler = document.createElement("canvas").getContext("2d");
const kindOf = (link) => (link.cut ? "cut" : link.idle ? "idle" : (link.way ?? "unused"));

export function drawLinks({ links, g, isFleet }, { curves, pipes }) {
  return links.map((link, i) => {
    const d = curves[i].path;
    const filled = isFleet ? pipes[i] / 2 : Math.max(2, (pipes[i] * (link.rate ?? 0)) / link.capacity);
    const dashes = link.form === "sketch" && `2.5 ${Math.max(2.5, filled / 3)}`;
    return svg(
      "g",
      { class: `link ${kindOf(link)}`, "data-from": link.from, "data-to": link.to },
      svg("title", {}, describe(link, g, isFleet)),
      svg("path", { class: "pipe", d, "stroke-width": pipes[i] }),
      svg("path", { class: "rate", d, "stroke-width": filled, "stroke-dasharray": dashes }),
      link.moving && svg("path", { class: "moving", d }),
    );
  });
}

/** Where room is short, the links that carried most get their labels first. */
export function drawLabels({ links, isFleet }, geometry) {
  const place = labelPlacer(geometry);
  const weight = (i) => (geometry.roomy ? -isCrossed(links[i], links) : links[i].bytes);
  const order = [...links.keys()].sort((a, b) => weight(b) - weight(a));
  return order.map((i) => {
    const link = links[i];
    const lines = linesOf(link, geometry.roomy, isFleet);
    if (!lines.length) return null;
    const [leading, pad] = geometry.roomy ? [14, 6] : [11, 2];
    const width = Math.max(...lines.map(([font, text]) => measure(font, text))) + 2 * pad;
    const height = leading * lines.length + pad;
    const shares = isCrossed(link, links) ? ENDS_FIRST : MIDDLE_FIRST;
    const centre = place(geometry.curves[i], [width, height], shares);
    if (!centre) return null;
    const y = (row) => leading * (row - (lines.length - 1) / 2);
    return svg(
      "g",
      { class: `label ${kindOf(link)}${link.moving ? " outdated" : ""}`, transform: `translate(${centre})` },
      svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: pad + 1 }),
      lines.map(([font, text], row) =>
        svg("text", { class: font === LOAD_FONT && "load", y: y(row), style: { font } }, text),
      ),
    );
  });
}

function linesOf(link, roomy, isFleet) {
  const carried = link.form && !link.idle && bytes(link.bytes, roomy ? 3 : 2);
  const headline = link.cut ? "cut" : carried;
  const font = roomy ? LARGE_FONT : SMALL_FONT;
  return [headline && [font, headline], roomy && !isFleet && [LOAD_FONT, load(link)]].filter(Boolean);
}

function measure(font, text) {
  ruler.font = font;
  return ruler.measureText(text).width;
}

/** A label on a crossing could belong to either link. */
function isCrossed({ route: [a0, a1, bend] }, links) {
  const crosses = ({ route: [b0, b1] }) => b0[0] === a0[0] && (a0[1] - b0[1]) * (a1[1] - b1[1]) < 0;
  return !bend && links.some(crosses);
}

function describe(link, g, isFleet) {
  return [
    `${link.from} → ${link.to}${link.cut ? " (not connected)" : ""}`,
    !isFleet && `Rate ${load(link)}${g ? `, ${link.stripes} of ${g} stripes` : ""}`,
    link.form && `Carried ${bytes(link.bytes)}, ${wayName(link.way)}`,
  ]
    .filter(Boolean)
    .join("\n");
}
