"""Installs the project as a user would: into a new environment, with no constraints file."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# A user's shell has none of these.
_OURS = ("PYTHONPATH", "PIP_CONSTRAINT", "NUMBA_CACHE_DIR", "NUMBA_DISABLE_JIT")


def pip(python, *arguments):
    subprocess.run([python, "-m", "pip", "--quiet", "--disable-pip-version-check", *map(str, arguments)], check=True)


def build_wheel(folder):
    pip(sys.executable, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    return wheel


def lowest_versions():
    """Return each dependency, those of the extras for users included, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for name, extra in project["optional-dependencies"].items() if name != "dev" for each in extra]
    return [each.split(",")[0].replace(">=", "==") for each in [*project["dependencies"], *extras]]


@pytest.fixture(scope="session", params=["wheel", "git", "lowest"])
def despd(request, tmp_path_factory):
    """The installed command. The tests then run in a folder outside the checkout, with an empty cache."""
    folder = tmp_path_factory.mktemp(request.param)
    with pytest.MonkeyPatch.context() as patch:
        for name in _OURS:
            patch.delenv(name, raising=False)
        patch.setenv("NUMBA_CACHE_DIR", str(folder / "cache"))
        patch.chdir(folder)
        subprocess.run([sys.executable, "-m", "venv", "environment"], check=True)
        programs = folder / "environment" / "bin"
        requirement = f"git+{ROOT.as_uri()}" if request.param == "git" else build_wheel(folder)
        pip(programs / "python", "install", requirement, *(lowest_versions() if request.param == "lowest" else []))
        yield os.fspath(programs / "despd")
