// A bar for each recent version, inside the outline of what sending it whole takes.

import { $, html, refill } from "./dom.js";
import { bytes, percent } from "./format.js";

const BAR_PIXELS = 40;

const sent = (version) => version.whole_bytes + version.sketch_bytes;
const share = (version) => (version.baseline ? percent(sent(version) / version.baseline) : "");

export function showBytes(delivered, shown, onPick) {
  const chart = $("#bytes .chart");
  const recent = delivered.slice(-Math.max(1, Math.floor(chart.clientWidth / BAR_PIXELS)));
  refill($("#bytes .figure"), [shown], () => shown && figure(shown));
  refill(chart, [recent, shown?.id], () => {
    if (!recent.length) {
      return html("p", { class: "empty" }, "Each version's bytes on all links will stand here, against sending it whole.");
    }
    const top = Math.max(1, ...recent.flatMap((version) => [sent(version), version.baseline ?? 0]));
    return recent.map((version) => bar(version, top, version.id === shown?.id, onPick));
  });
}

function figure(version) {
  if (!version.baseline) return html("b", {}, bytes(sent(version)));
  return [html("b", {}, share(version)), ` of the ${bytes(version.baseline)} that sending it whole takes`];
}

function bar(version, top, isShown, onPick) {
  const height = (count) => `${(100 * count) / top}%`;
  const part = (kind, count, below = 0) =>
    count > 0 && html("i", { class: kind, style: { height: height(count), bottom: height(below) } });
  const against = version.baseline === null ? "" : ` against ${bytes(version.baseline)} whole`;
  const description = `${version.name} version ${version.version}: ${bytes(sent(version))}${against}`;
  return html(
    "button",
    {
      type: "button",
      class: "bar",
      "data-key": version.id,
      "aria-label": description,
      "aria-pressed": String(isShown),
      title: `${description}\nClick to replay it`,
      onclick: () => onPick(version.id),
    },
    html(
      "span",
      { class: "column" },
      part("baseline", version.baseline),
      part("whole", version.whole_bytes),
      part("sketch", version.sketch_bytes, version.whole_bytes),
      html("span", { style: { bottom: height(sent(version)) } }, share(version)),
    ),
    html("small", {}, `v${version.version}`),
  );
}
