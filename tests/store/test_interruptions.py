"""Killed or without power at any step of an update, a node comes back with a whole version."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.store.crashing import version
from tests.store.support import Keeper, make_image, mounted

pytestmark = pytest.mark.slow

# The second version is a fresh copy that retires the first, and the fourth is patched in place,
# or if it is "aligned", shifted and written over the retired copy.
CASES = [("sketch", 4), ("sketch", 2), ("aligned", 4), ("removal", 4)]


def interrupt(*arguments):
    subprocess.run([sys.executable, "-m", "tests.store.crashing", *map(str, arguments)], check=True)


def recovered(root, way, last):
    """The number of the version that the node comes back with. It must go on from there."""
    node = Keeper(root)
    (manifest,) = node.shelf.manifests()
    number = manifest.stamp.version
    if way == "removal" and number == last:
        assert not node.path.exists()
    else:
        assert node.path.read_bytes() == version(number, way)
    assert node.workspace(manifest).inspect()
    assert sum(path.is_file() for path in root.rglob("*")) == 1 + node.path.exists()
    for later in last + 1, last + 2:
        node.take(version(later))
        assert node.path.read_bytes() == version(later)
    return number


@pytest.mark.parametrize(("way", "last"), CASES)
def test_a_kill_at_every_step(way, last):
    with TemporaryDirectory(dir="/dev/shm") as folder:  # a kill loses nothing that syncs would keep
        interrupt(folder, way, last)
        numbers = [recovered(root, way, last) for root in sorted(Path(folder).iterdir())]
    assert numbers == sorted(numbers) and set(numbers) == {last - 1, last} and len(numbers) > 8


@pytest.mark.parametrize(("way", "last"), [("hop", 4), ("aligned", 4), ("whole", 2)])
def test_a_power_cut_at_every_step(tmp_path, way, last):
    image = make_image(tmp_path / "image", 16, "mkfs.ext4", "-b", "4096", "-J", "size=4", "-m0")
    # So that the file system orders nothing by itself.
    with mounted(tmp_path / "live", "-o", "loop,data=writeback,noauto_da_alloc", image) as live:
        interrupt(live, way, last, image)
    numbers = []
    for copy in sorted(tmp_path.glob("image.*")):
        with mounted(tmp_path / "after", "-o", "loop", copy) as after:
            numbers.append(recovered(after / "node", way, last))
        copy.unlink()
    assert numbers == sorted(numbers) and (numbers[0], numbers[-1]) == (last - 1, last)
