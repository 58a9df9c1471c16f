"""One node's share of the computation: the numbers that it hears, and those that it answers.

On each link, a downstream message has a row per start: the step rule's number for each terminal,
σ, the link's step and, in an audit, the routed flow for each terminal. An upstream message has the
price for each terminal and κ.
"""

from collections.abc import Sequence

import numpy as np

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.planning.audit import Audit
from _sketchcast_node.planning.caching import CacheChoice, generator
from _sketchcast_node.planning.costs import Array, NodeCosts
from _sketchcast_node.planning.messages import Begin, Draw, Finish, Keep, Vary
from _sketchcast_node.planning.paper import PaperRule
from _sketchcast_node.planning.proximal import ProximalRule
from _sketchcast_node.planning.view import LinkPlan, LocalView, NodePlan

_RULES = {"proximal": ProximalRule, "paper": PaperRule}


def is_choice(view: LocalView, costs: NodeCosts, leads_to: Array) -> bool:
    """Whether this node's δ and the flows depend on each other, so that δ needs a search."""
    has_options = leads_to.any() or (view.name in view.terminals and len(view.in_links) > 1)
    return bool(costs.may_cache and costs.later_rounds and has_options)


class Share:
    def __init__(
        self,
        view: LocalView,
        costs: NodeCosts,
        leads_to: Array,
        begin: Begin,
        seeds: Sequence[int],
    ) -> None:
        """With `seeds`, each start takes its κ from one of them."""
        self._view = view
        self._terminals = len(view.terminals)
        self.rule = _RULES[view.method](view, costs, leads_to, begin.starts)
        self.audit = Audit(self.rule, begin.links)
        random = generator(view.seed, view.name)
        number = begin.first_choice if is_choice(view, costs, leads_to) else None
        if number is not None and number >= begin.choices:
            raise ProtocolError("it counts too few caches")
        self.caching = CacheChoice(self.rule, random, number, begin.choices)
        seeded = [generator(seed, view.name).random() for seed in seeds]
        self.caching.begin(seeded or random.random(begin.starts).tolist())

    def obey(self, order: Draw | Vary | Keep) -> None:
        match order:
            case Draw():
                self.caching.draw()
            case Vary():
                self.caching.vary(order)
            case Keep():
                self.caching.keep(order.best)
        self.audit.mark()

    def descend(self, heard: Array, audited: bool) -> Array:
        """Take the in-links' rows, step the flows, and return the rows for the out-links."""
        rule, terminals = self.rule, self._terminals
        rule.in_sigma = heard[..., terminals]
        total = heard.sum(axis=0)
        passed = rule.move_flows(total[:, :terminals], total[:, terminals + 1])
        columns = [passed, rule.sigma[..., None], rule.step[..., None]]
        if audited:
            columns.append(self.audit.route(total[:, terminals + 2 :]))
        return np.concatenate(columns, axis=-1)

    def ascend(self, heard: Array) -> Array:
        """Take the out-links' rows, step prices and κ, and return the rows for every in-link."""
        self.rule.move_prices(heard[..., :-1])
        self.rule.head_kappa = heard[..., -1]
        self.caching.step()
        return np.concatenate([self.rule.price, self.rule.kappa[:, None]], axis=-1)

    def plan(self, finish: Finish, iterations: int) -> NodePlan:
        view, rates, stripes = self._view, self.audit.rates(), self.audit.stripes(finish.g)
        flows = np.minimum(self.audit.routed, rates[..., None]) * view.rate
        links = tuple(
            LinkPlan(
                to=link.peer,
                rate=rates[i, 0] * view.rate,
                mu=dict(zip(view.terminals, flows[i, 0].tolist(), strict=True)),
                stripes=min(int(stripes[i, 0]), finish.g),
            )
            for i, link in enumerate(view.out_links)
        )
        return NodePlan(
            kappa=self.caching.relaxed[0],
            delta=int(self.rule.kappa[0]),
            p=dict(zip(view.terminals, (self.rule.price[0] / view.rate).tolist(), strict=True)),
            links=links,
            g=finish.g,
            cost=finish.cost,
            rounded_cost=finish.rounded_cost,
            iterations=iterations,
            converged=finish.converged,
        )
