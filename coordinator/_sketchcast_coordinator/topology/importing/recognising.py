"""Tell from a text which format it is in, and read it so."""

import re
from collections.abc import Callable
from itertools import islice
from pathlib import PurePath

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.formats import (
    arrows,
    dot,
    gexf,
    gml,
    graphml,
    matrix,
    networkx_lists,
    nodelink,
    pajek,
    research,
    sndlib,
    table,
    xmltree,
)
from _sketchcast_coordinator.topology.importing.graph import Graph, lines_of
from _sketchcast_coordinator.topology.text import check_not_wrapped

_Reader = Callable[[str], Graph]

_COMMENTS = re.compile(r"(?:\s+|#[^\n]*|%[^\n]*|//[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_FENCED = re.compile(r"^ *```[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
_XML = {"graphml": graphml.read_graphml, "gexf": gexf.read_gexf, "network": sndlib.read_sndlib_xml}


def _read_xml(text: str) -> Graph:
    root = xmltree.parse_xml(text)
    if root.tag not in _XML:
        raise TopologyError(
            f"this XML is {quote(root.tag)}, not GraphML, GEXF or SNDlib; export GraphML", root.line
        )
    return _XML[root.tag](root)


def _read_json(text: str) -> Graph:
    check_not_wrapped(text)
    return nodelink.read_json(text)


def _refuse_other(text: str) -> Graph:
    raise TopologyError("this format is not read; export GraphML, GML or a CSV of links", 1)


# How each format begins, after any comments. The first that fits is taken.
_OPENINGS: tuple[tuple[str, _Reader], ...] = (
    (r"<", _read_xml),
    (r"[{\[]", _read_json),
    (
        r'(?i)(strict\s+)?(di)?graph\b(\s|//.*|/\*.*?\*/)*+("[^"]*"|[\w.-]+)?(\s|//.*)*+\{',
        dot.read_dot,
    ),
    (r"(?is)(---\n.*?\n---\s+)?(flowchart|graph) +(T[BD]|BT|LR|RL)\b", arrows.read_mermaid),
    (r"(?i)\?SNDlib|(META|NODES)\s*\(\s*\n", sndlib.read_sndlib_text),
    (r'(?is)(.*?[\s"])?graph\s*\[', gml.read_gml),
    (r"(?i)NODES\s+[0-9]+\s+label\s", research.read_repetita),
    (r"(?i)(.*\n){0,5}Topology:\s*\(\s*[0-9]+\s+Nodes", research.read_brite),
    (r"(c\b.*\n\s*)*+p[ \t]+[a-z]+[ \t]+[0-9]+[ \t]+[0-9]+\s", research.read_dimacs),
    (r"-?[0-9]+\s+@\S*\s.*->", research.read_rocketfuel_routers),
    (r"(?i)\*(network|vertices)\b", pajek.read_pajek),
    (r"(?i)nodedef>|dl\s+n\s*=|LEDA\.GRAPH|@start|>>(graph|sparse)6|set ns ", _refuse_other),
    (r"[^\n{]+[ ,][0-9]+\s*\n\s*[^\s,{]+[ ,]\{", networkx_lists.read_multiline_adjacency),
    (r"(?!- )[^\n{:]+\{[^\n]*\}[ \t]*(\n|$)", networkx_lists.read_edge_list),
)
_YAML = re.compile(
    r"""(?im)^["']?(links|edges|connections|topology|network|graph|terminals)["']? *:(\s|$)"""
    r"|\A(---\s+)?(- +[\[{]|- +\w+: |[^\n:]+:\s*[\[{]|[^\n:]+: *\n +\S|[^\n:]+: *\n- )"
)
_ROCKETFUEL = re.compile(r"[^\s,]+,\+[^\s,]*[0-9] ")


def read_graph(text: str, file_name: str) -> Graph:
    """`file_name` decides only between formats whose content can be alike."""
    if (fenced := _FENCED.search(text)) and text.count("```") == 2:  # pasted from Markdown
        text = "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    if banner := matrix.BANNER.search(text[:10_000]):
        return matrix.read_matrix_market(text, banner)
    comments = _COMMENTS.match(text)
    start = text[comments.end() if comments else 0 :][:10_000]
    for opening, reader in _OPENINGS:
        if re.match(opening, start):
            return reader(text)
    if _YAML.search(start):
        return nodelink.read_yaml(text)
    if graph := _read_lines(text, PurePath(file_name.casefold()).suffixes):
        return graph
    raise TopologyError(
        "not GML, GraphML, DOT, JSON, a table of links or another format that `sketchcast import "
        "--help` names; for a table, start with the header `from,to,capacity`",
        1,
    )


def _read_lines(text: str, suffixes: list[str]) -> Graph | None:
    """The formats that have no mark of their own."""
    sample = [entry for _, entry in islice(lines_of(text), 50)]
    is_rocketfuel = 2 * sum(bool(_ROCKETFUEL.match(entry)) for entry in sample) > len(sample)
    if ".intra" in suffixes or (is_rocketfuel and sample[0].count(" ") == 2):
        return research.read_rocketfuel_weights(text)
    if ".adjlist" in suffixes:
        return networkx_lists.read_adjacency(text)
    if pajek.is_tgf(text):
        return pajek.read_tgf(text)
    if sample and all(map(_has_arrow, sample[:3])):
        return arrows.read_arrows(text)
    if networkx_lists.is_adjacency(text):
        return networkx_lists.read_adjacency(text)
    return table.read_table(text)


def _has_arrow(entry: str) -> bool:
    """In a table, a name or a description may hold dashes, but hardly the first cell."""
    return arrows.ARROW.search(re.split(r"[;|]|,(?! )", entry)[0]) is not None
