"""Other open estimators, each run in an environment of its own because their requirements clash with ours."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from despd_stream import Chain
from despd_stream.estimator.arrays import Floats

_PEERS = {"oipd": (sys.executable, ["oipd==2.0.4"]), "svi-py": ("python3.13", ["svi-py[numba]==1.0.0"])}


class PeerUnavailableError(Exception):
    """The peer cannot run on this machine."""


@dataclass(frozen=True)
class Answer:
    """The processor time of one fit, and the density on the grid; `pdf` is empty if the peer gave none."""

    seconds: float
    pdf: list[float]


def run(name: str, chains: Sequence[Chain], grid: Floats) -> list[Answer]:
    """Fit chains that have a forward and a discount."""
    request = [{field: _plain(getattr(chain, field)) for field in Chain.__slots__} for chain in chains]
    command = [_environment(name), "-P", str(Path(__file__).with_name("runner.py")), name]
    text = json.dumps({"chains": request, "grid": grid.tolist()})
    output = subprocess.run(command, input=text, text=True, check=True, stdout=subprocess.PIPE).stdout
    return [Answer(**answer) for answer in json.loads(output.splitlines()[-1])]


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else value


def _environment(name: str) -> str:
    python, requirements = _PEERS[name]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "despd-stream", "peers", name)
    if not (folder / "ready").exists():
        if not shutil.which(python) or subprocess.run([python, "-m", "venv", folder], capture_output=True).returncode:
            raise PeerUnavailableError(f"{name} needs {python} on the PATH")
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *requirements], check=True)
        (folder / "ready").touch()
    return str(folder / "bin" / "python")
