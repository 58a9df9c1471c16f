"""Numbers, shares, delays and speeds as people type them."""

import re
from decimal import Decimal

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_node.units import narrow

# The planner squares and multiplies these numbers, and must stay far from overflow.
SMALLEST = 1e-30
LARGEST = 1e30
MAX_DELAY = 10.0
MBIT = 125_000.0  # bytes per second; without another unit, speeds are counted in this one

_NUMBER = r"[-+]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?"
_PLAIN = re.compile(_NUMBER)
_DELAY = re.compile(rf"({_NUMBER})\s*(s|ms|[uµμ]s)", re.IGNORECASE)
_SPEED = re.compile(rf"({_NUMBER})?\s*(?:([kmgt])(i)?)?(bits?|bytes?|b)(/s|ps)", re.IGNORECASE)


def parse_number(text: str, what: str, line: int | None = None, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero on if `zero` is set."""
    text = narrow(text)
    if not _PLAIN.fullmatch(text):
        remedy = "write one such as 4, 2.5 or 1e6"
        if _SPEED.fullmatch(text):
            remedy = "give the bare number"
        elif re.fullmatch(r"[0-9., ]+", text):
            remedy = "use a point for decimals and nothing between thousands"
        raise TopologyError(f"{what} must be a number, not {quote(text)}; {remedy}", line)
    return _in_range(Decimal(text), text, what, line, zero)


def parse_share(text: str, what: str, line: int | None = None) -> float:
    """`0.01` or `1%`."""
    text = narrow(text)
    digits = text.removesuffix("%").rstrip()
    share = parse_number(digits, what, line, zero=True)
    if text.endswith("%"):
        share = float(Decimal(digits) / 100)
    if share > 1:
        raise TopologyError(
            f"{what} is {quote(text)}, more than the whole; write a share such as 0.01 or 1%", line
        )
    return share


def parse_delay(text: str, line: int | None = None) -> float:
    """Seconds. A bare number could as well mean milliseconds, so only 0 may lack its unit."""
    match = _DELAY.fullmatch(text := narrow(text))
    if match is None:
        if _PLAIN.fullmatch(text) and Decimal(text) == 0:
            return 0.0
        raise TopologyError(
            f"delay must be a number with its unit, not {quote(text)}; write 20ms, 0.02s or 500us",
            line,
        )
    exponent = {"s": 0, "ms": -3}.get(match[2].casefold(), -6)
    seconds = _in_range(Decimal(match[1]).scaleb(exponent), text, "delay", line, zero=True)
    if seconds > MAX_DELAY:
        raise TopologyError(
            f"delay is {quote(text)}, over the limit of {MAX_DELAY:g} s; shorten it", line
        )
    return seconds


def is_speed(text: str) -> bool:
    return _SPEED.fullmatch(narrow(text)) is not None


def parse_speed(text: str, what: str, line: int | None = None) -> float:
    """Bytes per second, from `10 Mbit/s`, `100Mbps`, `1 MB/s` or `64 KiB/s`."""
    match = _SPEED.fullmatch(narrow(text))
    if match is None:
        raise TopologyError(
            f"{what} must be a speed, not {quote(text)}; write 10 Mbit/s, 100 Mbps or 1 MB/s", line
        )
    number, prefix, binary, word, per = match.groups()
    # In `mb/s` and `MBPS` all letters have one case, so that of the b says nothing.
    if (word == "B" and per == "PS") or (word + per == "b/s" and prefix in ("m", "g", "t")):
        raise TopologyError(
            f"{what} is {quote(text)}, which may be bits or bytes; write Mbit/s or MB/s", line
        )
    power = "kmgt".index(prefix.casefold()) + 1 if prefix else 0
    amount = Decimal(number or 1) * (1024 if binary else 1000) ** power
    in_bytes = word == "B" or word.casefold().startswith("byte")
    return _in_range(amount if in_bytes else amount / 8, text, what, line, zero=False)


def format_number(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(number)).removesuffix(".0")


def format_delay(seconds: float) -> str:
    return f"{Decimal(repr(seconds)).scaleb(3).normalize():f}ms"


def format_speed(bytes_per_second: float) -> str:
    bits = Decimal(repr(bytes_per_second)) * 8
    power = min(max(bits.adjusted() // 3, 0), 4)
    return f"{bits.scaleb(-3 * power).normalize():f} {('', *'kMGT')[power]}bit/s"


def _in_range(number: Decimal, text: str, what: str, line: int | None, zero: bool) -> float:
    if number == 0 and zero:
        return 0.0
    if number <= 0:
        fault = "negative" if number else "zero"
        remedy = "0 or more" if zero else "a number above 0"
        raise TopologyError(f"{what} is {fault} ({quote(text)}); give {remedy}", line)
    if not SMALLEST <= float(number) <= LARGEST:
        raise TopologyError(
            f"{what} is {quote(text)}; keep it between {SMALLEST:g} and {LARGEST:g}", line
        )
    return float(number)
