"""The testbed's publisher: it changes a live database, a file that shifts and a folder, for ever.

Compose shows all containers' logs as one, and that log should end on the dashboard's link. So after
each round of versions the feeder waits until the nodes have stopped logging, and then prints the
link again. Each link has a fresh key, so the last one has never expired.
"""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import click

from _sketchcast_coordinator.client.api import Api, UnreachableError
from _sketchcast_coordinator.deploy.container import FEEDER_PULSE
from _sketchcast_coordinator.deploy.exports import write_catalog, write_site
from _sketchcast_coordinator.deploy.shop import Shop
from _sketchcast_coordinator.service.login import dashboard_link
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web.token import find_token

_DATABASE, _CATALOG, _SITE = "shop.db", "catalog.csv", "site"
_EXPORTED_ITEMS = 30_000
_STALL_SECONDS = 15  # without progress, after which a version is reported as failed
_SETTLE_SECONDS = 3.0  # the longest wait for relays that are still filling their caches
_LOG_LAG_SECONDS = 0.2  # for Compose to pass on what the nodes have logged


@click.command()
@click.option("--data", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--source", required=True, help="The source's URL.")
@click.option("--coordinator", required=True, help="The coordinator's URL.")
@click.option("--dashboard", required=True, help="The coordinator's URL as a browser reaches it.")
@click.option("--mib", type=click.IntRange(1), default=32, help="The size of a new database.")
@click.option("--pause", type=click.FloatRange(0), default=10, help="Seconds between versions.")
def main(data: Path, source: str, coordinator: str, dashboard: str, mib: int, pause: float) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))  # SQLite and the source both survive this
    try:
        token = find_token(create=True)
    except (SketchcastError, OSError) as error:
        raise click.ClickException(describe(error)) from error

    def say_link() -> None:
        _say(f"dashboard: {dashboard_link(dashboard, token)}")

    shop = Shop(data / _DATABASE, mib << 20, random.Random())
    _say("waiting for the nodes to work out a plan")
    _wait_for_plan(Api(source, token))
    say_link()
    while True:
        outcomes = _round(shop, data, source)
        _wait_for_quiet(Api(coordinator, token))
        for outcome in outcomes:
            _say(outcome)
        say_link()
        time.sleep(pause)


def _round(shop: Shop, data: Path, source: str) -> list[str]:
    """Change and publish all three, and say what became of each."""

    def database() -> str:
        outcome = f"{shop.trade()}; {_publish(data / _DATABASE, source, 'all')}"
        (data / FEEDER_PULSE).touch()
        return outcome

    # These two skip a stopped terminal: the database has already waited for it, and warned.
    def catalog() -> str:
        write_catalog(data / _CATALOG, shop.prices(_EXPORTED_ITEMS))
        return _publish(data / _CATALOG, source, "connected")

    def site() -> str:
        write_site(data / _SITE, shop.prices(_EXPORTED_ITEMS), shop.orders())
        return _publish(data / _SITE, source, "connected")

    outcomes = []
    for step in (database, catalog, site):
        try:
            outcomes.append(step())
        except (SketchcastError, OSError) as error:
            outcomes.append(f"warning: {describe(error)}")
    return outcomes


def _publish(path: Path, source: str, wait: str) -> str:
    """Straight to the source, so that versions keep coming while the coordinator is stopped.

    It takes another process: reading the database in this one would drop the shop's locks.
    """
    options = (f"--url={source}", f"--timeout={_STALL_SECONDS}", f"--wait={wait}")
    command = [sys.executable, "-P", "-m", "sketchcast", "publish", *options, str(path)]
    environment = os.environ | {"XDG_CACHE_HOME": str(path.parent / "cache")}  # for the index
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SketchcastError(done.stderr.strip().rpartition("Error: ")[2])
    return done.stdout.strip()


def _wait_for_plan(source: Api) -> None:
    while True:
        try:
            if source.request("GET", "/v1/status")["delta"] is not None:
                return
        except UnreachableError:
            pass
        except SketchcastError as error:
            raise click.ClickException(f"{source.url}: {error}") from error
        time.sleep(0.25)


def _wait_for_quiet(coordinator: Api) -> None:
    deadline = time.monotonic() + _SETTLE_SECONDS
    with suppress(SketchcastError):
        while time.monotonic() < deadline:
            nodes = coordinator.request("GET", "/v1/status", timeout=_SETTLE_SECONDS)["nodes"]
            if all(file["state"] != "updating" for n in nodes.values() for file in n["files"]):
                break
            time.sleep(0.2)
    time.sleep(_LOG_LAG_SECONDS)


def _say(text: str) -> None:
    click.echo(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}")
