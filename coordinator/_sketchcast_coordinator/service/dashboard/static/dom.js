// Making elements. Strings become text nodes, so no name is ever read as markup.

export const $ = (selector) => document.querySelector(selector);

export function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(element.style, value);
    else if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

/** A cell is text, elements, or a list of both. */
export function table(header, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, row("th", header), rows.map((cells) => row("td", cells)));
}

/** Leaves equal text alone, which keeps a selection and keeps screen readers quiet. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const shown = new WeakMap();

/** Refills an element if `inputs` changed. The focus returns to the child with its data-key. */
export function refill(element, inputs, build) {
  const fingerprint = JSON.stringify(inputs);
  // Replacing a button between its press and its release would swallow the click.
  if (shown.get(element) === fingerprint || element.querySelector("button:active")) return;
  shown.set(element, fingerprint);
  const focused = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren(...[build()].flat().filter(Boolean));
  if (!focused) return;
  const heirs = [...element.querySelectorAll("[data-key]")];
  heirs.find((heir) => heir.dataset.key === focused)?.focus({ preventScroll: true });
}
