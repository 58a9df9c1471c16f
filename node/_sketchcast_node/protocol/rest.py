"""The bodies of a node's REST interface."""

from typing import Literal

from pydantic import ConfigDict, Field

from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.schema import Frozen, Role

FileState = Literal["current", "updating", "lapsed", "absent", "failed"]


class Ends(Frozen):
    model_config = ConfigDict(populate_by_name=True)

    tail: str = Field(validation_alias="from", serialization_alias="from")
    head: str = Field(validation_alias="to", serialization_alias="to")


class LinkBytes(Ends):
    bytes: int = Field(description="For one version, both ways, with headers.")
    form: Literal["whole", "sketch"]


class LinkStatus(Ends):
    capacity: float
    connected: bool
    sent: int = Field(description="Bytes since the node was started or seeded.")
    received: int


class FileStatus(Frozen):
    name: str
    version: int | None = Field(description="The version that this node holds, verified.")
    size: int | None
    digest: str | None = Field(description="BLAKE3, in hex.")
    newest: int = Field(description="The newest version that this node has heard of.")
    state: FileState = Field(
        description="A relay's cache that is behind is lapsed. With no copy, a file is absent."
    )
    error: str | None


class Files(Frozen):
    files: list[FileStatus]


class NodeStatus(Frozen):
    name: str | None
    pid: int
    role: Role | None = None
    state: Literal["unseeded", "planning", "linking", "ready"] = "unseeded"
    seeded: str | None = Field(default=None, description="A digest of the node's configuration.")
    iteration: int = 0
    kappa: float | None = None
    delta: int | None = None
    caching: bool = Field(default=False, description="δ is 1, and the cache is not switched off.")
    links: list[LinkStatus] = []
    files: list[FileStatus] = []


class PlanStatus(NodePlan):
    trace: tuple[tuple[int, float], ...] = Field(description="The cost by iteration.")


class CacheSwitch(Frozen):
    enabled: bool = Field(strict=True)


class Published(Frozen):
    name: str
    version: int
    size: int
    digest: str = Field(description="BLAKE3, in hex.")
    seconds: float = Field(description="From the end of the upload until the last terminal.")
    links: list[LinkBytes]


class Progress(Frozen):
    name: str
    version: int
    terminals: dict[str, int] = Field(description="Percent received; 100 once it is stored.")


class Activity(Frozen):
    """What the source is delivering and has delivered. For progress bars and the dashboard."""

    under_way: list[Progress]
    published: list[Published]
    trace: tuple[tuple[int, float], ...]
