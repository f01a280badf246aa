// The dependency graph, coloured by state.

import { element, empty, faint, focus, show, svg } from "./dom.js";
import { arrange, route } from "./layers.js";
import { generationOf, placesOf } from "./model.js";
import { matches, state, update } from "./store.js";

/**
 * @import { Box } from "./layers.js"
 * @import { Feature } from "./model.js"
 */

/** With more features than this, each takes one line. */
const ROOMY = 40;
const PROBLEM_HEIGHT = 52;

/** @type {Record<string, [number, number]>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @type {import("./store.js").View} */
export const graph = {
  title: "Graph",
  render(pane) {
    const { features, filter, chosen } = state;
    const maxHeight = Math.max(360, (pane.parentElement?.clientHeight ?? 0) - 56);
    show(pane, [features, filter, chosen, maxHeight], () =>
      features.length === 0 ? empty("There is no plugin yet.") : picture(features, maxHeight),
    );
  },
};

/**
 * @param {Feature[]} features
 * @param {number} maxHeight
 */
function picture(features, maxHeight) {
  const isRoomy = features.length <= ROOMY;
  const [width, height, gap] = isRoomy ? [224, 54, 18] : [132, 24, 6];
  const known = new Set(features.map(({ id }) => id));
  const edges = features.flatMap(({ id, build }) =>
    (build?.requires ?? []).filter((edge) => known.has(edge.id)).map((edge) => ({ from: id, ...edge })),
  );
  const outgoing = Map.groupBy(edges, (edge) => edge.from);
  const nodes = features.map(({ id, problem }) => ({
    id,
    requires: outgoing.get(id)?.map((edge) => edge.id) ?? [],
    height: height + (problem ? PROBLEM_HEIGHT : 0),
  }));
  const boxes = arrange(nodes, { width, gap, maxHeight });
  const boxOf = (/** @type {string} */ id) => /** @type {Box} */ (boxes.get(id));

  const paths = edges.map(({ from, id, optional }) => {
    const [start, end] = [boxOf(id), boxOf(from)];
    const ends = { x1: start.x + width, y1: start.y + height / 2, x2: end.x, y2: end.y + height / 2 };
    const d = route(ends, isRoomy ? [...boxes.values()] : [], { width, gap });
    return svg("path", { d, class: optional ? "optional" : undefined });
  });
  const cards = features.map((feature) => card(feature, boxOf(feature.id), width, isRoomy));
  /** @param {string} id */
  const highlight = (id) => {
    const own = edges.filter((edge) => edge.from === id || edge.id === id);
    const near = new Set(own.flatMap((edge) => [edge.from, edge.id]));
    for (const [at, path] of paths.entries()) path.classList.toggle("near", own.includes(edges[at]));
    canvas.classList.toggle("focused", near.size > 0);
    for (const [at, card] of cards.entries()) card.classList.toggle("near", near.has(features[at].id));
  };
  const size = {
    width: Math.max(...[...boxes.values()].map((box) => box.x + width)),
    height: Math.max(...[...boxes.values()].map((box) => box.y + box.height)),
  };
  const canvas = element(
    "div",
    { class: isRoomy ? "canvas" : "canvas dense", style: `width: ${size.width}px; height: ${size.height}px` },
    svg("svg", { ...size, "aria-hidden": "true" }, paths),
    cards,
  );
  for (const [at, card] of cards.entries()) {
    const { id } = features[at];
    for (const type of ["pointerenter", "focus"]) card.addEventListener(type, () => highlight(id));
    card.addEventListener("pointerleave", () => highlight(state.chosen));
    card.addEventListener("keydown", (event) => {
      const next = ARROWS[event.key] && neighbour(boxes, boxOf(id), ARROWS[event.key]);
      if (!next) return;
      event.preventDefault();
      focus(canvas, `feature ${next}`);
    });
  }
  highlight(state.chosen);
  return canvas;
}

/**
 * @param {Feature} feature
 * @param {Box} box
 * @param {number} width
 * @param {boolean} isRoomy
 */
function card(feature, { x, y, height }, width, isRoomy) {
  const { id, build, problem } = feature;
  const generation = generationOf(feature);
  const facts = [feature.state, generation > 1 && `gen ${generation}`, placesOf(build).join(", ")];
  const attributes = {
    type: "button",
    class: matches(id, feature.state) ? "node" : "node dimmed",
    style: `left: ${x}px; top: ${y}px; width: ${width}px; height: ${height}px`,
    title: problem ?? `${id} is ${feature.state}`,
    "data-key": `feature ${id}`,
    "data-state": feature.state,
    "aria-pressed": String(id === state.chosen),
    click: () => update({ chosen: id }),
  };
  return element(
    "button",
    attributes,
    element("span", { class: "name" }, element("b", {}, id), isRoomy && faint(build?.version)),
    isRoomy && faint(facts.filter(Boolean).join(" · ")),
    problem && element("span", { class: "problem" }, problem),
  );
}

/**
 * The id of the nearest box in a direction.
 * @param {Map<string, Box>} boxes
 * @param {Box} from
 * @param {[number, number]} direction
 */
function neighbour(boxes, from, [right, down]) {
  const ahead = [...boxes].filter(([, { x, y }]) => (x - from.x) * right + (y - from.y) * down > 0);
  const distance = (/** @type {Box} */ { x, y }) => Math.abs(x - from.x) * 10 + Math.abs(y - from.y);
  return ahead.sort(([, a], [, b]) => distance(a) - distance(b))[0]?.[0];
}
