// A row for each terminal, those in most need of attention first.

import { $, html, refill, table } from "./dom.js";
import { bytes, capitalised, duration, plural, shownName, terminalNoun, wayName } from "./format.js";
import { isDown, isFailing } from "./scene.js";

const MOST_ROWS = 300;

const isBehind = (node) => Object.keys(node.behind).length > 0;
const GROUPS = {
  all: { tone: "", holds: () => true },
  current: { tone: "good", holds: (node) => !isBehind(node) && !isDown(node) && !isFailing(node) },
  behind: { tone: "warn", holds: isBehind },
  down: { tone: "bad", holds: isDown },
  failing: { tone: "bad", holds: isFailing },
};
const collator = new Intl.Collator("en", { numeric: true });

let group = "all";

export function setUpTerminals(render) {
  $("#search").addEventListener("input", render);
  $("#tallies").addEventListener("click", ({ target }) => {
    group = target.closest("button")?.dataset.key ?? group;
    render();
  });
}

/** `file` is the published name whose versions are shown, if there is one. */
export function showTerminals(state, file, selected, onSelect) {
  const terminals = state.nodes.filter((node) => node.role === "terminal");
  const noun = terminalNoun(state);
  $("#search").placeholder = $("#search").ariaLabel = `Find a ${noun}`;
  const counts = Object.entries(GROUPS).map(([name, { holds }]) => [name, terminals.filter(holds).length]);
  refill($("#tallies"), [counts, group], () => counts.map(tally));

  const sought = $("#search").value.trim().toLowerCase();
  const found = terminals.filter((node) => GROUPS[group].holds(node) && node.name.toLowerCase().includes(sought));
  found.sort((a, b) => urgency(b) - urgency(a) || collator.compare(a.name, b.name));
  const rows = found.slice(0, MOST_ROWS).map((node) => facts(node, file, state.now));
  const header = [capitalised(noun), "State", "Holds", "Came", "Behind", "Last seen", "Last error"];
  refill($("#roster"), [rows, found.length, terminals.length, selected], () => {
    if (!terminals.length) return html("p", { class: "empty" }, "No replica has joined yet. Run ", html("code", {}, "sketchcast invite"), " here, and paste its line on another machine.");
    if (!found.length) return html("p", { class: "empty" }, `No ${noun} fits.`);
    const rest = found.length - rows.length;
    return [
      table(header, rows.map((row) => cells(row, selected, onSelect))),
      rest > 0 && html("p", { class: "more" }, `And ${plural(rest, "other")}. Search for a name to see one.`),
    ];
  });
}

function tally([name, count]) {
  const attributes = { type: "button", "data-key": name, "aria-pressed": String(name === group) };
  return html("button", { ...attributes, class: count ? GROUPS[name].tone : "muted" }, `${count} ${name}`);
}

const urgency = (node) => 4 * isFailing(node) + 2 * isBehind(node) + isDown(node);

/** Plain text, so that a row is drawn anew only when it would look different. */
function facts(node, file, now) {
  const copy = node.files.find(({ name }) => name === file?.name);
  const error = node.error && !isDown(node) ? node.error : node.files.find((each) => each.error)?.error;
  const past = node.last_error && `${duration(now - node.last_error_at)} ago: ${node.last_error}`;
  return {
    name: node.name,
    state: stateOf(node),
    holds: holding(node, copy, file),
    came: copy?.way && copy.version === file.newest && [copy.way, copy.bytes],
    behind: lag(node),
    seen: !isDown(node) ? "now" : node.last_seen ? `${duration(now - node.last_seen)} ago` : "never",
    error: [error ? "bad" : "muted", error || past || ""],
  };
}

function stateOf(node) {
  if (isDown(node)) return ["bad", "down"];
  if (isFailing(node)) return ["bad", "failing"];
  if (node.files.some(({ state }) => state === "updating")) return ["busy", "updating"];
  return isBehind(node) ? ["warn", "behind"] : ["good", "current"];
}

function holding(node, copy, file) {
  if (file?.kind === "removed" && !Object.hasOwn(node.behind, file.name)) return `${file.name} removed`;
  if (!copy || copy.version === null) return "–";
  return `${shownName(copy)} v${copy.version}${copy.version < file.newest ? ` of ${file.newest}` : ""}`;
}

function lag({ behind, behind_seconds: seconds }) {
  const names = Object.keys(behind);
  if (!names.length) return "";
  const versions = Object.values(behind).reduce((sum, count) => sum + count, 0);
  const of = names.length === 1 ? names[0] : plural(names.length, "name");
  return `${plural(versions, "version")} of ${of}, ${duration(seconds)}`;
}

function cells({ name, state, holds, came, behind, seen, error }, selected, onSelect) {
  const pressed = String(name === selected);
  return [
    html("button", { type: "button", "data-key": name, "aria-pressed": pressed, title: name, onclick: () => onSelect(name) }, name),
    html("span", { class: state[0] }, state[1]),
    holds,
    came && [html("span", { class: came[0] }, wayName(came[0])), came[1] !== null && `, ${bytes(came[1])}`],
    behind,
    html("span", { class: seen === "now" && "muted" }, seen),
    html("span", { class: error[0], title: error[1] }, error[1]),
  ];
}
