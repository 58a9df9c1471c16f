// Joins the drawing, the state and one delivery into the nodes and links that are shown.

const STILL_AFTER_MS = 2500; // longer than the coordinator takes between two polls of a node
const CHATTER_BYTES = 2048; // less than this between two polls is only reports and pings

const counters = new Map();

export const isDown = (node) => node.state === "unreachable" || node.error !== null;

export function compose(drawing, state, delivery, fileName) {
  const carried = new Map(delivery?.links.map((link) => [arc(link), link]));
  const busy = state.under_way.length > 0 || !state.plan;
  const down = new Set(state.nodes.filter(isDown).map((node) => node.name));
  const percents = new Map(
    Object.entries(state.under_way.find(({ name }) => name === fileName)?.terminals ?? {}),
  );
  return {
    id: drawing.id,
    g: state.plan?.g,
    nodes: state.nodes.map((node, i) => ({
      ...node,
      at: drawing.nodes[i].at,
      cache: cacheOf(node),
      ...conditionOf(node, fileName, percents.get(node.name)),
    })),
    links: drawing.links.map((link, i) => {
      const { rate, stripes, connected, traffic } = state.links[i];
      const cut = !connected && (state.plan !== null || down.has(link.from) || down.has(link.to));
      const { bytes = null, form = null } = carried.get(arc(link)) ?? {};
      // A link outside the plan carries a few headers, which are not worth a colour.
      const idle = stripes === 0 && bytes < CHATTER_BYTES;
      const moving = hasMoved(link, traffic) && busy && connected;
      return { ...link, rate, stripes, cut, idle, moving, bytes, form };
    }),
  };
}

const arc = (link) => JSON.stringify([link.from, link.to]);

function hasMoved(link, traffic) {
  const last = counters.get(arc(link)) ?? { traffic, at: -Infinity };
  const at = traffic - last.traffic > CHATTER_BYTES ? performance.now() : last.at;
  counters.set(arc(link), { traffic, at });
  return performance.now() - at < STILL_AFTER_MS;
}

function cacheOf(node) {
  if (node.caching) return "on";
  if (node.delta && ["linking", "ready"].includes(node.state)) return "off";
  if (node.delta === 0 && node.has_storage) return "unused";
  return node.has_storage ? "undecided" : "none";
}

/** The version held, and in a word whatever is amiss. */
function conditionOf(node, fileName, percent) {
  const file = node.files.find(({ name }) => name === fileName);
  const version = file?.version ?? null;
  const condition = (tone, word) => ({ version, tone, word });
  if (isDown(node)) return condition("bad", "down");
  if (node.files.some(({ error }) => error)) return condition("bad", "failed");
  if (node.state === "unseeded") return condition("busy", "starting");
  if (node.state !== "ready") return condition("busy", node.state);
  if (percent < 100) return condition("busy", `${percent}%`);
  if (file?.state === "updating" && version !== null) return condition("busy", "updating");
  if (file?.state === "lapsed") return condition("warn", "lapsed");
  return condition("good", "");
}
