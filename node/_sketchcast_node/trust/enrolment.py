"""What a replica and the source of its fleet say before the control channel opens.

1. The replica fetches the authority's certificate, and checks it against the invite.
2. It applies with its key and the invite's secret, and gets a certificate. It renews that in the
   same way, without the secret.
3. It dials the control channel with that certificate, and says in the URL what it offers.

Unknown keys are ignored, so the two ends may run different releases.
"""

from typing import Annotated

from pydantic import Field

from _sketchcast_node.schema import Frozen, NodeName

AUTHORITY_PATH = "/fleet/v1/authority"
APPLY_PATH = "/fleet/v1/certificate"
CONTROL_PATH = "/fleet/v1/control"

MAX_REPLICAS = 2000
MAX_PATTERN_BYTES = 1500  # of all `--only` patterns together, which travel in a URL

# The statuses of the refusals that the replica acts on.
UNKNOWN_KEY = 404  # apply again: the source may have been restored from an older backup
TWIN = 409  # another machine is connected with the same key
REVOKED = 410

Pem = Annotated[str, Field(max_length=4096)]


class Authority(Frozen, extra="ignore"):
    certificate: Pem


class Application(Frozen, extra="ignore"):
    name: NodeName
    request: Pem = Field(description="A certificate signing request.")
    secret: str | None = Field(default=None, pattern="^[0-9a-f]{32}$", repr=False)
    certificate: Pem | None = Field(default=None, description="The one to be renewed.")


class Admission(Frozen, extra="ignore"):
    name: NodeName
    certificate: Pem


class Introduction(Frozen, extra="ignore"):
    """What a replica says about itself when it dials the control channel."""

    process: str = Field(max_length=64, description="Random, and new with each start.")
    relay_host: str = Field(
        default="",
        pattern=r"^[0-9A-Za-z_.:-]{0,253}$",
        description="If empty, where the call came from.",
    )
    relay_port: int | None = Field(default=None, ge=1, le=65535)
    only: tuple[str, ...] = ()
    bwlimit: int | None = Field(default=None, gt=0)
