// The line above the nodes, which says what their colours and numbers belong to.

import { $, html, refill } from "./dom.js";
import { bytes, number, plural, saving, shownName, terminalNoun, wayName } from "./format.js";
import { sentBytes, waysOf } from "./scene.js";

/** `shown` is a delivery of `file`, if the source remembers one. */
export function showCaption(state, file, shown, isPinned) {
  $("#follow").hidden = !isPinned;
  const isPlanning = !state.is_fleet && !state.plan;
  const noun = terminalNoun(state);
  refill($("#caption"), [file, shown, isPlanning, noun], () => {
    if (shown) return named(shown, describe(shown, noun));
    if (file) return named(file, file.kind === "removed" ? "is removed" : `version ${file.newest}, ${bytes(file.size ?? 0)}`);
    if (isPlanning) return "The nodes are working out a plan among themselves. You can publish meanwhile.";
    return `Publish a file to see it reach the ${noun}s.`;
  });
}

function named(file, words) {
  const details = html("span", {}, words);
  details.title = details.textContent;
  return [html("b", { class: "name" }, shownName(file)), details];
}

function describe(delivery, noun) {
  const { kind, version, size, seconds, baseline, lacking } = delivery;
  const without = lacking > 0 && html("span", { class: "warn" }, `; ${plural(lacking, noun)} did not have it yet`);
  if (kind === "removed") return [`was removed as version ${version}`, without];
  const what = `version ${version}, ${bytes(size)}`;
  if (!sentBytes(delivery)) return [what, without];
  const ways = waysOf(delivery).map(([way, count]) => html("b", { class: way }, `${bytes(count)} ${wayName(way)}`));
  return [
    `${what}, arrived in ${number(seconds, 2)} s as `,
    ...ways.flatMap((way, i) => [i > 0 && " and ", way]),
    `: ${saving(sentBytes(delivery), baseline)}`,
    without,
  ];
}
