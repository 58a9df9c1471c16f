"""`sketchcast experiments`."""

from pathlib import Path

import click

from _sketchcast_coordinator.commands._options import FOLDER, out_option
from _sketchcast_coordinator.research.experiments import suite
from _sketchcast_coordinator.research.experiments.findings import findings


@click.command("experiments")
@out_option(
    type=FOLDER,
    metavar="DIR",
    required=True,
    help="The folder for the results. Those of an earlier run are replaced.",
)
def command(out: Path) -> None:
    """Run the paper's experiments, and compare planned cost with the bytes of real daemons.

    Writes plots, CSV files and index.html, the page to read. It takes a few minutes, runs its
    daemons on 127.0.0.1, and needs the extra sketchcast[research].
    """
    suite.prepare(out)
    results = suite.measure(suite.Scale())
    page = suite.write(results, out)
    click.echo("\nDo the paper's claims hold on the reconstructed networks?")
    for finding in findings(results):
        click.echo(f"{'yes' if finding.holds else 'NO':>5}  {finding.claim}")
        click.echo(f"{'':>5}    {finding.evidence}")
    click.echo(f"\nThe plots and tables are in {page}")
