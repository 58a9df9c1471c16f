"""The Python interface, called by a program that holds locks on the files it names."""

import fcntl
import logging
import os
import sqlite3
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest

import sketchcast
from _sketchcast_node.capture.isolation import call_sparing_locks
from tests.capture.databases import held_elsewhere, query


def is_locked(path):
    """As another process sees it. Opening the file here would drop the lock."""
    code = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    done = subprocess.run([sys.executable, "-S", "-c", code, path], capture_output=True)
    return b"BlockingIOError" in done.stderr


def in_helper(work, paths=()):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call_sparing_locks, work, paths).result()


def test_a_database_that_the_caller_has_open_keeps_its_later_commits(tmp_path):
    path, patch, copy = tmp_path / "db", tmp_path / "patch", tmp_path / "copy"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("pragma journal_mode = wal")
        database.execute("create table t as select 0 as n")
        sketchcast.sketch(path, patch, budget="100%")
        with held_elsewhere(path) as execute:  # it deletes the log if it thinks itself the last
            execute("select count(*) from t")
        database.executemany("insert into t values (?)", zip(range(100)))
        with held_elsewhere(path) as execute:
            assert execute("select count(*) from t") == "[(101,)]"
    copy.touch()
    sketchcast.apply(patch, copy)
    assert query(copy, "select count(*) from t") == 1


def test_apply_keeps_locks_on_both_its_inputs_and_raises_as_usual(tmp_path):
    new, old, patch = tmp_path / "new", tmp_path / "old", tmp_path / "patch"
    new.write_bytes(b"new")
    old.write_bytes(b"old")
    sketchcast.sketch(new, patch, budget="1%")
    with old.open("r+b") as first, patch.open("r+b") as second:
        fcntl.lockf(first, fcntl.LOCK_EX)
        fcntl.lockf(second, fcntl.LOCK_EX)
        assert sketchcast.apply(f"/dev/fd/{second.fileno()}", old, out=tmp_path / "out") is True
        with pytest.raises(sketchcast.SketchcastError, match=r"No such file.*missing"):
            sketchcast.apply(patch, tmp_path / "missing")
        assert is_locked(old) and is_locked(patch)
    assert (tmp_path / "out").read_bytes() == b"new" and not is_locked(old)


def test_a_script_without_a_main_guard_runs_once_and_needs_a_helper_only_for_open_files(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os, pathlib, signal\n"
        "from _sketchcast_node.capture.isolation import call_sparing_locks as call\n"
        "signal.signal(signal.SIGCHLD, signal.SIG_IGN)\n"
        "path = pathlib.Path(__file__)\n"
        "print(call(os.getpid, [path]) == os.getpid())\n"
        "with path.open():\n"
        "    print(call(os.getpid, [path]) == os.getpid())\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "True\nFalse\n"


def test_a_caller_with_threads_gets_a_helper_and_hears_all_that_it_says(caplog):
    assert in_helper(os.getpid) != os.getpid()
    with pytest.warns(RuntimeWarning, match="mind"):
        in_helper(partial(warnings.warn, "mind", RuntimeWarning))
    in_helper(partial(logging.getLogger("sketchcast").warning, "%d%% split", 5))
    assert caplog.record_tuples == [("sketchcast", logging.WARNING, "5% split")]
    with pytest.raises(ValueError, match="invalid literal"):
        in_helper(partial(int, "x"))
    with pytest.raises(sketchcast.SketchcastError, match="ended early: status 3"):
        in_helper(partial(os._exit, 3))
