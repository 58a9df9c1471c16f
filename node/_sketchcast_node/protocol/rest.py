"""The bodies of a node's REST interface."""

from typing import Annotated, Literal

from pydantic import AfterValidator, ConfigDict, Field

from _sketchcast_node.limits import MAX_FILE_NAME_BYTES
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.schema import Frozen, Kind, Role, Standing, Way

FileState = Literal["current", "updating", "lapsed", "absent", "failed"]
Complaint = Annotated[str, AfterValidator(lambda text: text[:1000])]


class Ends(Frozen):
    model_config = ConfigDict(populate_by_name=True)

    tail: str = Field(validation_alias="from", serialization_alias="from")
    head: str = Field(validation_alias="to", serialization_alias="to")


class LinkBytes(Ends, extra="ignore"):
    bytes: int = Field(description="For one version, both ways, with headers.")
    form: Literal["whole", "sketch"] = Field(description="An aligned update counts as a sketch.")
    way: Way | None = Field(default=None, description="How the version crossed this link.")


class LinkStatus(Ends, extra="ignore"):
    capacity: float
    connected: bool
    sent: int = Field(description="Bytes since the node was started.")
    received: int


class FileStatus(Frozen, extra="ignore"):
    name: str = Field(max_length=MAX_FILE_NAME_BYTES)
    kind: Kind = Field(default="file", description="Of the newest version.")
    version: int | None = Field(description="The version that this node holds, verified.")
    size: int | None
    digest: str | None = Field(max_length=64, description="BLAKE3, in hex.")
    newest: int = Field(description="The newest version that this node has heard of.")
    state: FileState = Field(
        description="A copy that is behind, and not being updated, is lapsed. No copy is absent."
    )
    error: Complaint | None = Field(description="Why it failed, or why its `--run` command did.")
    way: Way | None = Field(default=None, description="How the newest version came to this node.")
    bytes: int | None = Field(default=None, description="What that cost on the node's in-links.")


class Files(Frozen, extra="ignore"):
    files: list[FileStatus]


class NodeStatus(Frozen, extra="ignore"):
    name: str | None
    pid: int
    role: Role | None = None
    state: Literal["unseeded", "planning", "linking", "ready"] = "unseeded"
    seeded: str | None = Field(default=None, description="A digest of the node's configuration.")
    iteration: int = 0
    kappa: float | None = None
    delta: int | None = None
    caching: bool = Field(default=False, description="It uses its copies or its cache for updates.")
    error: Complaint | None = Field(default=None, description="What keeps it from being ready.")
    # A coordinator of release 1.0 fails on a key that it does not know, and its error quotes the
    # value. So the value is a sentence that tells its operator to upgrade.
    coordinator: Literal["connected", "not connected; if it is running, upgrade it"] = "connected"
    links: list[LinkStatus] = []
    files: list[FileStatus] = []


class PlanStatus(NodePlan):
    trace: tuple[tuple[int, float], ...] = Field(description="The cost by iteration.")


class CacheSwitch(Frozen):
    enabled: bool = Field(strict=True)


class Published(Frozen, extra="ignore"):
    name: str
    kind: Kind = "file"
    version: int
    size: int
    digest: str = Field(description="BLAKE3, in hex.")
    seconds: float = Field(description="From the end of the upload until the last terminal.")
    links: list[LinkBytes]
    terminals: dict[str, Standing] = {}
    error: str | None = Field(default=None, description="Why the wait for terminals failed.")


class Progress(Frozen, extra="ignore"):
    name: str
    version: int
    digest: str | None = Field(default=None, description="BLAKE3, in hex.")
    terminals: dict[str, int] = Field(description="Percent received; 100 once it is stored.")


class Activity(Frozen, extra="ignore"):
    """What the source is delivering and has delivered. For progress bars and the dashboard."""

    under_way: list[Progress]
    published: list[Published]
    trace: tuple[tuple[int, float], ...]
