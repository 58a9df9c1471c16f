"""Shares and sizes as people type them on a command line. Imports nothing heavy."""

import re

from _sketchcast_node.errors import SketchcastError

_SHARE = re.compile(r"([0-9]{1,9}(?:[.,][0-9]{0,20})?|[.,][0-9]{1,20})\s*%")
# A comma before exactly three digits could as well set off thousands, so it is not taken.
_SIZE = re.compile(
    r"([0-9]{1,20}(?:\.[0-9]{0,9}|,[0-9]{1,2})?|\.[0-9]{1,9})\s*(?:([kmgt])(i)?)?(?:b|bytes?)?",
    re.IGNORECASE | re.ASCII,
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def narrow(text: str) -> str:
    """Full-width digits, signs and letters, which East Asian keyboards type, as ASCII."""
    return text.translate(_FULL_WIDTH)


def parse_share(text: str) -> float:
    """`1%`, `0.5%` or `0,5 %` as a share above 0 and at most 1."""
    match = _SHARE.fullmatch(narrow(text).strip())
    if match is None:
        raise SketchcastError(f"{text!r} is not a percentage; write one such as 1% or 0.5%")
    share = float(match[1].replace(",", ".") + "e-2")
    if not 0 < share <= 1:
        raise SketchcastError(f"{text!r} is out of range; give more than 0% and at most 100%")
    return share


def parse_size(text: str) -> int:
    """`2MB`, `512KiB`, `1.5 M` or `4096` as bytes. k is 1,000 and Ki is 1,024."""
    match = _SIZE.fullmatch(narrow(text).strip())
    if match is None:
        raise SketchcastError(f"{text!r} is not a size; write one such as 2MB, 512KiB or 40000")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    unit: int = (1024 if binary else 1000) ** power
    whole, _, fraction = number.replace(",", ".").partition(".")
    return int(whole + fraction) * unit // int(10 ** len(fraction))
