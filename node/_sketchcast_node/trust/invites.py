"""An invite as text: one word that any shell and any mail program leaves alone.

It is `sc1-` and then, in base 32: the id of the fleet's key (20 bytes), a secret (16), the
source's URL without its scheme, and a CRC-32 of all that, which tells a mistyped invite.
"""

import base64
import hashlib
import re
import zlib
from dataclasses import dataclass, field

from _sketchcast_node.errors import SketchcastError

SECRET_BYTES = 16
_FLEET_BYTES = 20
_PREFIX = "sc1-"


@dataclass(frozen=True)
class Invite:
    address: str  # HOST:PORT
    fleet: str  # the id of the authority's key
    secret: bytes = field(repr=False)

    @property
    def text(self) -> str:
        body = bytes.fromhex(self.fleet) + self.secret + self.address.encode()
        return _PREFIX + _letters(body + zlib.crc32(body).to_bytes(4))


def invite_id(secret: bytes) -> str:
    """What the source stores of a secret. It does not let anyone join."""
    return hashlib.sha256(secret).hexdigest()


def parse_invite(text: str) -> Invite:
    """No error quotes the text, which is most of a secret even when it is mistyped."""
    word = "".join(text.split()).strip("\"'`").lower()
    if re.match(r"sc([2-9]|\d\d)-", word):
        raise SketchcastError("the invite is from a later release; upgrade sketchcast here")
    letters = word.removeprefix(_PREFIX)
    try:
        data = base64.b32decode(letters.upper() + "=" * (-len(letters) % 8))
        body, start = data[:-4], _FLEET_BYTES + SECRET_BYTES
        invite = Invite(body[start:].decode(), body[:_FLEET_BYTES].hex(), body[_FLEET_BYTES:start])
    except ValueError:
        invite = None
    if invite is None or not invite.address or invite.text != word:
        raise SketchcastError(
            "the invite is mistyped or cut short; copy all of the word that starts with"
            f" {_PREFIX}, or get a new one with `sketchcast invite`"
        )
    return invite


def _letters(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=").lower()
