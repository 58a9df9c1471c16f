"""XML as a tree, built straight from expat so that entities are refused and faults have lines."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing.graph import (
    MAX_INPUT_DEPTH,
    MAX_INPUT_VALUES,
    too_deep,
    too_many,
)


@dataclass(slots=True)
class Element:
    tag: str  # without its namespace
    attributes: dict[str, str]
    line: int
    pieces: list[str] = field(default_factory=list)
    children: list["Element"] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def find(self, *path: str) -> list["Element"]:
        """The elements that these tags lead to, one for each level below this one."""
        found = [self]
        for tag in path:
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def below(self, tag: str) -> Iterator["Element"]:
        """The elements with this tag, at any depth."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.below(tag)


def parse_xml(text: str) -> Element:
    if text.count("<") - text.count("</") > MAX_INPUT_VALUES:
        raise too_many(MAX_INPUT_VALUES, "values", None)
    parser = expat.ParserCreate("utf-8")  # the text is decoded already, whatever it declares
    unclosed = [Element("", {}, 0)]

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(unclosed) > MAX_INPUT_DEPTH:
            raise too_deep(parser.CurrentLineNumber)
        element = Element(name.rpartition(":")[2], attributes, parser.CurrentLineNumber)
        unclosed[-1].children.append(element)
        unclosed.append(element)

    def doctype(name: str, system: str | None, public: str | None, subset: int) -> None:
        """Entities can only be declared in the internal subset. An external one is never read."""
        if subset:
            raise TopologyError(
                "the DOCTYPE declares its own XML entities or rules, which can expand without "
                "bound; a network needs none, so remove the DOCTYPE",
                parser.CurrentLineNumber,
            )

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: unclosed.pop()
    parser.CharacterDataHandler = lambda piece: unclosed[-1].pieces.append(piece)
    parser.StartDoctypeDeclHandler = doctype
    # Nothing may precede an XML declaration, so blank lines move behind it.
    body = text.lstrip()
    body = body.replace("?>", "?>" + "\n" * text.count("\n", 0, len(text) - len(body)), 1)
    try:
        parser.Parse(body.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise TopologyError(
            f"not valid XML ({expat.ErrorString(error.code)}); "
            "check the tags, write & as &amp;, and see that the file is whole",
            error.lineno,
        ) from None
    return unclosed[0].children[0]
