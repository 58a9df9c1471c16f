"""Links drawn as arrows: typed one to a line, as in `a -> b: 10`, or as a Mermaid flowchart."""

import re

from _sketchcast_coordinator.topology.importing.graph import (
    Direction,
    Edge,
    Graph,
    lines_of,
    misfit,
    tidy,
)

ARROW = re.compile(r"(<[-=]{1,4}>|[-=]{1,4}>|<[-=]{1,4}|-{2,4}|[→←↔⇄]| [-–—] )")
_FIGURE = re.compile(
    r"(.+?)(?:\s*[:,;=(\[]\s*|\s)([0-9][0-9.,_]*(?:e[-+]?[0-9]+)?\s?(?:[a-z/]{1,8})?)[)\]]?", re.I
)
_ROCKETFUEL_POP = re.compile(r"[0-9]+:[^,]+, ")

_FLOWCHART = re.compile(r"(?:graph|flowchart)\b(?: (?:T[BD]|BT|LR|RL)\b)?", re.IGNORECASE)
_LAYOUT = re.compile(
    r"(?:subgraph|direction|style|classDef|class|linkStyle|click|acc\w+)\b:? .*|subgraph|end"
)
_NODE = re.compile(
    r'\s*(\w+(?:[-.]\w+)*)\s*(?:[\[({>][\[({/\\]*("[^"]*"|[^\])}]*?)[/\\]?[\])}]+)?(?::::\w+)?\s*'
)
_LINK = re.compile(
    r"(?P<back><)?(?:(?:--|==|-\.)(?![-=.>]|[ox]\s)(?P<inner>[^|]+?)(?:--+|==+|\.+-)"
    r"|--+|==+|-\.+-|(?P<hidden>~~~+))(?P<tip>>|[ox](?=[\s|]))?\s*(?:\|(?P<label>[^|]*)\|)?"
)


def read_arrows(text: str) -> Graph:
    graph, figures = Graph(), False
    # Rocketfuel's maps of cities end each line with a weight, a delay or a count of links.
    rocketfuel = _ROCKETFUEL_POP.match(text.lstrip()) is not None
    for line, entry in lines_of(text):
        parts = [part.strip() for part in ARROW.split(entry.partition(" #")[0].strip("-*•;, "))]
        attributes = {}
        if match := _FIGURE.fullmatch(parts[-1][:300]):
            parts[-1], figures = match[1], True
            attributes["weight" if rocketfuel else "capacity"] = match[2]
        names = [name.strip('"') for name in parts[::2]]
        unread = not rocketfuel and any(re.search(r"[:,;=\[\]{}|<>]", name) for name in names)
        if len(names) < 2 or not all(names) or unread:
            raise misfit(entry, "a link", "a -> b: 10", line)
        for tail, arrow, head in zip(names, parts[1::2], names[1:], strict=False):
            forward, back = arrow[-1] in ">→", arrow[0] in "<←"
            direction: Direction = "listed" if forward == back else "one-way"
            ends = (head, tail) if back and not forward else (tail, head)
            graph.add_link(Edge(*ends, direction, attributes, line))
    if figures and not rocketfuel:
        graph.notes.append("took the number at the end of a line for the capacity")
    return graph


def read_mermaid(text: str) -> Graph:
    graph, labels = Graph(), dict[str, str]()
    header = re.search(r"^\s*(?=graph|flowchart)", text, re.MULTILINE | re.IGNORECASE)
    first = text.count("\n", 0, header.end()) if header else 0
    for line, entry in lines_of(text, comments="%`"):
        for statement in map(str.strip, entry.split(";")) if line > first else ():
            if statement and not (_FLOWCHART.fullmatch(statement) or _LAYOUT.fullmatch(statement)):
                _read_chain(statement, line, graph, labels)
    for node, label in labels.items():
        graph.add_node(node, {"label": label})
    return graph


def _read_chain(statement: str, line: int, graph: Graph, labels: dict[str, str]) -> None:
    """`a[Label] & b -->|text| c --- d`"""
    fault = misfit(statement, "a Mermaid link", "a -->|10 Gbps| b", line)

    def group(at: int) -> tuple[list[str], int]:
        nodes = []
        while match := _NODE.match(statement, at):
            nodes.append(match[1])
            labels[match[1]] = _shown(match[2] or "") or labels.get(match[1], "")
            if not statement.startswith("&", match.end()):
                return nodes, match.end()
            at = match.end() + 1
        raise fault

    tails, at = group(0)
    while at < len(statement):
        if not (link := _LINK.match(statement, at)):
            raise fault
        heads, at = group(link.end())
        direction: Direction = "one-way" if link["tip"] and not link["back"] else "both"
        values = {"label": _shown(link["label"] or link["inner"] or "")}
        for tail in () if link["hidden"] else tails:
            for head in heads:
                graph.add_edge(Edge(tail, head, direction, values, line))
        tails = heads


def _shown(text: str) -> str:
    return tidy(re.sub(r"<br ?/?>", " ", text).strip().strip('"'))
