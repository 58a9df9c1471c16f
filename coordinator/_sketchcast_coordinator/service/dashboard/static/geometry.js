// From layers and heights to pixels.

// `card` is a node's size; `cell` is the least and `most` the greatest distance between nodes.
// The first style that fits is taken. `pipe` is the width of the least and the greatest capacity.
const STYLES = [
  { roomy: true, card: [132, 62], cell: [200, 74], most: [380, 140], pipe: [7, 18] },
  { roomy: false, card: [76, 32], cell: [130, 38], most: [220, 80], pipe: [4, 11] },
  { roomy: false, card: [44, 30], cell: [60, 36], most: [140, 80], pipe: [3.5, 9] },
];
// For a network that has to scroll up and down in any style, but has room for whole names.
const TALL = { roomy: false, card: [120, 30], cell: [190, 36], most: [320, 80], pipe: [4, 11] };
const MARGIN = [22, 8];

/** Where even the smallest style does not fit the viewport, the canvas is larger and scrolls. */
export function fit(scene, viewport) {
  const points = [...scene.nodes.map((node) => node.at), ...scene.links.flatMap((link) => link.route)];
  const low = [0, 1].map((axis) => points.reduce((m, p) => Math.min(m, p[axis]), Infinity));
  const span = [0, 1].map((axis) => points.reduce((m, p) => Math.max(m, p[axis] - low[axis]), 0));
  const room = (style, axis) =>
    (viewport[axis] - style.card[axis] - 2 * MARGIN[axis]) / (span[axis] || 1);
  const fits = (style) => [0, 1].every((axis) => room(style, axis) >= style.cell[axis]);
  const style = STYLES.find(fits) ?? (room(TALL, 0) >= TALL.cell[0] ? TALL : STYLES.at(-1));
  const step = [0, 1].map((a) => Math.min(Math.max(room(style, a), style.cell[a]), style.most[a]));
  const size = [0, 1].map((a) =>
    Math.max(viewport[a], Math.round(span[a] * step[a] + style.card[a] + 2 * MARGIN[a])),
  );
  const place = (point) =>
    point.map((value, a) => (size[a] - span[a] * step[a]) / 2 + (value - low[a]) * step[a]);
  const { roomy, card } = style;
  const widest = scene.links.reduce((most, link) => Math.max(most, link.capacity), 0);
  const [thin, thick] = style.pipe;
  const pipes = scene.links.map((link) => thin + (scene.isFleet ? 0 : ((thick - thin) * link.capacity) / widest));
  const routes = scene.links.map((link) => link.route.map(place));
  fanOut(routes, pipes, card, (route) => route.slice(0, 2));
  fanOut(routes, pipes, card, (route) => route.slice(-2).reverse());
  const centres = scene.nodes.map((node) => place(node.at));
  return { roomy, size, card, centres, pipes, curves: routes.map(curve) };
}

/** Moves link ends from a card's centre to its side, one below another, so that none hides another. */
function fanOut(routes, pipes, [width, height], endAndNext) {
  const sides = new Map();
  routes.forEach((route, i) => {
    const [end, next] = endAndNext(route);
    if (!sides.has(`${end}`)) sides.set(`${end}`, []);
    sides.get(`${end}`).push({ end, next, room: pipes[i] + 8 });
  });
  for (const side of sides.values()) {
    const total = side.reduce((sum, { room }) => sum + room, 0);
    const squeeze = Math.min(1, (height - 6) / total);
    let offset = -total / 2;
    for (const { end, next, room } of side.sort((a, b) => a.next[1] - b.next[1])) {
      end[0] += Math.sign(next[0] - end[0]) * (width / 2 - 6);
      end[1] += squeeze * (offset + room / 2);
      offset += room;
    }
  }
}

/** A smooth line that is level at each point. `at` takes a share of the way from 0 to 1. */
function curve(points) {
  const pieces = points.slice(1).map(([x1, y1], i) => {
    const [x0, y0] = points[i];
    return [[x0, y0], [(x0 + x1) / 2, y0], [(x0 + x1) / 2, y1], [x1, y1]];
  });
  return {
    path: `M${points[0]} ${pieces.map((piece) => `C${piece.slice(1).join(" ")}`).join(" ")}`,
    at(share) {
      const index = Math.min(Math.floor(share * pieces.length), pieces.length - 1);
      const t = share * pieces.length - index;
      const weights = [(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t * t * (1 - t), t ** 3];
      return [0, 1].map((a) => weights.reduce((sum, w, i) => sum + w * pieces[index][i][a], 0));
    },
  };
}

/** Returns a function that finds a label a free place on its curve, or null if there is none. */
export function labelPlacer({ centres, card }) {
  const taken = centres.map((centre) => [centre, card]);
  const overlaps = (centre, size) =>
    taken.some(([c, s]) => [0, 1].every((a) => Math.abs(c[a] - centre[a]) < (s[a] + size[a]) / 2 + 1));
  return (line, size, shares) => {
    const centre = shares.map(line.at).find((point) => !overlaps(point, size));
    if (centre) taken.push([centre, size]);
    return centre ?? null;
  };
}
