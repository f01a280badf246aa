// Builds elements. A string only ever becomes text, never markup.

/** @typedef {Node | string | number | false | null | undefined | Children} Child */
/** @typedef {Array<Child>} Children */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes] A function is a listener, and `style` goes through the CSSOM.
 * @param {Children} children
 */
export function element(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {Children} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {HTMLElement | SVGElement} T
 * @param {T} node
 * @param {Attributes} attributes
 * @param {Children} children
 */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (name === "style") node.style.cssText = String(value);
    else if (value !== false && value !== undefined)
      node.setAttribute(name, value === true ? "" : String(value));
  }
  node.append(...nodes(children));
  return node;
}

/**
 * @param {Child} child
 * @returns {(Node | string)[]}
 */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === false || child === null || child === undefined) return [];
  return [typeof child === "number" ? String(child) : child];
}

/** @type {WeakMap<Element, string>} */
const shown = new WeakMap();

/**
 * Builds the content of `parent` anew, unless `inputs` are as they were. Focus stays on the element
 * with the same `data-key`.
 * @param {Element} parent
 * @param {unknown} inputs
 * @param {() => Child} build
 */
export function show(parent, inputs, build) {
  const text = JSON.stringify(inputs);
  if (shown.get(parent) === text) return;
  shown.set(parent, text);
  const key = parent.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  parent.replaceChildren(...nodes(build()));
  if (key) focus(parent, key, { preventScroll: true });
}

/**
 * @param {Element} parent
 * @param {string} key
 * @param {FocusOptions} [options]
 */
export function focus(parent, key, options) {
  const target = parent.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (target instanceof HTMLElement) target.focus(options);
}

/** @param {string} selector */
export function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * @param {string} label
 * @param {() => unknown} click
 * @param {Attributes} [attributes]
 */
export function button(label, click, attributes = {}) {
  return element("button", { type: "button", "data-key": label, click, ...attributes }, label);
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {Attributes} [attributes]
 */
export function select(label, options, chosen, attributes = {}) {
  const choices = options.map(([value, text]) =>
    element("option", { value, selected: value === chosen }, text),
  );
  return element("select", { "aria-label": label, "data-key": label, ...attributes }, choices);
}

/**
 * @param {string[]} headings
 * @param {Children[]} rows
 * @param {string} [kind]
 */
export function table(headings, rows, kind) {
  const head = element(
    "tr",
    {},
    headings.map((text) => element("th", { scope: "col" }, text)),
  );
  const body = rows.map((cells) =>
    element(
      "tr",
      {},
      cells.map((cell) => element("td", {}, cell)),
    ),
  );
  return element("table", { class: kind }, element("thead", {}, head), element("tbody", {}, body));
}

/** @param {string} state */
export function badge(state) {
  return element("span", { class: "badge", "data-state": state }, state);
}

/** @param {Child} text */
export function faint(text) {
  return element("span", { class: "faint" }, text);
}

/** @param {string} text */
export function empty(text) {
  return element("p", { class: "empty" }, text);
}

/** @param {number} at Milliseconds since 1970. */
export function time(at) {
  return element("time", {}, new Date(at).toTimeString().slice(0, 8));
}
