from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_coordinator.topology.reading import BUILTIN, load_topology, parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.planning.view import CacheCost

DATA = Path(__file__).parents[1] / "data"
FILES = [
    *BUILTIN,
    *map(str, sorted(DATA.glob("topologies/*.yaml"))),
    str(DATA / "v1/topology.yaml"),
]


def read_back(topology: Topology) -> Topology:
    return parse_topology(dump_topology(topology).encode(), "other.yaml")


def pair(name: str, capacity: float = 2, delay: float = 0, unit: float | None = None) -> Topology:
    return Topology(
        name=name,
        source="s",
        terminals=(name,),
        links=(Link("s", name, capacity, delay=delay),),
        rate=capacity / 2,
        caches=(name,),
        node_cache_costs={name: CacheCost(kind="linear")},
        unit=unit,
    )


@pytest.mark.parametrize("file", FILES, ids=lambda file: Path(file).stem)
def test_a_topology_reads_back_equal(file):
    topology = load_topology(file)
    assert read_back(topology) == topology


@pytest.mark.parametrize(
    "name",
    [
        "null",
        "~",
        "<<",
        "a: b",
        "a, b",
        "#1",
        "*x",
        "[x]",
        'it\'s "x"',
        "a\u00a0b",
        "👩\u200d🔧",
        "-",
    ],
)
def test_awkward_names_read_back(name):
    assert read_back(pair(name)) == pair(name)


@pytest.mark.parametrize("name", ["NO", "on", "010", "1.10", "22:22"])
def test_names_that_other_yaml_readers_would_convert_are_quoted(name):
    assert f'to: "{name}"' in dump_topology(pair(name))


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.floats(1e-20, 1e20), st.floats(1e-9, 10), st.floats(1e-9, 1e15))
@example(0.1 + 0.2, 0.007, 1 / 3)
def test_numbers_read_back_to_the_last_bit(capacity, delay, unit):
    topology = pair("t", capacity, delay, unit)
    assert read_back(topology) == topology
