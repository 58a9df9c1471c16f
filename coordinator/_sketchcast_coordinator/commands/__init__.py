"""The command line. Each command lives in the module of its name and is imported when run."""

import importlib
from typing import Any

import click

from _sketchcast_node.errors import SketchcastError, describe

_COMMANDS = {
    "demo": "Run a cluster, publish a few versions and show the bytes saved.",
    "up": "Run all the nodes of a topology on this machine.",
    "serve": "Run the source of a fleet, which other machines join.",
    "join": "Join a fleet as a replica, and keep its files current here.",
    "invite": "Print an invite with which a machine joins a fleet.",
    "revoke": "Remove a replica from a fleet for good.",
    "publish": "Send a version of a file or folder to every terminal.",
    "remove": "Delete a published file or folder at every node.",
    "status": "Show the nodes, the files and which terminals are behind.",
    "sketch": "Write a patch from the new version of a file alone.",
    "apply": "Bring a near-enough copy up to date with a patch.",
    "plan": "Plan a topology's rates and caches without daemons.",
    "import": "Convert a network in another format to a topology file.",
    "experiments": "Run the paper's experiments.",
    "deploy": "Write Docker Compose or Kubernetes files.",
    "node": "Run one node of a topology.",
    "coordinator": "Run the coordinator of a topology.",
}


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = "import_" if cmd_name == "import" else cmd_name
        command: click.Command = importlib.import_module(f"{__name__}.{module}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            from _sketchcast_coordinator.topology.errors import suggestion  # loads difflib

            ctx.fail(f"No such command {args[0]!r}{suggestion(args[0], _COMMANDS)}.")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on these
        except (SketchcastError, OSError) as error:
            raise click.ClickException(describe(error)) from error


@click.group(
    cls=_Program,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with `sketchcast demo`. Every command has its own --help.",
)
@click.version_option(package_name="sketchcast")
def program() -> None:
    """Keep changing files and folders current on many machines.

    You publish to the source, and every terminal keeps a copy. In a fleet, `serve` runs the
    source, and the terminals are replicas that `join` it. A topology is a file that names the
    nodes and their links instead.
    """
