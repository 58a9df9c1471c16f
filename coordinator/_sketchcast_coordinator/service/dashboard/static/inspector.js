// One node's own REST state, and the switch for its cache.

import { get, put } from "./api.js";
import { $, html, refill, setText, table } from "./dom.js";
import { bytes, load, shownName, wayName } from "./format.js";
import { notify } from "./header.js";
import { CACHE_WORDS, kappaAndDelta } from "./nodes.js";

const ASK_EVERY_MS = 1500;

let asked = { name: null };

export function showInspector(scene, name, refresh) {
  const node = scene.nodes.find((candidate) => candidate.name === name);
  $("#inspector").hidden = !node;
  if (!node) {
    asked = { name: null };
    return;
  }
  setText($("#inspected"), `Node ${name}`);
  const links = scene.links.filter((link) => link.from === name || link.to === name);
  refill($("#facts"), [node, links], () => [
    summary(node),
    node.error && html("p", { class: "bad" }, node.error),
    node.last_error && node.last_error !== node.error && html("p", { class: "muted" }, `Last error: ${node.last_error}`),
    cacheSwitch(node, refresh),
    node.files.length > 0 && fileTable(node.files),
    links.length > 0 && linkTable(name, links, scene.isFleet),
  ]);
  ask(name);
}

async function ask(name) {
  if (asked.name === name && performance.now() < asked.until) return;
  if (asked.name !== name) showAnswers("…", "…");
  const mine = (asked = { name, until: Infinity });
  const answers = await get("nodes", name).then(
    ({ status, plan }) => [pretty(status), plan ? pretty(plan) : "The node has no plan yet."],
    (error) => [error.message, error.message],
  );
  mine.until = performance.now() + ASK_EVERY_MS;
  if (asked === mine) showAnswers(...answers);
}

function showAnswers(status, plan) {
  setText($("#raw-status"), status);
  setText($("#raw-plan"), plan);
}

/** Indented JSON, with each point of a trace on one line. */
const pretty = (value) =>
  JSON.stringify(value, null, 2).replace(/\[\n\s+(\d+),\n\s+(\S+)\n\s+\]/g, "[$1, $2]");

function summary(node) {
  const facts = [
    ["State", `${node.role}, ${node.word || node.state}`],
    node.cache && ["Plan", `${kappaAndDelta(node)} · ${CACHE_WORDS[node.cache]}`],
    node.url && ["Address", node.url],
  ].filter(Boolean);
  return html("dl", {}, facts.flatMap(([term, text]) => [html("dt", {}, term), html("dd", {}, text)]));
}

function cacheSwitch(node, refresh) {
  if (node.cache !== "on" && node.cache !== "off") return null;
  const enabled = node.cache === "off";
  const onclick = () =>
    put(["nodes", node.name, "cache"], { enabled }).then(refresh, (error) =>
      notify(`Cannot switch the cache: ${error.message}.`),
    );
  const text = enabled ? "Give the cache back" : "Take the cache away";
  return html("button", { type: "button", "data-key": "cache", onclick }, text);
}

function fileTable(files) {
  const rows = files.map((file) => [
    shownName(file),
    file.version === null ? "–" : `v${file.version}`,
    html("span", { class: file.error && "bad" }, file.error ? `failed: ${file.error}` : file.state),
  ]);
  return table(["File", "Holds", "State"], rows);
}

function linkTable(name, links, isFleet) {
  const rows = links.map((link) => [
    `${link.from === name ? `to ${link.to}` : `from ${link.from}`}${link.cut ? " (cut)" : ""}`,
    isFleet ? "" : load(link),
    link.way ? html("span", { class: link.way }, `${bytes(link.bytes)} ${wayName(link.way)}`) : "–",
  ]);
  return table(["Link", isFleet ? "" : "Rate", "Carried"], rows);
}
