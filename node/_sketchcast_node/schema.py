"""The types that configurations, messages and REST bodies have in common."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict

from _sketchcast_node.names import check_file_name, check_node_name

FileName = Annotated[str, AfterValidator(check_file_name)]
NodeName = Annotated[str, AfterValidator(check_node_name)]
Kind = Literal["file", "folder", "removed"]  # what a version of a name is
Role = Literal["source", "relay", "terminal"]
Scheme = Literal["passthrough", "paper"]
# How a version got to a node: it had it already, by sketch, aligned against its copy, compressed
# with no copy to help, or as plain blocks.
Way = Literal["unchanged", "sketch", "aligned", "compressed", "whole"]
Wait = Literal["all", "connected", "none"]  # the terminals that a publisher waits for
Standing = Literal["stored", "behind", "offline", "failed"]  # of a terminal, with one version


class Frozen(BaseModel):
    """An immutable record that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
