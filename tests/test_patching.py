"""`sketch` and `apply`, through the Python interface and the command line."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3
from click.testing import CliRunner

import sketchcast
from _sketchcast_coordinator.commands import program
from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.coding.layout import Layout
from _sketchcast_node.patch import patching
from _sketchcast_node.patch.format import HEADER_BYTES, Header, unpack_header
from _sketchcast_node.units import parse_share, parse_size
from sketchcast import SketchcastError
from tests.store.attributes import ACCESS, acl, everything_about, set_attribute

FIXTURES = Path(__file__).parent / "data" / "v1" / "patch"
NEW, OLD, PATCH = Path("new"), Path("old"), Path("patch")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(size, seed=0):
    return blake3(bytes([seed])).digest(size)


def damaged(data, blocks):
    data = bytearray(data)
    for block in blocks:
        data[block * 4096 : (block + 1) * 4096] = noise(4096, block % 255 + 1)
    return bytes(data)


def prepare(new, old, **limit):
    NEW.write_bytes(new)
    OLD.write_bytes(old)
    return sketchcast.sketch(NEW, PATCH, **limit)


def prepare_here(new, old, share):
    """Saves starting a process, which each call of the Python interface does."""
    NEW.write_bytes(new)
    OLD.write_bytes(old)
    patching.write_patch(NEW, PATCH, share=share, size=None)


@pytest.fixture
def version():
    """200 blocks in `new`, a patch for 4 of them, and a copy in `old` that differs in 3."""
    data = noise(200 * 4096 - 5)
    prepare_here(data, damaged(data, [0, 77, 198]), 0.02)
    return data


def assert_refused(reason):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for out in None, "out":
        with pytest.raises(SketchcastError, match=reason):
            sketchcast.apply(PATCH, OLD, out=out)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def run(*arguments):
    return CliRunner().invoke(program, arguments)


def test_one_patch_updates_every_near_copy(version):
    scattered = bytearray(version)
    scattered[::3001] = bytes(byte ^ 1 for byte in scattered[::3001])
    near = damaged(version, range(50, 54)), version[:-9000], version + noise(10**5), scattered
    for copy in near:
        OLD.write_bytes(copy)
        assert sketchcast.apply("patch", "old") is True
        assert OLD.read_bytes() == version
    inode = OLD.stat().st_ino
    assert sketchcast.apply(PATCH, OLD) is False
    assert OLD.stat().st_ino == inode


@pytest.mark.parametrize("new", [0, 1, 4095, 4096, 4097])
@pytest.mark.parametrize("old", [0, 1, 4096, 9000])
def test_small_sizes(new, old):
    prepare_here(noise(new), noise(old, 1), 0.01)
    patching.apply_patch(PATCH, OLD, None)
    assert OLD.read_bytes() == noise(new)


def test_an_empty_version_empties_the_copy():
    prepare(b"", noise(9000), budget="1%")
    assert sketchcast.apply(PATCH, OLD)
    assert OLD.read_bytes() == b""


def test_a_file_that_ends_in_zeros_gets_its_size():
    prepare(noise(50000) + bytes(10**6), noise(50000), budget=0.001)
    assert sketchcast.apply(PATCH, OLD)
    assert OLD.read_bytes() == NEW.read_bytes()


def test_one_flipped_bit_among_2000_identical_blocks():
    data = bytearray(noise(4096) * 2000)
    old = bytes(data)
    data[1234 * 4096 + 17] ^= 4
    assert prepare(data, old, size="16KiB") <= 16384
    sketchcast.apply(PATCH, OLD)
    assert OLD.read_bytes() == data


@pytest.mark.slow
def test_a_sparse_file_past_4_gib_stays_sparse():
    size, edits = 2**32 + 1, {5: b"start", 2**31 + 7: b"past 2^31", 2**32 - 3: b"end!"}
    with NEW.open("wb") as new, OLD.open("wb") as old:
        for offset, text in edits.items():
            os.pwrite(new.fileno(), text, offset)
        os.pwrite(old.fileno(), b"stale", 3 * 2**30)
        old.truncate(size - 1)
    assert sketchcast.sketch(NEW, PATCH, budget="0.01%") < 2**20
    assert patching.apply_patch(PATCH, OLD, None) == 5
    assert OLD.stat().st_size == size and OLD.stat().st_blocks * 512 < 2**20
    with OLD.open("rb") as old:
        for offset, text in {**edits, 3 * 2**30: bytes(5)}.items():
            assert os.pread(old.fileno(), len(text), offset) == text


def test_the_same_file_gives_the_same_patch(version):
    sketchcast.sketch(NEW, "again", budget=0.02)
    assert Path("again").read_bytes() == PATCH.read_bytes()


@pytest.mark.slow
def test_a_size_is_filled_but_not_exceeded(version):
    for limit in 20_000, 100_000, 700_000:
        assert limit - 4200 < sketchcast.sketch(NEW, PATCH, size=limit) == PATCH.stat().st_size
        assert PATCH.stat().st_size <= limit
    assert sketchcast.sketch(NEW, PATCH, size="1GB") == HEADER_BYTES + 200 * 4096
    with pytest.raises(SketchcastError, match="at least 14,"):
        sketchcast.sketch(NEW, PATCH, size="1kB")


def test_the_mode_and_a_symbolic_link_are_kept(version):
    OLD.chmod(0o750)
    before = OLD.read_bytes()
    assert sketchcast.apply(PATCH, OLD, out="out")
    assert OLD.read_bytes() == before and Path("out").read_bytes() == version
    Path("link").symlink_to(OLD)
    assert sketchcast.apply(PATCH, "link")
    assert Path("link").is_symlink() and OLD.read_bytes() == version
    assert OLD.stat().st_mode & 0o777 == Path("out").stat().st_mode & 0o777 == 0o750
    assert sketchcast.apply(PATCH, OLD, out="copy") and Path("copy").read_bytes() == version


def test_too_small_a_patch_says_so_and_its_advice_works(version):
    OLD.write_bytes(damaged(version, range(7)))
    assert_refused("too small")
    advice = run("apply", "patch", "old").output.split("--budget ")[1].split()[0]
    sketchcast.sketch(NEW, PATCH, budget=advice)
    assert sketchcast.apply(PATCH, OLD)


@pytest.mark.slow
def test_an_unrelated_or_shifted_file_is_refused(version):
    for other in noise(len(version), 1), b"x" + version, b"":
        OLD.write_bytes(other)
        assert_refused("unrelated")


def test_a_change_that_the_sketch_cannot_see_fails_the_digest():
    old, run_of_8 = noise(2048 * 4096), slice(64 * 4096, 72 * 4096)
    new, steps = bytearray(old), []
    new[run_of_8] = bytes(byte ^ 0xFF for byte in old[run_of_8])
    prepare(new, old, budget="0.01%")
    with pytest.raises(SketchcastError, match="too small"):
        patching.apply_patch(PATCH, OLD, None, lambda step, _: steps.append(step))
    assert steps[-1] == "verifying" and OLD.read_bytes() == old


@pytest.mark.slow
def test_a_broken_patch_is_refused(version):
    good = PATCH.read_bytes()
    for content, reason in [
        (b"", "empty"),
        (version, "not a sketchcast patch"),
        (good[:5], "cut off"),
        (good[:HEADER_BYTES], "cut off"),
        (good[:-1], "cut off"),
        (good + b"\n", "damaged"),
        (good[:8] + b"\2" + good[9:], "format version 2"),
        (good[:13] + b"\xff" + good[14:], "header fails its checksum"),
        (good[:-9] + bytes(9), "fails its checksum"),
        (Header(Layout(2**63), Rows(2), bytes(32)).pack(), "over the limit"),
        (Header(Layout(2**40), Rows(32768), bytes(32)).pack(), "cut off"),
        (Header(Layout(2**40), Rows(), bytes(32)).pack(), "do not fit"),
        (Header(Layout(9999), Rows(2**32 - 1), bytes(32)).pack(), "do not fit"),
    ]:
        PATCH.write_bytes(content)
        assert_refused(reason)


def test_fuzzed_patches_give_the_version_or_an_error():
    version = noise(20 * 4096)
    old = damaged(version, [3])
    prepare(version, old, budget="10%")
    good, rng = PATCH.read_bytes(), np.random.default_rng(0)
    header = unpack_header(good, len(good), "patch")
    for trial in range(150):
        patch = bytearray(good)
        for place in rng.integers(0, len(good) if trial % 2 else HEADER_BYTES, rng.integers(1, 9)):
            patch[place] = rng.integers(256)
        if trial % 3:  # with checksums that fit, so that it gets as far as the decoder
            forged = header
            if trial % 3 == 2:
                rows = Rows(*rng.integers(0, 24, 3).tolist())
                forged = replace(header, layout=Layout(int(rng.integers(10**5))), rows=rows)
            body = bytes(patch[HEADER_BYTES:] * 9)[: forged.patch_size - HEADER_BYTES]
            patch = replace(forged, checksum=blake3(body).digest(16)).pack() + body
        PATCH.write_bytes(patch)
        OLD.write_bytes(old)
        expected = old
        with suppress(SketchcastError):
            patching.apply_patch(PATCH, OLD, None)
            expected = version
        assert OLD.read_bytes() == expected


def test_a_file_that_changes_while_it_is_sketched_is_read_again(version):
    writes = [damaged(version, [5])]

    def write_once(*_):
        with NEW.open("r+b") as file:
            file.write(writes.pop() if writes else b"")

    patching.write_patch(NEW, PATCH, share=0.02, size=None, show=write_once)
    sketchcast.apply(PATCH, OLD)
    assert OLD.read_bytes() == damaged(version, [5])


def test_a_live_database_is_sketched_with_its_log():
    with closing(sqlite3.connect(NEW, isolation_level=None)) as database:
        database.execute("pragma journal_mode = wal")
        database.execute("create table t as select 1 as n, randomblob(400000)")
        database.execute("pragma wal_checkpoint(truncate)")
        database.execute("vacuum into 'old'")
        database.execute("insert into t values (2, 'only in the log')")
        sketchcast.sketch(NEW, PATCH, budget="10%")
    Path("old-wal").write_bytes(noise(5000))
    sketchcast.apply(PATCH, OLD)
    assert not Path("old-wal").exists()
    with closing(sqlite3.connect(OLD)) as copy:
        assert copy.execute("select sum(n) from t").fetchone() == (3,)


def test_inputs_and_special_files_are_never_overwritten(version):
    os.mkfifo("pipe")
    for call, reason in [
        (lambda: sketchcast.sketch(NEW, "./new", budget="1%"), "overwrite the input"),
        (lambda: sketchcast.apply(PATCH, OLD, out=PATCH), "overwrite the input"),
        (lambda: sketchcast.sketch(NEW, "pipe", budget="1%"), "not a regular file"),
        (lambda: sketchcast.apply("pipe", OLD), "not a regular file"),
        (lambda: sketchcast.apply(PATCH, "."), "not a regular file"),
        (lambda: sketchcast.apply(PATCH, "missing"), "No such file.*missing"),
        (lambda: sketchcast.sketch(NEW, "no/folder", budget="1%"), "No such file"),
        (lambda: sketchcast.sketch(NEW, PATCH), "either"),
        (lambda: sketchcast.sketch(NEW, PATCH, budget="1%", size=9), "either"),
        (lambda: sketchcast.sketch(NEW, PATCH, budget=5), "out of range"),
        (lambda: sketchcast.sketch(NEW, PATCH, budget=float("nan")), "out of range"),
    ]:
        with pytest.raises(SketchcastError, match=reason):
            call()
    assert NEW.read_bytes() == version and Path("pipe").is_fifo()


def test_shares_and_sizes_as_people_type_them():
    shares = {"1%": 0.01, "0,5%": 0.005, " .5 % ": 0.005, "7%": 0.07, "100%": 1, "７％": 0.07}
    sizes = {"2MB": 2 * 10**6, "512KiB": 2**19, "1.5 mb": 1_500_000, "1,5G": 15 * 10**8, "77": 77}
    assert {text: parse_share(text) for text in shares} == shares
    assert {text: parse_size(text) for text in sizes} == sizes
    for text in "", "1", "0%", "101%", "-1%", "nan%", "1%%":
        with pytest.raises(SketchcastError):
            parse_share(text)
    for text in "", "MB", "-1", "2 Mbit", "1,000", "1%", "9" * 5000:
        with pytest.raises(SketchcastError):
            parse_size(text)


def test_the_commands(version):
    made = run("sketch", "new", "-o", "small", "--budget", "0,5%")
    assert made.exit_code == 0 and "1 of the 200 blocks (0.5%)" in made.output
    refused = run("apply", "small", "old")
    assert refused.exit_code == 1 and "too small" in refused.stderr
    assert "not a sketchcast patch" in run("apply", "old", "patch").stderr
    assert run("sketch", "new", "-o", "patch").exit_code == 2
    assert run("sketch", "new", "-o", "patch", "--size", "50kB").exit_code == 0
    assert "Updated old: 3 blocks changed" in run("apply", "patch", "old").output
    assert "already up to date" in run("apply", "patch", "old").output
    assert OLD.read_bytes() == version


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_the_commands_import_nothing_heavy():
    modules = python(
        "import sys, sketchcast; assert 'numpy' not in sys.modules;"
        "from _sketchcast_coordinator.commands import apply, sketch; print(*sys.modules)"
    ).stdout.split()
    heavy = {"pydantic", "aiohttp", "rich", "networkx"}
    if "_sketchcast_node.coding._native" in modules:
        heavy.add("galois")
    assert not heavy & set(modules)


@pytest.mark.slow
def test_without_the_extension_galois_takes_over_with_a_warning(version):
    result = python(
        "import sys, sketchcast; sys.modules['_sketchcast_node.coding._native'] = None;"
        "sketchcast.apply('patch', 'old'); sketchcast.sketch('new', 'again', budget='2%')"
    )
    assert "C extension is missing" in result.stderr
    assert OLD.read_bytes() == version and Path("again").read_bytes() == PATCH.read_bytes()


def test_a_patch_of_format_1_still_opens():
    """It was made from noise(30 * 4096 + 100) with --budget 9%, and is never to be remade."""
    version = noise(30 * 4096 + 100)
    scattered = bytearray(version)
    scattered[::4099] = bytes(len(scattered[::4099]))
    for copy in damaged(version, [0, 13, 29]), scattered:
        OLD.write_bytes(copy)
        assert sketchcast.apply(FIXTURES / "noise.patch", OLD)
        assert OLD.read_bytes() == version


def test_a_patch_is_no_more_open_than_its_file(version):
    for number, (mode, expected) in enumerate([(0o600, 0o600), (0o755, 0o644)]):
        NEW.chmod(mode)
        umask = os.umask(0o022)
        try:
            patching.write_patch(NEW, patch := Path(f"patch{number}"), share=0.02, size=None)
        finally:
            os.umask(umask)
        assert patch.stat().st_mode & 0o777 == expected


@pytest.mark.parametrize("out", [None, Path("out")])
def test_attributes_and_an_acl_are_kept_and_a_split_link_is_warned_of(version, out, caplog):
    set_attribute(OLD, "user.origin", b"here")
    set_attribute(OLD, ACCESS, acl(group=0))
    os.link(OLD, "link")
    before = everything_about(OLD)
    patching.apply_patch(PATCH, OLD, out)
    assert (out or OLD).read_bytes() == version and everything_about(out or OLD) == before
    assert ("other hard links" in caplog.text) == (out is None)
