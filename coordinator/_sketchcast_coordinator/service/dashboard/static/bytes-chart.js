// A bar for each recent version, inside the outline of what sending it whole takes.

import { $, html, refill } from "./dom.js";
import { bytes, percent, shownName, wayName } from "./format.js";
import { sentBytes as sent, waysOf } from "./scene.js";

const BAR_PIXELS = 40;

const share = (version) => (version.baseline ? percent(sent(version) / version.baseline) : "");

export function showBytes(delivered, shown, onPick) {
  const chart = $("#bytes .chart");
  const recent = delivered.slice(-Math.max(1, Math.floor(chart.clientWidth / BAR_PIXELS)));
  refill($("#bytes .figure"), [shown], () => shown && figure(shown));
  refill(chart, [recent, shown?.id], () => {
    if (!recent.length) {
      return html("p", { class: "empty" }, "Each version's bytes on all links will stand here, against sending it whole.");
    }
    const top = Math.max(1, ...recent.flatMap((version) => [sent(version), version.baseline]));
    return recent.map((version) => bar(version, top, version.id === shown?.id, onPick));
  });
}

function figure(version) {
  if (!version.baseline) return html("b", {}, bytes(sent(version)));
  return [html("b", {}, share(version)), ` of ${bytes(version.baseline)} whole`];
}

function bar(version, top, isShown, onPick) {
  const height = (count) => `${(100 * count) / top}%`;
  const part = (kind, count, below = 0) =>
    count > 0 && html("i", { class: kind, style: { height: height(count), bottom: height(below) } });
  const ways = waysOf(version);
  const below = (index) => ways.slice(0, index).reduce((sum, [, count]) => sum + count, 0);
  const parts = ways.map(([way, count]) => `${bytes(count)} ${wayName(way)}`).join(" and ") || "no bytes";
  const outcome = version.kind === "removed" ? "removed" : `${parts}, against ${bytes(version.baseline)} whole`;
  const description = `${shownName(version)} version ${version.version}: ${outcome}`;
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
      ways.map(([way, count], index) => part(way, count, below(index))),
      html("span", { style: { bottom: height(sent(version)) } }, share(version)),
    ),
    html("small", {}, version.kind === "removed" ? "gone" : `v${version.version}`),
  );
}
