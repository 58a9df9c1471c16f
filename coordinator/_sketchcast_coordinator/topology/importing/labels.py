"""The speed that a link's label states: `45 Mbps DS-3`, `OC-48c`, `2x10GE` or `1-10 Gbps`."""

import re

_NUMBER = r"[0-9]{1,9}(?:\.[0-9]{1,9}|,[0-9]{1,2}(?![0-9])|(?:,[0-9]{3})+)?"
_TIMES = r"(?:(?<![\w.])(?P<times>[0-9]{1,3}) ?[x×*] ?|(?<![\w.,])|(?<=\bnx))"
_PER_SECOND = r"(?:bits?(?:/s(?:ec)?|ps)?|b(?:/s(?:ec)?|ps)?)"
# A bare prefix counts only as a capital, since `10m` and `5g` are more likely something else.
_STATED = re.compile(
    rf"{_TIMES}(?:(?P<other>{_NUMBER}) ?(?:-|–|/|to) ?)?(?P<number>{_NUMBER})[ -]?"
    rf"(?P<unit>[kmgt]{_PER_SECOND}|g(?:ig)?(?:abit|b)? ?e|gig(?:abit)?|meg(?:abit)?"
    r"|(?-i:[KMGT])(?:base[\w-]*)?)(?!\w)(?: ?[x×*] ?(?P<after>[0-9]{1,3})\b)?",
    re.IGNORECASE,
)
_NAMED = re.compile(
    rf"{_TIMES}(?:(?P<family>OC|STS|STM)[- ]?(?P<level>[0-9]{{1,3}})c?"
    r"|(?P<name>DS[- ]?[013]|[TE]-?[13]|OTU-?[1-4]|fast ?e(?:thernet)?|gb?e"
    r"|gig(?:abit)?[ -]?e(?:thernet)?))s?"
    r"(?!\w|-?[0-9]+/[0-9])(?: ?[x×*] ?(?P<after>[0-9]{1,3})\b)?",
    re.IGNORECASE,
)
_PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_FAMILIES = {"oc": 51.84, "sts": 51.84, "stm": 155.52}
_LINES = {
    **{"ds0": 0.064, "ds1": 1.544, "t1": 1.544, "ds3": 44.736, "t3": 44.736},
    **{"e1": 2.048, "e3": 34.368, "otu1": 2500.0, "otu2": 1e4, "otu3": 4e4, "otu4": 1e5},
}


def speed_in(text: str) -> float | None:
    """Mbit/s. A figure wins over the name of a kind of line; of several, the lowest is taken."""
    text = text[:300]
    speeds = [_stated(match) * _times(match) for match in _STATED.finditer(text)]
    # `e1` alone is how graph editors name their second edge.
    if not speeds and not re.fullmatch(r"e[0-9]", text):
        speeds = [_named(match) * _times(match) for match in _NAMED.finditer(text)]
    return min((float(f"{speed:.12g}") for speed in speeds if speed), default=None)


def _stated(match: re.Match[str]) -> float:
    lowest = min(_number(text) for text in (match["number"], match["other"]) if text)
    # Of "0-155 Mbps", as of "< 155 Mbps", the upper bound is all that can be used.
    lowest = lowest or _number(match["number"])
    in_bytes = match["unit"][1:] in ("B/s", "B/sec")
    return lowest * _PREFIXES[match["unit"][0].casefold()] * (8 if in_bytes else 1)


def _named(match: re.Match[str]) -> float:
    if match["family"]:
        return _FAMILIES[match["family"].casefold()] * int(match["level"])
    name = re.sub(r"[- ]", "", match["name"].casefold())
    return _LINES.get(name) or (100.0 if name.startswith("fast") else 1000.0)


def _times(match: re.Match[str]) -> int:
    return int(match["times"] or match["after"] or 1)


def _number(text: str) -> float:
    return float(re.sub(r",(?=[0-9]{3})", "", text).replace(",", "."))
