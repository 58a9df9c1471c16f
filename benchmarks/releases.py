"""Successive versions of real files and of a real folder, taken from releases on PyPI.

    python -m benchmarks.releases [NAME ...]

The wheels are downloaded and unpacked, never installed or run. They belong to their authors, so
they are kept in the user's cache folder and not in the repository.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sketchcast-bench"


class Series(NamedTuple):
    package: str
    releases: tuple[str, ...]
    take: str  # "folder", "tar", or the end of one member's name


SERIES = {
    "table": Series(
        "astropy-iers-data",
        ("0.2026.11.30.0.36.9", "0.2026.12.7.0.34.41", "0.2026.12.14.0.39.43"),
        "finals2000A.all",
    ),
    "database": Series("pyproj", ("3.6.1", "3.7.0", "3.7.1"), "/proj.db"),
    "program": Series("ruff", ("0.16.8", "0.16.9", "0.16.10"), "scripts/ruff"),
    "json": Series("botocore", ("1.44.23", "1.45.0", "1.45.5"), "data/endpoints.json"),
    "tar": Series("django", ("5.2.8", "5.2.9", "5.2.10"), "tar"),
    "tree": Series("django", ("5.2.8", "5.2.9", "5.2.10"), "folder"),
}


def fetch(name: str) -> list[Path]:
    """The three versions of a series, downloaded if they are not in the cache. Only read them."""
    series = SERIES[name]
    paths = [CACHE / name / f"v{i + 1}" for i in range(len(series.releases))]
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    for release, path in zip(series.releases, paths, strict=True):
        if not path.exists():
            unfinished = path.with_suffix(".part")
            shutil.rmtree(unfinished, ignore_errors=True)
            _write(_wheel(series.package, release), series.take, unfinished)
            unfinished.rename(path)
    return paths


def _wheel(package: str, release: str) -> zipfile.ZipFile:
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "-q", "--disable-pip-version-check"]
        exactly = ["--no-deps", "--only-binary=:all:", "--python-version=3.11"]
        subprocess.run([*pip, *exactly, "-d", folder, f"{package}=={release}"], check=True)
        return zipfile.ZipFile(io.BytesIO(next(Path(folder).iterdir()).read_bytes()))


def _write(archive: zipfile.ZipFile, take: str, path: Path) -> None:
    names = sorted(name for name in archive.namelist() if not name.endswith("/"))
    if take == "folder":
        archive.extractall(path)
    elif take == "tar":
        with tarfile.open(path, "w") as tar:
            for name in names:
                member = tarfile.TarInfo(name)
                member.size = archive.getinfo(name).file_size
                tar.addfile(member, archive.open(name))
    else:
        path.write_bytes(archive.read(next(name for name in names if name.endswith(take))))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or SERIES:
        print(fetch(chosen)[0].parent)
