"""Topologies that are hard on generated files."""

import json
from itertools import pairwise

from click.testing import CliRunner

from _sketchcast_coordinator.commands import program

ODD_NAMES = (
    *("NO", "1e3", "São Paulo", "sao paulo", "東京", "$HOME ${X:?} $(Y) $$", "-x=http:y"),
    *('say "hi": it\'s #1', "22:22", "coordinator", "{a},\u00a0[b] &c *d\u200b", "x" * 128),
)


def chain(names):
    links = [{"from": a, "to": b, "capacity": 1} for a, b in pairwise(names)]
    return {"name": 'a "$name"', "source": names[0], "terminals": [names[-1]], "links": links}


def dense(names, count):
    """The last `count` of all links that point forward, and a chain so that all are reached."""
    topology = chain(names)
    skips = [(a, b) for i, a in enumerate(names) for b in names[i + 2 :]]
    extra = skips[len(skips) - (count - len(topology["links"])) :]
    topology["links"] += [{"from": a, "to": b, "capacity": 1} for a, b in extra]
    return topology | {"terminals": list(names[-2:])}


def save(topology, folder):
    path = folder / "topology.json"
    path.write_text(json.dumps(topology))
    return str(path)


def deploy(*arguments):
    return CliRunner().invoke(program, ["deploy", *map(str, arguments)], catch_exceptions=False)


def generate(*arguments):
    result = deploy(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def expand(text):
    """What Compose or Kubernetes makes of a string, in which no `$` may be left to expand."""
    assert "$" not in text.replace("$$", "")
    return text.replace("$$", "$")
