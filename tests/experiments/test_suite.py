"""One run at a small scale, with real daemons, and all that it writes."""

import csv
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from _sketchcast_coordinator.commands import program
from _sketchcast_coordinator.research.experiments import findings, suite
from _sketchcast_coordinator.research.experiments.convergence import Setting, by_setting
from _sketchcast_coordinator.research.experiments.delivery import Cost
from _sketchcast_coordinator.research.experiments.plots import convergence_figure

pytestmark = pytest.mark.slow

SETTING = Setting("service", "linear")
SCALE = suite.Scale(settings=(SETTING,), seeds=3, rounds=4, blocks=400)


@pytest.fixture(scope="module")
def results():
    """In a process of its own, so that no daemon is forked from the test runner."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(suite.measure, SCALE).result()


@pytest.fixture(scope="module")
def command(results, tmp_path_factory):
    out = tmp_path_factory.mktemp("experiments") / "new" / "folder"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(suite, "measure", lambda scale: results)
        outcome = CliRunner().invoke(program, ["experiments", "--out", str(out)])
    assert outcome.exit_code == 0, outcome.output
    return out, outcome.stdout


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_planned_rounds_add_up_to_the_daemons_own_cost(results):
    for delivery in results.deliveries:
        first, later, after_loss, last = (round_.planned for round_ in delivery.rounds)
        assert first.total + 3 * later.total == pytest.approx(delivery.plan_cost)
        assert after_loss == last
        assert last.links > 2 * later.links
        assert last.storage == pytest.approx(later.storage / 2)


def test_real_bytes_cost_what_the_paper_plans_but_for_headers(results):
    paper, _ = results.deliveries
    for round_ in paper.rounds:
        assert 0.97 < round_.measured.links / round_.planned.links < 1.02
        assert round_.measured.storage == pytest.approx(round_.planned.storage / 2, rel=0.01)
    assert paper.rounds[0].measured.links > paper.rounds[0].planned.links
    assert paper.measured.total < paper.planned.total


def test_a_lost_cache_changes_its_in_links_only(results):
    paper, _ = results.deliveries
    assert paper.links_changed_by_loss() == [("1", "5"), ("2", "5")]
    before, after = paper.rounds[1].sent, paper.rounds[3].sent
    grown = [arc for arc in before if abs(after[arc] - before[arc]) > 2000]
    assert grown == paper.links_changed_by_loss()


def test_passthrough_sends_sketches_everywhere_with_or_without_the_relays_cache(results):
    paper, passthrough = results.deliveries
    for ours, theirs in zip(passthrough.rounds[1:], paper.rounds[1:], strict=True):
        assert set(ours.forms.values()) == {"sketch"}
        assert ours.measured.links < theirs.measured.links / 20


def test_the_page_refers_to_every_file_and_to_nothing_else(command):
    out, printed = command
    page = (out / "index.html").read_text(encoding="utf-8")
    named = set(re.findall(r'(?:src|href)="([^"]+)"', page))
    assert named | {"index.html"} == {path.name for path in out.iterdir()}
    assert "no replication" in page
    assert str(out / "index.html") in printed
    pictures = sorted(out.glob("*.png"))
    assert [path.name for path in pictures] == ["convergence-service-linear.png", "delivery.png"]
    assert all(imread(path)[..., :3].std() > 0.05 for path in pictures)


def test_the_csv_files_agree_with_each_other(command):
    out, _ = command
    ends = {row["caching"]: row["cost"] for row in rows(out / "convergence.csv")}
    assert ends == {row["caching"]: row["cost"] for row in rows(out / "costs.csv")}
    best = [float(row["best_cost"]) for row in rows(out / "costs.csv")]
    assert best == pytest.approx([5000, 5000, 2035.5, 2035.5], rel=1e-4)

    rounds, links = rows(out / "delivery.csv"), rows(out / "delivery-links.csv")
    assert (len(rounds), len(links)) == (2 * SCALE.rounds, 2 * SCALE.rounds * 12)
    assert sum(int(row["bytes"]) for row in rounds) == sum(int(row["bytes"]) for row in links)
    assert sum(int(row["runs"]) for row in rows(out / "local-optima.csv")) == SCALE.seeds
    assert [row["node"] for row in rows(out / "placement.csv")] == ["1", "2", "t1", "t2", "t3"]


def test_a_figure_draws_each_trace_and_marks_its_best_cost(results):
    (axes,) = convergence_figure(SETTING, by_setting(results.curves)[SETTING]).axes
    drawn = [line.get_xydata().tolist() for line in axes.lines]
    marks = [points[0][1] for points in drawn if len(points) == 1]
    assert marks == [curve.best.cost for curve in results.curves]
    assert all([list(point) for point in curve.plan.trace] in drawn for curve in results.curves)


def test_verdicts_follow_the_results(results):
    paper, curves, best = (
        results.deliveries[0],
        results.curves,
        replace(results.endings[0], excess=0),
    )
    assert findings.converges(curves).holds
    stuck = replace(curves[0], plan=replace(curves[0].plan, converged=False))
    assert not findings.converges([stuck, *curves[1:]]).holds

    assert findings.always_optimal([best]).holds
    assert not findings.always_optimal([best, replace(best, excess=0.3)]).holds

    free = [replace(curve, setting=Setting("service", "none")) for curve in curves]
    assert [finding.holds for finding in findings.orders(free)] == [False]  # edge saves nothing

    assert [f.holds for f in findings.edge_priced_out(curves)] == [True]
    cached = [replace(curve, plan=replace(curve.plan, caches=("2",))) for curve in curves]
    assert [f.holds for f in findings.edge_priced_out(cached)] == [False]

    assert [f.holds for f in findings.placed_as_published(results.placements)] == [True]
    halves = [replace(cell, kappas=(0, 1)) for cell in results.placements]
    assert [f.holds for f in findings.placed_as_published(halves)] == [False]

    assert findings.cost_is_bounded(paper).holds
    assert findings.loss_is_local(paper).holds
    last = paper.rounds[-1]
    worse = replace(last, measured=Cost(1e3, 0), forms=dict.fromkeys(last.forms, "whole"))
    broken = replace(paper, rounds=(*paper.rounds[:-1], worse))
    assert not findings.cost_is_bounded(broken).holds
    assert not findings.loss_is_local(broken).holds
