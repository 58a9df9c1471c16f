// The network's cost by iteration of the planner.

import { $, html, refill, svg } from "./dom.js";
import { number, plural } from "./format.js";

const PAD = { left: 46, right: 8, top: 8, bottom: 20 };

export function showCost({ trace, plan }) {
  const chart = $("#cost .chart");
  const size = [chart.clientWidth, chart.clientHeight];
  refill($("#cost .figure"), [plan, trace.at(-1)], () => figure(plan, trace.at(-1)));
  refill(chart, [trace, size], () =>
    trace.length
      ? plot(trace, size)
      : html("p", { class: "empty" }, "The cost appears once the nodes are planning."),
  );
}

function figure(plan, last) {
  if (!plan) return last && [html("b", {}, number(last[1], 5)), ` at iteration ${last[0]}`];
  const after = plan.converged ? ` ${plural(plan.iterations, "iteration")}` : html("span", { class: "warn" }, " not converged");
  return [html("b", {}, number(plan.cost, 5)), after];
}

function plot(trace, [width, height]) {
  const costs = trace.map(([, cost]) => cost);
  const [least, most] = [Math.min(...costs), Math.max(...costs)];
  // Early costs can dwarf the last one. A flat trace gets some room, lest noise fill the chart.
  const logarithmic = least > 0 && most > 10 * least;
  const [scale, unscale] = logarithmic ? [Math.log, Math.exp] : [Number, Number];
  const slack = Math.max((scale(most) - scale(least)) * 0.08, logarithmic ? 0 : most * 0.02) || 1;
  const [low, high] = [scale(least) - slack, scale(most) + slack];
  const [lastIteration, lastCost] = trace.at(-1);
  const [right, floor] = [width - PAD.right, height - PAD.bottom];
  const x = (iteration) => PAD.left + ((right - PAD.left) * iteration) / (lastIteration || 1);
  const y = (cost) => floor - ((floor - PAD.top) * (scale(cost) - low)) / (high - low);
  const line = trace.map(([iteration, cost]) => `${x(iteration)},${y(cost)}`).join(" ");
  const middle = unscale((scale(least) + scale(most)) / 2);
  const ticks = y(least) - y(most) > 40 ? [least, middle, most] : [lastCost];
  const tickText = (cost) => (cost >= 1e5 ? cost.toExponential(0) : number(cost, cost < 1 ? 2 : 4));
  return svg(
    "svg",
    { width, height, role: "img", "aria-label": `The cost went from ${number(costs[0])} to ${number(lastCost)}` },
    ticks.flatMap((cost) => [
      svg("line", { x1: PAD.left, x2: right, y1: y(cost), y2: y(cost) }),
      svg("text", { x: PAD.left - 6, y: y(cost) + 4, "text-anchor": "end" }, tickText(cost)),
    ]),
    svg("polygon", { points: `${x(trace[0][0])},${floor} ${line} ${x(lastIteration)},${floor}` }),
    svg("polyline", { points: line }),
    svg("circle", { cx: x(lastIteration), cy: y(lastCost), r: 3.5 }),
    svg("text", { x: PAD.left, y: height - 4 }, "0"),
    svg("text", { x: (PAD.left + right) / 2, y: height - 4, "text-anchor": "middle" }, "iteration"),
    svg("text", { x: right, y: height - 4, "text-anchor": "end" }, String(lastIteration)),
  );
}
