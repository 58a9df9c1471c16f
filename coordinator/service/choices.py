"""The topology in force: the one given at the start, with what users have changed since."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from sketchcast._coordinator.topology.model import Caching, Scheme, Topology
from sketchcast._coordinator.topology.reading import parse_topology
from sketchcast._coordinator.topology.writing import dump_topology
from sketchcast._node.errors import SketchcastError
from sketchcast._node.store.files import write_atomically

CHOICES_FILE = "coordinator.json"
_FORMAT = 1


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
            "format": _FORMAT,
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
        try:
            fields = json.loads(path.read_bytes())
            if fields["format"] != _FORMAT:
                raise SketchcastError(
                    f"{path} has format {fields['format']!r}, and this sketchcast reads format"
                    f" {_FORMAT}; upgrade sketchcast"
                )
            before, seeded = (
                parse_topology(fields[key].encode(), str(path)) if fields[key] else None
                for key in ("given", "seeded")
            )
            if before == given:
                return cls(given, seeded, fields["caching"], fields["scheme"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise SketchcastError(f"{path} is damaged; delete it and start again") from error
        path.unlink()
        return cls(given)
