"""Runs the previous release beside this one, so that a benchmark can time the two by turns on the same machine.

The release comes from this checkout's git history, and is unpacked once into the user's cache.
"""

import io
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

RELEASE, COMMIT = "0.2.0", "c426b44"

# That release does not work with any later aiokafka, and no later aiokafka installs async-timeout.
_ITS_LIBRARIES = ["aiokafka==0.14.0", "async-timeout==5.0.1"]


class NoBaselineError(Exception):
    """The previous release cannot be had, as in a checkout without its history."""


@cache
def folder() -> Path:
    """Return the folder that holds the release's package and the libraries that it needs in older versions."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "despd-stream", f"release-{RELEASE}")
    if not (home / "unpacked").exists():
        command = ["git", "archive", COMMIT, "despd_stream"]
        archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
        if archive.returncode:
            raise NoBaselineError(f"git cannot find release {RELEASE}: {archive.stderr.decode().strip()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(home, filter="data")
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--upgrade"]
        subprocess.run([*pip, "--no-deps", "--target", home, *_ITS_LIBRARIES], check=True, capture_output=True)
        (home / "unpacked").touch()
    return home


def python() -> list[str]:
    """Return the command of a Python in which `despd_stream` is the previous release."""
    # -P keeps the current folder, which may be this checkout, off the import path.
    return ["env", f"PYTHONPATH={folder()}", sys.executable, "-P"]


def despd() -> list[str]:
    """Return the previous release's `despd` command."""
    return [*python(), "-m", "despd_stream"]
