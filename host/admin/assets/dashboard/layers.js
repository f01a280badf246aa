// Places a dependency graph in columns, each node to the right of what it requires.

/**
 * @typedef {{id: string, requires: string[], height: number}} Node
 * @typedef {{x: number, y: number, height: number}} Box
 */

/**
 * @param {Node[]} nodes
 * @param {{width: number, gap: number, maxHeight: number}} measures A taller layer is wrapped.
 */
export function arrange(nodes, { width, gap, maxHeight }) {
  /** @type {Map<string, Box>} */
  const boxes = new Map();
  let x = 0;
  for (const layer of layers(nodes)) {
    // Level with what it requires, which keeps edges short and crossings few.
    /** @param {Node} node */
    const level = ({ requires }) => {
      const placed = requires.flatMap((id) => boxes.get(id) ?? []);
      return placed.reduce((sum, box) => sum + box.y, 0) / Math.max(placed.length, 1);
    };
    const sorted = layer.map((node) => ({ node, level: level(node) })).sort((a, b) => a.level - b.level);
    let y = 0;
    for (const { node } of sorted) {
      if (y > 0 && y + node.height > maxHeight) [x, y] = [x + width + gap, 0];
      boxes.set(node.id, { x, y, height: node.height });
      y += node.height + gap;
    }
    x += width + 5 * gap;
  }
  return boxes;
}

/**
 * The path of an edge. It passes between the boxes in its way, lest it seem to end in one.
 * @param {{x1: number, y1: number, x2: number, y2: number}} ends
 * @param {Box[]} boxes
 * @param {{width: number, gap: number}} measures
 */
export function route({ x1, y1, x2, y2 }, boxes, { width, gap }) {
  /** @type {(x1: number, y1: number, x2: number, y2: number) => string} */
  const curve = (x1, y1, x2, y2) => `C${x1 + 3 * gap} ${y1} ${x2 - 3 * gap} ${y2} ${x2} ${y2}`;
  const between = boxes.filter(({ x }) => x > x1 && x < x2);
  if (between.length === 0) return `M${x1} ${y1}${curve(x1, y1, x2, y2)}`;
  const isFree = (/** @type {number} */ lane) =>
    between.every(({ y, height }) => lane < y || lane > y + height);
  const lanes = between.flatMap(({ y, height }) => [y - gap / 2, y + height + gap / 2]).filter(isFree);
  const detour = (/** @type {number} */ lane) => Math.abs(lane - y1) + Math.abs(lane - y2);
  const [lane] = lanes.sort((a, b) => detour(a) - detour(b));
  const lefts = between.map(({ x }) => x);
  const [left, right] = [Math.min(...lefts), Math.max(...lefts) + width];
  return `M${x1} ${y1}${curve(x1, y1, left, lane)}H${right}${curve(right, lane, x2, y2)}`;
}

/**
 * Nodes without any edge come last, where they are in no edge's way.
 * @param {Node[]} nodes
 */
function layers(nodes) {
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const required = new Set(nodes.flatMap((node) => node.requires));
  /** @type {Map<string, number>} */
  const depths = new Map();
  /** @type {(id: string) => number} */
  const depthOf = (id) => {
    if (!depths.has(id)) {
      // First, so that a cycle ends here.
      depths.set(id, -1);
      depths.set(id, 1 + Math.max(-1, ...(byId.get(id)?.requires.map(depthOf) ?? [])));
    }
    return depths.get(id) ?? 0;
  };
  const isAlone = (/** @type {Node} */ node) => node.requires.length === 0 && !required.has(node.id);
  const groups = Map.groupBy(nodes, (node) => (isAlone(node) ? nodes.length : depthOf(node.id)));
  return [...groups].sort(([a], [b]) => a - b).map(([, layer]) => layer);
}
