"""What each key means, and files as people save and type them."""

import codecs
import json
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_coordinator.topology.reading import load_topology, parse_topology
from _sketchcast_node.planning.view import CacheCost, LinkCost

DATA = Path(__file__).parents[1] / "data"
CLEAN = """\
source: s
terminals: [Zürich, t 2]
scheme: paper
links:
  - {from: s, to: Zürich, capacity: 10, cost: linear}
  - from: s
    to: t 2
    capacity: 5
"""


def parse(text: str) -> Topology:
    return parse_topology(text.encode(), "net.yaml")


def one_link(link: str = "capacity: 1", extra: str = "") -> Topology:
    return parse(f"source: s\nterminals: [t]\n{extra}\nlinks: [{{from: s, to: t, {link}}}]")


def test_a_file_of_format_1_opens_with_every_key():
    assert load_topology(str(DATA / "v1" / "topology.yaml")) == Topology(
        name="Every key",
        source="origin",
        terminals=("Zürich", "NO", "São Paulo"),
        rate=2.5,
        rounds=50,
        change=0.02,
        caches=("010", "1.10", "Zürich", "NO"),
        cache_cost=CacheCost(kind="linear", weight=0.5),
        node_cache_costs={
            "1.10": CacheCost(kind="quadratic", weight=0.25),
            "Zürich": CacheCost(kind="none", weight=0.5),
            "NO": CacheCost(kind="linear", weight=3),
        },
        scheme="paper",
        unit=1_250_000,
        links=(
            Link("origin", "010", 4, delay=0.02),
            Link("origin", "1.10", 4, delay=0.02),
            Link("010", "Zürich", 10, LinkCost(kind="linear")),
            Link("1.10", "Zürich", 2.5, LinkCost(kind="quadratic", weight=2)),
            Link("1.10", "NO", 3, LinkCost(weight=4), delay=0.1),
            Link("Zürich", "São Paulo", 6, delay=0.0005),
        ),
    )


@pytest.mark.parametrize(("name", "nodes"), [("butterfly", 7), ("service", 6), ("cdn", 9)])
def test_built_in_networks_load_by_name(name, nodes):
    topology = load_topology(name)
    assert (topology.name, len(topology.nodes)) == (name, nodes)


def test_defaults():
    topology = parse(CLEAN.replace("scheme: paper", "rate: null"))
    assert topology.name == "net"
    assert topology.rate == 4  # 80% of the smaller max-flow
    assert (topology.rounds, topology.change) == (100, 0.01)
    assert topology.caches == topology.terminals
    assert topology.cache_cost.kind == "none"
    assert (topology.scheme, topology.unit) == ("passthrough", None)
    assert topology.links[1] == Link("s", "t 2", 5, LinkCost(kind="mm1", weight=1), 0)


SAVED = {
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "big-endian bom": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blanks at the ends": CLEAN.replace("\n", " \t\n\t\n").encode(),
    "no-break spaces": CLEAN.replace(" ", "\u00a0").encode(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
    "document marks": f"%YAML 1.1\n---\n{CLEAN}...\n---\n".encode(),
    "capitals": CLEAN.replace("from", "From")
    .replace("links", "LINKS")
    .replace("paper", "Paper")
    .replace("linear", "LINEAR")
    .encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_how_a_file_was_saved_changes_nothing(form):
    assert parse_topology(SAVED[form], "net.yaml") == parse(CLEAN)


@pytest.mark.parametrize("style", [{"indent": "\t"}, {"separators": (",", ":")}])
def test_json(style):
    links = [{"from": 0, "to": "é🙂", "capacity": 1e6}, {"from": 0, "to": 7, "capacity": 2}]
    topology = parse(json.dumps({"source": 0, "terminals": ["é🙂", 7], "links": links}, **style))
    assert topology.links == (Link("0", "é🙂", 1e6), Link("0", "7", 2))


@pytest.mark.parametrize(
    "name", ["010", "1.10", "1e3", "0x1F", "NO", "true", "Null", "2001-01-01", "22:22", "10.0.0.1"]
)
def test_ids_stay_as_typed(name):
    topology = parse(
        f"source: s\nterminals: {name}\nlinks:\n- from: s\n  to: {name}\n  capacity: 1"
    )
    assert topology.terminals == (name,)


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("1e6", 1e6),
        ("1E+6", 1e6),
        ("1_000", 1000),
        (".5", 0.5),
        ("010", 10),
        ("'4'", 4),
        ("２．５", 2.5),
    ],
)
def test_numbers(typed, value):
    assert one_link(f"capacity: {typed}").links[0].capacity == value


@pytest.mark.parametrize(
    ("typed", "bytes_per_second"),
    [
        ("10 Mbit/s", 1.25e6),
        ("100Mbps", 12.5e6),
        ("100 mbps", 12.5e6),
        ("1 Mb/s", 125e3),
        ("1 MB/s", 1e6),
        ("64 KiB/s", 65536),
        ("Gbit/s", 125e6),
        ("8 bit/s", 1),
        ("８ Ｍbit/s", 1e6),
    ],
)
def test_units(typed, bytes_per_second):
    assert one_link(extra=f"unit: {typed}").unit == bytes_per_second


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [("20ms", 0.02), ("20 MS", 0.02), ("1.5s", 1.5), ("5 µs", 5e-6), ("0", 0), ("２ms", 0.002)],
)
def test_delays(typed, seconds):
    assert one_link(f"capacity: 1, delay: {typed}").links[0].delay == seconds


@pytest.mark.parametrize(
    ("typed", "share"), [("0.07", 0.07), ("7%", 0.07), ("7 %", 0.07), ("７％", 0.07), (0, 0)]
)
def test_change(typed, share):
    assert one_link(extra=f"change: {typed}").change == share


@pytest.mark.parametrize("caches", ["{t: quadratic}", "[t: quadratic]", "[{t: {kind: quadratic}}]"])
def test_a_node_overrides_only_what_it_states_of_the_cache_cost(caches):
    topology = one_link(extra=f"caches: {caches}\ncache_cost: {{kind: linear, weight: 3}}")
    assert topology.view("t").cache_cost == CacheCost(kind="quadratic", weight=3)


def test_an_empty_list_means_no_caches():
    assert one_link(extra="caches: []").caches == ()


def test_reading_imports_nothing_heavy():
    code = (
        "import sys, _sketchcast_coordinator.topology.layers;"
        "from _sketchcast_coordinator.topology.reading import load_topology;"
        "load_topology('cdn');"
        "print(*{'networkx', 'numpy', 'matplotlib', 'galois'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
