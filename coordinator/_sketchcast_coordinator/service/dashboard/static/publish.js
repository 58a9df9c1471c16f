// Publishing dropped and chosen files, one after another, and the progress of any delivery.

import { upload } from "./api.js";
import { $, html, refill } from "./dom.js";
import { bytes } from "./format.js";
import { nextSample } from "./sample.js";

let queue = Promise.resolve();
let current = null;

export function setUpPublishing(refresh) {
  const enqueue = (files) => {
    for (const file of files) queue = queue.then(() => publish(file)).then(refresh);
  };
  $("#pick").addEventListener("click", () => $("#file").click());
  $("#file").addEventListener("change", ({ target }) => {
    enqueue([...target.files]);
    target.value = ""; // or choosing the same file again would not be a change
  });
  $("#sample").addEventListener("click", ({ target }) => {
    enqueue([nextSample()]);
    target.textContent = "Change 1% of the sample";
  });
  $("#upload button").addEventListener("click", () => current.abort());
  acceptDrops(enqueue);
}

function acceptDrops(enqueue) {
  const highlight = (on) => document.body.classList.toggle("dropping", on);
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    highlight(!$("main").hidden);
  });
  addEventListener("dragleave", (event) => event.relatedTarget || highlight(false));
  addEventListener("drop", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    highlight(false);
    if ($("main").hidden) return;
    if ([...event.dataTransfer.items].some((item) => item.webkitGetAsEntry()?.isDirectory)) {
      showOutcome("bad", "The page cannot publish a folder; use `sketchcast publish FOLDER`.");
    } else enqueue([...event.dataTransfer.files]);
  });
}

async function publish(file) {
  const showProgress = (sent) => {
    const done = sent >= file.size;
    $("#upload span").textContent = `${done ? "Delivering" : `${bytes(sent)} of`} ${file.name}`;
    if (done) $("#upload progress").removeAttribute("value");
    else $("#upload progress").value = sent / file.size;
    $("#upload button").hidden = done; // the source has it, and goes on regardless
  };
  current = new AbortController();
  showOutcome("", "");
  showProgress(0);
  $("#upload").hidden = false;
  try {
    const { name, version, terminals } = await upload(file, showProgress, current.signal);
    showOutcome("", `Version ${version} of ${name} is at ${place(Object.values(terminals))}.`);
  } catch (error) {
    const cause = error.status ? error.message : "the upload broke off";
    if (current.signal.aborted) showOutcome("", `The upload of ${file.name} was cancelled.`);
    else showOutcome("bad", `Publishing ${file.name} failed: ${cause}.`);
  }
  $("#upload").hidden = true;
}

function showOutcome(tone, text) {
  $("#outcome").className = tone;
  $("#outcome").textContent = text;
}

export function showUnderWay(deliveries) {
  refill($("#under-way"), deliveries, () =>
    deliveries.map(({ name, version, terminals }) => {
      const percents = Object.values(terminals);
      const value = percents.reduce((sum, part) => sum + part, 0) / percents.length;
      const stored = percents.filter((part) => part === 100).length;
      return html(
        "div",
        {},
        html("span", {}, `v${version} of ${name}`),
        html("progress", { max: 100, value, "aria-label": `Delivery of ${name}` }),
        html("small", {}, `${stored} of ${percents.length} stored`),
      );
    }),
  );
}

function place(standings) {
  if (!standings.length) return "the source alone, as no terminal takes it yet";
  return standings.every((standing) => standing === "stored") ? "every terminal" : "every terminal that is connected";
}
