"""The topology in force: the one given at the start, with what users have changed since."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from _sketchcast_coordinator.topology.model import Caching, Topology
from _sketchcast_coordinator.topology.reading import parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.disk.files import write_atomically
from _sketchcast_node.disk.formats import read_state
from _sketchcast_node.schema import Scheme

CHOICES_FILE = "coordinator.json"


@dataclass(frozen=True)
class Choices:
    given: Topology
    seeded: Topology | None = None  # sent over REST, in place of the given one
    caching: Caching | None = None
    scheme: Scheme | None = None

    @property
    def topology(self) -> Topology:
        topology = self.seeded or self.given
        topology = topology.with_caching(self.caching) if self.caching else topology
        return replace(topology, scheme=self.scheme or topology.scheme)

    def save(self, folder: Path) -> None:
        fields = {
            "format": 1,
            "given": dump_topology(self.given),
            "seeded": self.seeded and dump_topology(self.seeded),
            "caching": self.caching,
            "scheme": self.scheme,
        }
        write_atomically(folder / CHOICES_FILE, json.dumps(fields, indent=1).encode() + b"\n")

    @classmethod
    def load(cls, folder: Path, given: Topology) -> "Choices":
        """The stored choices, unless the coordinator is now started with another topology."""
        path = folder / CHOICES_FILE
        if not path.exists():
            return cls(given)
        stored = read_state(path, cls._parse, "delete it and start again")
        if stored.given == given:
            return stored
        path.unlink()
        return cls(given)

    @classmethod
    def _parse(cls, fields: dict[str, Any]) -> "Choices":
        given, seeded = fields["given"], fields["seeded"]
        return cls(
            parse_topology(given.encode(), CHOICES_FILE),
            seeded and parse_topology(seeded.encode(), CHOICES_FILE),
            fields["caching"],
            fields["scheme"],
        )
