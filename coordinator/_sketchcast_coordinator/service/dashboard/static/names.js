// The published files and folders: each one's newest version, how it travelled, and who has it.

import { $, html, refill, setText, table } from "./dom.js";
import { bytes, plural, saving, shownName, terminalNoun, wayName } from "./format.js";

const MOST_ROWS = 200;

export function showNames(state, shown, onPick) {
  const { files, nodes } = state;
  const terminals = nodes.filter((node) => node.role === "terminal");
  const copies = new Map(files.map(({ name }) => [name, []]));
  for (const copy of terminals.flatMap((node) => node.files)) copies.get(copy.name)?.push(copy);
  const rows = files.slice(0, MOST_ROWS).map((file) => ({
    file,
    lacking: terminals.filter((node) => Object.hasOwn(node.behind, file.name)).length,
    journey: usualJourney(file, copies.get(file.name)),
  }));
  const present = files.filter((file) => file.kind !== "removed").length;
  setText($("#names .figure"), present ? plural(present, "name") : "");
  refill($("#names .rows"), [rows, shown?.name], () => {
    if (!rows.length) return html("p", { class: "empty" }, "Nothing is published yet.");
    const header = ["Name", "Newest", `For one ${terminalNoun(state)}`, "Behind"];
    return table(header, rows.map((row) => cells(row, row.file.name === shown?.name, onPick)));
  });
}

/** The way and the bytes of the terminal in the middle, by bytes, of those that hold the newest. */
function usualJourney(file, copies) {
  const counted = copies.filter(({ version, way, bytes }) => version === file.newest && way && bytes !== null);
  const middle = counted.sort((a, b) => a.bytes - b.bytes)[counted.length >> 1];
  return middle && { way: middle.way, sent: middle.bytes };
}

function cells({ file, lacking, journey }, isShown, onPick) {
  const isRemoved = file.kind === "removed";
  const attributes = { type: "button", "data-key": file.name, "aria-pressed": String(isShown) };
  const title = `${file.name}, ${isRemoved ? "removed" : `a ${file.kind} of ${bytes(file.size ?? 0)}`}`;
  return [
    html("button", { ...attributes, class: isRemoved && "muted", title, onclick: () => onPick(file.name) }, shownName(file)),
    isRemoved ? html("span", { class: "muted" }, "removed") : `v${file.newest}`,
    journey && html("span", { class: journey.way, title: saving(journey.sent, file.size) }, `${bytes(journey.sent)} ${wayName(journey.way)}`),
    html("span", { class: lacking ? "warn" : "muted" }, String(lacking)),
  ];
}
