"""The results as CSV files, with a row per observation."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path

from _sketchcast_coordinator.research.experiments.results import Results

_Rows = Iterator[dict[str, object]]


def write_tables(results: Results, out: Path) -> None:
    for name, rows_of in TABLES.items():
        rows = list(rows_of(results))
        with (out / name).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, rows[0] if rows else (), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


def _convergence(results: Results) -> _Rows:
    for curve in results.curves:
        scenario = curve.setting._asdict() | {"caching": curve.caching}
        for iteration, cost in curve.plan.trace:
            yield scenario | {"iteration": iteration, "cost": cost}


def _costs(results: Results) -> _Rows:
    for curve in results.curves:
        yield curve.setting._asdict() | {
            "caching": curve.caching,
            "cost": curve.plan.cost,
            "best_cost": curve.best.cost,
            "iterations": curve.plan.iterations,
            "converged": int(curve.plan.converged),
            "caches": " ".join(curve.plan.caches),
        }


def _placement(results: Results) -> _Rows:
    for placement in results.placements:
        yield placement.setting._asdict() | {
            "node": placement.node,
            "mean_kappa": placement.mean,
            "min_kappa": min(placement.kappas),
            "max_kappa": max(placement.kappas),
            "published_kappa": placement.published,
            "in_best_plan": int(placement.in_best_plan),
        }


def _optima(results: Results) -> _Rows:
    for ending in results.endings:
        yield {
            "caches": " ".join(ending.caches),
            "runs": ending.runs,
            "cost": ending.cost,
            "excess": ending.excess,
            "is_local_optimum": int(ending.is_local_optimum),
        }


def _rounds(results: Results) -> _Rows:
    for delivery in results.deliveries:
        for round_ in delivery.rounds:
            yield {
                "scheme": delivery.scheme,
                "round": round_.number,
                "planned_link_cost": round_.planned.links,
                "measured_link_cost": round_.measured.links,
                "planned_storage_cost": round_.planned.storage,
                "measured_storage_cost": round_.measured.storage,
                "bytes": sum(round_.sent.values()),
            }


def _links(results: Results) -> _Rows:
    for delivery in results.deliveries:
        for round_ in delivery.rounds:
            for (tail, head), count in round_.sent.items():
                yield {
                    "scheme": delivery.scheme,
                    "round": round_.number,
                    "from": tail,
                    "to": head,
                    "form": round_.forms[tail, head],
                    "bytes": count,
                }


TABLES: dict[str, Callable[[Results], _Rows]] = {
    "convergence.csv": _convergence,
    "costs.csv": _costs,
    "placement.csv": _placement,
    "local-optima.csv": _optima,
    "delivery.csv": _rounds,
    "delivery-links.csv": _links,
}
