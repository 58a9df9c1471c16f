"""`sketchcast import`: convert a network in another format to a topology file."""

import sys
from pathlib import Path

import click

from _sketchcast_coordinator.commands._output import text_out_option, write_text
from _sketchcast_coordinator.topology.errors import in_file
from _sketchcast_coordinator.topology.importing.converting import (
    NodeRow,
    Request,
    convert,
    list_nodes,
)
from _sketchcast_coordinator.topology.importing.sources import load_graph
from _sketchcast_coordinator.topology.reading import default_name, parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology


@click.command("import")
@click.argument("origin", metavar="INPUT")
@click.option("--source", metavar="NODE", help="The node that takes in versions, by id or label.")
@click.option(
    "--terminals",
    metavar="A,B",
    multiple=True,
    help="The nodes that keep a copy, by id or label. May be repeated.",
)
@text_out_option
@click.option("--list", "listing", is_flag=True, help="List the nodes and stop.")
@click.option(
    "--default-capacity",
    metavar="VALUE",
    help="For links that have none: a number, or a speed such as 1Gbit/s.  "
    "[default: the median of the others, or 1]",
)
@click.option(
    "--capacity-key",
    metavar="NAME",
    help="The attribute or column that holds the capacities, if it has an unusual name.",
)
@click.option(
    "--directed/--undirected",
    default=None,
    help="Use links only as they are written, or both ways.  [default: as the file says]",
)
@click.option("--encoding", metavar="NAME", help="For a file that is not Unicode, such as cp1252.")
def command(
    origin: str,
    source: str | None,
    terminals: tuple[str, ...],
    out: Path,
    listing: bool,
    default_capacity: str | None,
    capacity_key: str | None,
    directed: bool | None,
    encoding: str | None,
) -> None:
    """Convert a network in another format to a topology file.

    INPUT is a topohub name, or a file, which may be compressed: GML, GraphML, GEXF, DOT, Mermaid,
    Pajek, TGF, JSON or YAML; a table or list of links, an adjacency list or matrix; or SNDlib,
    REPETITA, Rocketfuel, BRITE, Inet or DIMACS. Links are directed away from the source, and what
    serves no terminal is left out.

    \b
    sketchcast import sndlib/polska --list
    sketchcast import sndlib/polska --source Warsaw --terminals Szczecin,Rzeszow
    """
    with in_file(origin):
        graph, credit = load_graph(origin, encoding)
        if listing:
            _print_nodes(list_nodes(graph))
            for note in graph.notes:
                click.echo(_sentence(note), err=True)
            return
        if source is None or not terminals:
            raise click.UsageError("Name a --source and --terminals; --list shows the nodes.")
        name = default_name(origin)
        request = Request(name, source, terminals, capacity_key, default_capacity, directed)
        topology, notes = convert(graph, request)
    comments = [f"Imported from {credit}."] if credit else []
    comments += map(_sentence, notes)
    text = "".join(f"# {line}\n" for line in comments) + dump_topology(topology)
    parse_topology(text.encode(), f"the topology made from {origin}")  # as `plan` would
    write_text(text, out, origin)
    # On a tty, the comments have just been shown.
    if str(out) != "-" or not sys.stdout.isatty():
        for line in comments:
            click.echo(line, err=True)


def _sentence(note: str) -> str:
    return f"{note[0].upper()}{note[1:]}."


def _print_nodes(rows: list[NodeRow]) -> None:
    table = [("id", "name", "links", "part")]
    for row in rows:
        shown = row.id if row.id.isprintable() else ascii(row.id)
        table.append((shown, row.name, str(row.links), str(row.part)))
    ids, names = (min(max(len(line[column]) for line in table), 40) for column in (0, 1))
    for node, name, links, part in table:
        click.echo(f"{node:<{ids}}  {name:<{names}}  {links:>5}  {part:>4}")
