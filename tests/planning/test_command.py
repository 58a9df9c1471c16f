"""`sketchcast plan`."""

import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.commands import program
from _sketchcast_node.planning import search
from tests.planning.support import DATA, network, psi


def run(*arguments):
    return CliRunner().invoke(program, ["plan", *map(str, arguments)], catch_exceptions=False)


def test_the_json_holds_the_cost_of_its_own_rates_and_caches():
    answer = json.loads(run("butterfly", "--json", "--seed", 3).stdout)
    keys = ["cost", "rounded_cost", "iterations", "converged", "g", "caches", "links"]
    assert list(answer) == keys
    assert list(answer["links"][0]) == ["from", "to", "rate", "capacity", "stripes"]
    rates = {(link["from"], link["to"]): link["rate"] for link in answer["links"]}
    expected = psi(network("butterfly"), rates, dict.fromkeys(answer["caches"], 1))
    assert answer["cost"] == pytest.approx(expected, rel=1e-10)


def test_only_the_exact_solver_calls_a_plan_optimal():
    assert "optimal" not in run("service").output
    assert "optimal" in run("service", "--gap").stdout
    answer = json.loads(run("service", "--method", "exact", "--json").stdout)
    assert answer["lower_bound"] == pytest.approx(2035.5, rel=1e-4)


def test_an_unconverged_plan_comes_with_a_warning_and_its_gap(monkeypatch):
    monkeypatch.setitem(search.SCHEDULES, "proximal", search.Schedule(0, 0, 0, 0))
    result = run(DATA / "polska.yaml", "--gap")
    assert "has not converged" in result.stderr
    assert "No plan costs less than" in result.stdout
    assert "optimal" not in result.stdout


@pytest.mark.parametrize(
    ("scheme", "outcome"), [("paper", "does not cache"), ("passthrough", "uses its copy")]
)
def test_it_names_the_link_that_keeps_a_terminal_out_of_the_caches(scheme, outcome, tmp_path):
    path = tmp_path / "network.yaml"
    path.write_text(
        f"scheme: {scheme}\n"
        "source: s\nterminals: [t]\nlinks:\n- {from: s, to: t, capacity: 1000}\n"
        "- {from: s, to: a, capacity: 1000}\n- {from: a, to: t, capacity: 1}\n"
    )
    said = run(path).stderr
    assert "a -> t" in said and outcome in said


def test_plot_writes_a_picture(tmp_path):
    run("service", "--plot", tmp_path / "plan.svg")
    assert "<svg" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize("flags", [["--gap"], ["--method", "exact"]])
def test_a_missing_solver_names_the_extra(monkeypatch, flags):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    result = run("service", *flags)
    assert result.exit_code == 1
    assert "sketchcast[research]" in result.stderr


def test_the_default_method_imports_no_heavy_library():
    script = "import sys, _sketchcast_coordinator.commands.plan; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"cvxpy", "scipy", "matplotlib", "networkx", "galois"} & set(modules)
