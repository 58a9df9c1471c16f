// From layers and heights to pixels.

// `card` is a node's size; `cell` is the least and `most` the greatest distance between nodes.
const ROOMY = { roomy: true, card: [132, 62], cell: [200, 74], most: [380, 130], pipe: [9, 20] };
const COMPACT = { roomy: false, card: [44, 30], cell: [60, 36], most: [220, 80], pipe: [4, 10] };
const MARGIN = [22, 8];

/** Uses large cards if they fit the viewport. Where even small ones do not, the canvas is larger. */
export function fit(scene, viewport) {
  const points = scene.links.flatMap((link) => link.route);
  const low = [0, 1].map((axis) => points.reduce((m, p) => Math.min(m, p[axis]), Infinity));
  const span = [0, 1].map((axis) => points.reduce((m, p) => Math.max(m, p[axis] - low[axis]), 0));
  const room = (style, axis) =>
    (viewport[axis] - style.card[axis] - 2 * MARGIN[axis]) / (span[axis] || 1);
  const style = [0, 1].every((axis) => room(ROOMY, axis) >= ROOMY.cell[axis]) ? ROOMY : COMPACT;
  const step = [0, 1].map((a) => Math.min(Math.max(room(style, a), style.cell[a]), style.most[a]));
  const size = [0, 1].map((a) =>
    Math.max(viewport[a], Math.round(span[a] * step[a] + style.card[a] + 2 * MARGIN[a])),
  );
  const place = (point) =>
    point.map((value, a) => (size[a] - span[a] * step[a]) / 2 + (value - low[a]) * step[a]);
  const card = style.roomy ? style.card : [Math.max(style.card[0], step[0] * 0.5), style.card[1]];
  if (card[0] > style.card[0]) card[0] = Math.min(card[0], size[0] - span[0] * step[0] - 8);
  const widest = scene.links.reduce((most, link) => Math.max(most, link.capacity), 0);
  return {
    roomy: style.roomy,
    size,
    card,
    centres: scene.nodes.map((node) => place(node.at)),
    curves: scene.links.map((link) => curve(link.route.map(place), card[0] / 2 - 4)),
    pipes: scene.links.map((link) => Math.max(style.pipe[0], (style.pipe[1] * link.capacity) / widest)),
  };
}

/** A smooth line that is level at each point. `at` takes a share of the way from 0 to 1. */
function curve(points, inset) {
  points[0][0] += inset;
  points.at(-1)[0] -= inset;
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
