// Joins the drawing, the state and one delivery into the nodes and links that are shown.

const STILL_AFTER_MS = 2500; // longer than a node takes between two reports of its counters
const CHATTER_BYTES = 2048; // less than this between two polls is only reports and pings

const counters = new Map();

const WAYS = ["whole", "compressed", "aligned", "sketch", "unchanged"];

export const isDown = (node) => node.state === "unreachable";
export const isFailing = (node) => !isDown(node) && (node.error !== null || node.files.some(({ error }) => error));

/** Each way that a delivery took, with its bytes. */
export const waysOf = ({ ways }) => WAYS.filter((way) => ways[way] > 0).map((way) => [way, ways[way]]);
export const sentBytes = ({ ways }) => Object.values(ways).reduce((sum, count) => sum + count, 0);

/** Without a drawing, the nodes and links have no places. */
export function compose(drawing, state, delivery, fileName) {
  const carried = new Map(delivery?.links.map((link) => [arc(link), link]));
  const places = new Map(drawing?.nodes.map(({ name, at }) => [name, at]));
  const routes = new Map(drawing?.links.map((link) => [arc(link), link.route]));
  const isSettled = state.is_fleet || state.plan !== null;
  const busy = state.under_way.length > 0 || !isSettled;
  const down = new Set(state.nodes.filter(isDown).map((node) => node.name));
  const percents = new Map(
    Object.entries(state.under_way.find(({ name }) => name === fileName)?.terminals ?? {}),
  );
  return {
    id: state.drawing,
    g: state.plan?.g,
    isFleet: state.is_fleet,
    nodes: state.nodes.map(({ last_seen, behind_seconds, ...node }) => ({
      ...node, // without the times, which would have it drawn anew at every poll
      at: places.get(node.name),
      cache: state.is_fleet ? null : cacheOf(node),
      ...conditionOf(node, fileName, percents.get(node.name)),
    })),
    links: state.links.map(({ connected, traffic, ...link }) => {
      const cut = !connected && (isSettled || down.has(link.from) || down.has(link.to));
      const { bytes = null, form = null, way = null } = carried.get(arc(link)) ?? {};
      // A link outside the plan carries a few headers, which are not worth a colour.
      const idle = link.stripes === 0 && bytes < CHATTER_BYTES;
      const moving = hasMoved(link, traffic) && busy && connected;
      return { ...link, route: routes.get(arc(link)), cut, idle, moving, bytes, form, way: way ?? form };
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
  if (isFailing(node)) return condition("bad", "failed");
  if (node.state === "unseeded") return condition("busy", "starting");
  if (node.state !== "ready") return condition("busy", node.state);
  if (percent < 100) return condition("busy", `${percent}%`);
  if (file?.state === "updating" && version !== null) return condition("busy", "updating");
  if (file?.state === "lapsed") return condition("warn", "lapsed");
  if (Object.keys(node.behind).length) return condition("warn", "behind");
  return condition("good", "");
}
