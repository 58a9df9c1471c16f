"""Files of every shape, published to one running cluster."""

import filecmp
import json
import os
import random
import signal
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from blake3 import blake3

from tests.background import repeating
from tests.integration.harness import (
    ENV,
    PROGRAM,
    Cluster,
    by_link,
    eventually,
    rewrite_pages,
    run,
)
from tests.integration.networks import FORK

TERMINALS = ("t1", "t2")
BASE = random.Random(0).randbytes(4 << 20)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(FORK, tmp_path_factory.mktemp("up")) as cluster:
        yield cluster


def deliver(cluster, name, content, budget="auto"):
    """Publish, check the copies, and return the bytes to and from one terminal."""
    published = cluster.publish(name, content, budget)
    assert (published["size"], published["digest"]) == (len(content), blake3(content).hexdigest())
    assert all(cluster.copy(t, name).read_bytes() == content for t in TERMINALS)
    return by_link(published)["r", "t1"]["bytes"]


def test_sizes_around_a_block_and_files_that_grow_shrink_or_end_in_zeros(cluster):
    sizes = [0, 1, 4095, 4096, 4097, 0, 300_000, 299_999, 1]
    for content in [*(BASE[:size] for size in sizes), BASE]:
        deliver(cluster, "sizes", content)
    for content in (BASE + bytes(9000), BASE + bytes(1), BASE[:-5000], BASE[:-9000] + bytes(9000)):
        assert deliver(cluster, "sizes", content) < 50_000


@pytest.mark.parametrize("budget", ["auto", "5%"])
def test_an_unchanged_version_costs_headers_only(cluster, budget):
    deliver(cluster, f"same {budget}", BASE, budget)
    assert deliver(cluster, f"same {budget}", BASE, budget) < 600
    assert cluster.file_status("t1", f"same {budget}")["version"] == 2


def test_a_change_past_the_budget_is_topped_up(cluster):
    deliver(cluster, "past", BASE, "1%")
    assert deliver(cluster, "past", rewrite_pages(BASE, 100), "1%") < 1.15 * 100 * 4096


def test_auto_follows_the_change_and_a_rewrite_costs_little_more_than_the_file(cluster):
    content = BASE
    deliver(cluster, "auto", content)
    for seed, pages in enumerate([10, 10, 10, 100, 100, 100, 100]):
        content = rewrite_pages(content, pages, seed)
        assert deliver(cluster, "auto", content) < 1.15 * pages * 4096 + 20_000
    assert deliver(cluster, "auto", random.Random(1).randbytes(len(BASE))) < 1.15 * len(BASE)
    deliver(cluster, "auto", BASE)
    assert deliver(cluster, "auto", BASE[:99] + b"!" + BASE[99:]) < 1.05 * len(BASE)


def test_small_changes_in_many_blocks_cost_far_less_than_those_blocks(cluster):
    content = bytearray(BASE)
    deliver(cluster, "column", BASE)
    for offset in (8, 100, 2000):
        content[offset::4096] = bytes(1024)
        assert deliver(cluster, "column", bytes(content)) < len(BASE) / 20


def test_one_bit_among_identical_blocks(cluster):
    content = bytearray(BASE[:4096] * 2000)
    deliver(cluster, "identical", bytes(content))
    content[1234 * 4096 + 77] ^= 4
    assert deliver(cluster, "identical", bytes(content)) < 30_000


def test_several_files_are_live_at_once(cluster):
    def versions(index):
        content = random.Random(index).randbytes(1 << 20)
        deliver(cluster, f"many {index}", content)
        return deliver(cluster, f"many {index}", rewrite_pages(content, 2))

    with ThreadPoolExecutor(6) as pool:
        assert max(pool.map(versions, range(6))) < 50_000


def test_a_terminal_adopts_the_copy_in_its_folder(cluster):
    cluster.copy("t1", "adopted").write_bytes(rewrite_pages(BASE, 5))
    cluster.copy("t1", "adopted").chmod(0o640)
    cluster.copy("t2", "adopted").write_bytes(BASE)
    assert deliver(cluster, "adopted", BASE) < 50_000
    assert cluster.copy("t1", "adopted").stat().st_mode & 0o777 == 0o640


def test_the_source_keeps_only_the_current_frame(cluster):
    old = random.Random(7).randbytes(1 << 20)
    deliver(cluster, "forgetful", old)
    os.truncate(cluster.copy("s", "forgetful"), 0)  # had it any use for the old frame, this ends it
    new = old[:4096] + bytes(4096) + old[8192:]
    assert deliver(cluster, "forgetful", new) < 30_000
    kept = [path for path in (cluster.data / "s").rglob("*") if path.is_file()]
    assert not any(old[4096:8192] in path.read_bytes() for path in kept)


@pytest.mark.slow
def test_a_sparse_file_past_four_gibibytes(cluster, tmp_path):
    path = tmp_path / "sparse"
    with path.open("wb") as file:
        file.truncate(2**32 + 1)
    for edits in ([0, 2**31 - 3], [2**31 + 5, 2**32]):
        with path.open("r+b") as file:
            for offset in edits:
                file.seek(offset)
                file.write(b"x")
        answer = json.loads(run("publish", path, "--url", cluster.urls["s"], "--json").stdout)
        assert max(link["bytes"] for link in answer["links"]) < 4 << 20
    for node in ("s", *TERMINALS):
        status = cluster.copy(node, "sparse").stat()
        assert (status.st_size, status.st_blocks < 1000) == (2**32 + 1, True)
    with cluster.copy("t2", "sparse").open("rb") as copy:
        for offset in (0, 2**31 - 3, 2**31 + 5, 2**32):
            assert os.pread(copy.fileno(), 2, offset).rstrip(b"\0") == b"x"


@pytest.mark.slow
def test_a_file_that_changes_while_it_is_read_is_never_delivered_torn(cluster, tmp_path):
    path, size = tmp_path / "busy", 16 << 20
    path.write_bytes(bytes(size))

    def overwrite(count, stop):
        with path.open("r+b", buffering=0) as file:
            file.write(bytes([count % 255 + 1]) * size)
        stop.wait(random.Random(count).uniform(0, 0.4))

    delivered = 0
    with repeating(overwrite):
        for _ in range(4):
            done = run("publish", path, "--url", cluster.url, check=False)
            if done.returncode:
                assert "kept changing" in done.stderr
            else:
                copy = cluster.copy("t1", "busy").read_bytes()
                delivered += 1
                assert copy == copy[:1] * size
    assert delivered


def make_bank(path, journal):
    db = sqlite3.connect(path, check_same_thread=False, timeout=60)
    db.execute(f"pragma journal_mode = {journal}")
    db.execute("pragma wal_autocheckpoint = 0")
    db.execute("create table account(id integer primary key, money integer, filler blob)")
    db.executemany("insert into account values (?, 0, randomblob(500))", zip(range(4000)))
    db.commit()
    return db


@pytest.mark.parametrize("journal", ["wal", "delete"])
def test_a_live_database_arrives_as_a_consistent_snapshot(cluster, tmp_path, journal):
    path = tmp_path / f"{journal}.db"

    def transfer(count, stop):
        db.execute("update account set money = money + 1 where id = ?", [count * 7 % 2000])
        db.execute("update account set money = money - 1 where id = ?", [3999 - count % 2000])
        db.commit()
        stop.wait(0.005)

    with closing(make_bank(path, journal)) as db, repeating(transfer):
        for _ in range(3):
            run("publish", path, "--url", cluster.url)
            uri = f"{cluster.copy('t1', path.name).as_uri()}?immutable=1"
            with closing(sqlite3.connect(uri, uri=True)) as replica:
                assert replica.execute("pragma integrity_check").fetchone() == ("ok",)
                totals = replica.execute("select count(*), sum(money), max(money) > 0 from account")
                assert totals.fetchone() == (4000, 0, 1)


def test_a_stale_log_beside_a_replica_is_not_replayed(cluster, tmp_path):
    path, replica = tmp_path / "stale.db", cluster.copy("t1", "stale.db")
    with closing(make_bank(path, "wal")) as db:
        run("publish", path, "--url", cluster.url)
        for suffix in ("-wal", "-shm"):
            replica.with_name(replica.name + suffix).write_bytes(
                path.with_name(path.name + suffix).read_bytes()
            )
        db.execute("update account set money = 5")
        db.commit()
        run("publish", path, "--url", cluster.url)
    with closing(sqlite3.connect(replica)) as db:
        assert db.execute("select min(money) from account").fetchone() == (5,)


def test_watch_publishes_every_change(cluster, tmp_path):
    path, copy = tmp_path / "watched", cluster.copy("t2", "watched")
    path.write_bytes(BASE)
    watcher = subprocess.Popen(
        [*PROGRAM, "publish", path, "--url", cluster.url, "--watch", "--json"],
        env=ENV,
        stdout=subprocess.PIPE,
    )
    try:
        assert json.loads(watcher.stdout.readline())["version"] == 1
        with path.open("ab") as file:
            file.write(b"more")
        assert json.loads(watcher.stdout.readline())["version"] == 2
        path.unlink()  # as some editors save
        (tmp_path / "draft").write_bytes(rewrite_pages(BASE, 1))
        (tmp_path / "draft").rename(path)
        eventually(lambda: filecmp.cmp(path, copy, shallow=False))
    finally:
        watcher.send_signal(signal.SIGTERM)
        watcher.communicate()
