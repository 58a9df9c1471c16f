"""`sketchcast demo`."""

import filecmp
import random
import tempfile
import time
from pathlib import Path

import click

from _sketchcast_coordinator.client.display import print_plan, print_table, size_text
from _sketchcast_coordinator.client.publishing import Publisher
from _sketchcast_coordinator.local.cluster import LocalCluster, running
from _sketchcast_coordinator.local.ports import free_port
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.web.token import new_token

_PAGE, _PAGES, _VERSIONS = 4096, 16384, 5


@click.command("demo")
def command() -> None:
    """Run the cdn topology, publish a few versions of a 64 MiB file, and show the bytes saved.

    Everything runs on 127.0.0.1 in a temporary folder, which is removed afterwards.
    """
    topology = load_topology("cdn")
    click.echo(f"Starting {len(topology.nodes)} node processes and a coordinator.")
    with (
        tempfile.TemporaryDirectory(prefix="sketchcast-demo-") as folder,
        running(topology, Path(folder, "cluster"), free_port(), new_token()) as cluster,
    ):
        cluster.wait_until_ready(click.echo)
        print_plan(cluster.api.request("GET", "/v1/status")["plan"])
        click.echo("\nPublishing a 64 MiB file, then rewriting 1% of its pages each time.")
        results = _publish_versions(cluster, Path(folder, "disk.img"), topology.terminals)
    whole = results[0][0]
    print_table(
        f"Every version matched byte for byte at {' and '.join(topology.terminals)}",
        (" version", " bytes on all links", " of version 1", " seconds"),
        (
            (version, size_text(count), f"{count / whole:.2%}", f"{seconds:.2f}")
            for version, (count, seconds) in enumerate(results, 1)
        ),
    )
    sent = sum(count for count, _ in results[1:])
    saved = whole * (_VERSIONS - 1) - sent
    click.echo(f"\nThe updates took {size_text(sent)}, which saved {size_text(saved)}.")


def _publish_versions(
    cluster: LocalCluster, path: Path, terminals: tuple[str, ...]
) -> list[tuple[int, float]]:
    """The bytes on all links, and the seconds, for each version."""
    rng, results = random.Random(0), []
    path.write_bytes(rng.randbytes(_PAGE * _PAGES))
    for version in range(1, _VERSIONS + 1):
        began = time.monotonic()
        answer = Publisher(cluster.api, path, path.name).publish()
        assert answer
        results.append((sum(link["bytes"] for link in answer["links"]), time.monotonic() - began))
        filecmp.clear_cache()
        for terminal in terminals:
            if not filecmp.cmp(path, cluster.data / terminal / "files" / path.name, shallow=False):
                raise SketchcastError(f"the copy at {terminal} differs from version {version}")
        with path.open("r+b") as file:
            for page in rng.sample(range(_PAGES), _PAGES // 100):
                file.seek(page * _PAGE)
                file.write(rng.randbytes(_PAGE))
    return results
