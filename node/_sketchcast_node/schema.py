"""The types that configurations, messages and REST bodies have in common."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict

from _sketchcast_node.names import check_file_name, check_node_name

FileName = Annotated[str, AfterValidator(check_file_name)]
NodeName = Annotated[str, AfterValidator(check_node_name)]
Role = Literal["source", "relay", "terminal"]
Scheme = Literal["passthrough", "paper"]


class Frozen(BaseModel):
    """An immutable record that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
