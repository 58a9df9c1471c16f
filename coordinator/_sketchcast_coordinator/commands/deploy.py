"""`sketchcast deploy`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from _sketchcast_coordinator.commands._options import DEFAULT_PORT, Bounded
from _sketchcast_coordinator.commands._output import text_out_option, write_text
from _sketchcast_coordinator.deploy.compose import compose_file
from _sketchcast_coordinator.deploy.container import LOCAL_IMAGE
from _sketchcast_coordinator.deploy.daemonset import fleet_manifests
from _sketchcast_coordinator.deploy.kubernetes import kubernetes_manifests
from _sketchcast_coordinator.topology.reading import load_topology


def _like(pattern: str, example: str) -> Callable[[object, object, str | None], str | None]:
    def check(_context: object, _option: object, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(pattern, value, re.ASCII):
            raise click.BadParameter(f"{value!r} is not like {example}")
        return value

    return check


_image_option = partial(
    click.option,
    "--image",
    metavar="IMAGE",
    callback=_like(r"[\w\[][\w.:/@\[\]-]*", "team/sketchcast:1.0"),
)


@click.group("deploy")
def command() -> None:
    """Write Docker Compose or Kubernetes files."""


@command.command("compose")
@click.argument("topology")
@text_out_option
@_image_option(help="Run this image.  [default: build one from a checkout]")
@click.option(
    "--port",
    type=Bounded("port", click.IntRange(1, 65535)),
    default=DEFAULT_PORT,
    show_default=True,
    help="The coordinator's port on 127.0.0.1. The nodes get the ports after it.",
)
def compose(topology: str, out: Path, image: str | None, port: int) -> None:
    """Write a Compose file: a testbed on one machine.

    It has a container for each node of TOPOLOGY (a file, or butterfly, service or cdn), the
    coordinator, and a feeder that keeps publishing a database, a text file and a folder. To build
    the image, Compose needs a checkout: the file's own folder, or the one in SKETCHCAST_SOURCE.
    """
    write_text(compose_file(load_topology(topology), image, port), out, topology)


@command.command("kubernetes")
@click.argument("topology", required=False)
@text_out_option
@_image_option(default=LOCAL_IMAGE, show_default=True, help="The image of every pod.")
@click.option(
    "--storage",
    metavar="SIZE",
    callback=_like(r"(?=.*[1-9])\d+(\.\d+)?([KMGTP]i|[kMGTP])", "10Gi or 500Mi"),
    default="10Gi",
    show_default=True,
    help="The size of each node's volume; in a fleet, of the source's.",
)
def kubernetes(topology: str | None, out: Path, image: str, storage: str) -> None:
    """Write Kubernetes manifests: for a fleet, or a pod and a volume per node of TOPOLOGY.

    A fleet has a source, and a DaemonSet of replicas that join it. TOPOLOGY is a file, or
    butterfly, service or cdn. No secret is in the output, whose first lines say how to make the
    Secret that it needs.
    """
    if topology is None:
        write_text(fleet_manifests(image, storage), out, "")
    else:
        write_text(kubernetes_manifests(load_topology(topology), image, storage), out, topology)
