"""SNDlib's networks, in its native text and in XML.

SNDlib poses problems of network design. A link has a pre-installed capacity, which is often 0,
and modules of capacity that could be bought for it.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from _sketchcast_coordinator.topology.errors import TopologyError, counted
from _sketchcast_coordinator.topology.importing.formats.xmltree import Element
from _sketchcast_coordinator.topology.importing.graph import (
    Edge,
    Graph,
    lines_of,
    misfit,
    required,
)
from _sketchcast_coordinator.topology.quantities import parse_number

_SECTION = re.compile(r"([A-Za-z_]+)\s*\(")
_LINK = re.compile(r"[^\s(]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)([^()]*)(?:\(([^()]*)\))?")


class _Link(NamedTuple):
    ends: tuple[str, str]
    installed: str
    modules: list[str]
    line: int


def read_sndlib_text(text: str) -> Graph:
    graph, links = Graph(), []
    for section, line, entry in _entries(text):
        if section == "NODES":
            graph.add_node(entry.replace("(", " (").split(" ")[0], {}, line)
        elif section == "LINKS":
            if not (match := _LINK.fullmatch(entry)):
                raise misfit(entry, "an SNDlib link", "L1 ( a b ) 620 0 0 0 ( )", line)
            installed, modules = match[3].split() or ["0"], (match[4] or "").split()
            links.append(_Link((match[1], match[2]), installed[0], modules[::2], line))
    return _with_links(graph, links)


def read_sndlib_xml(root: Element) -> Graph:
    graph, links = Graph(), []
    for node in root.find("networkStructure", "nodes", "node"):
        graph.add_node(required(node.attributes, "id", "a node", node.line), {}, node.line)
    for link in root.find("networkStructure", "links", "link"):
        texts = {child.tag: child.text for child in link.children}
        tail, head = (required(texts, end, "a link", link.line) for end in ("source", "target"))
        installed = [size.text for size in link.find("preInstalledModule", "capacity")] or ["0"]
        modules = [size.text for size in link.find("additionalModules", "addModule", "capacity")]
        links.append(_Link((tail, head), installed[0], modules, link.line))
    return _with_links(graph, links)


def _entries(text: str) -> Iterator[tuple[str, int, str]]:
    """Each line inside a section, after the section's name and the line's number."""
    section, opened, depth = "", 0, 0
    for line, entry in lines_of(text, comments="#?"):
        entry = entry.partition(" #")[0]
        if depth:
            if entry != ")":
                yield section, line, entry
        elif match := _SECTION.match(entry):
            section, opened = match[1].upper(), line
            if entry[match.end() :].strip() not in ("", ")"):
                raise TopologyError(f"{section} needs a line for each entry; break this one", line)
        else:
            raise misfit(entry, "an SNDlib section", "LINKS (", line)
        depth += entry.count("(") - entry.count(")")
    if depth:
        raise TopologyError(f"{section} is never closed; is the file cut off?", opened)


def _with_links(graph: Graph, links: Iterable[_Link]) -> Graph:
    unbuilt = 0
    for ends, installed, modules, line in links:
        capacity = parse_number(installed, "a pre-installed capacity", line, zero=True)
        if not capacity and modules:
            capacity = max(parse_number(size, "a module", line, zero=True) for size in modules)
            unbuilt += 1
        graph.add_edge(Edge(*ends, "both", {"capacity": repr(capacity)} if capacity else {}, line))
    if unbuilt:
        graph.notes.append(
            f"no pre-installed capacity on {counted(unbuilt, 'link')}: "
            "took each one's largest module"
        )
    return graph
