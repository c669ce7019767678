"""Flags that several commands share."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.errors import DespdError


def _check_speed(speed: float | None) -> float | None:
    if speed is not None and (math.isnan(speed) or speed < 0):
        raise DespdError(f"--speed must be a positive number, or 0 for as fast as possible, not {speed:g}")
    return speed or None


def refuse_overwriting(out: Path | None, inputs: Iterable[Path | None], flag: str = "--out") -> None:
    """Raise an error if the file that `flag` names is one of the command's inputs."""
    for path in inputs:
        if out and path and out.exists() and path.exists() and out.samefile(path):
            raise DespdError(f"{flag} {out} would overwrite an input; choose another name")


Out = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        envvar="DESPD_OUT",
        help="Write every result to .jsonl, .jsonl.gz or - (standard output), or the densities to .csv or .parquet.",
    ),
]
Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        envvar="DESPD_CONFIG",
        help="A TOML file of settings. Flags and DESPD_* variables override it.",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="The number of threads that fit densities. By default there is one for each core, up to 4."
    ),
]
Port = Annotated[
    int | None, typer.Option(metavar="N", help="The HTTP port. The default is 8000, and 0 takes any free port.")
]
Speed = Annotated[
    float | None,
    typer.Option(
        metavar="X",
        envvar="DESPD_SPEED",
        callback=_check_speed,
        help="Play at X times real time, or with 0 as fast as possible.",
    ),
]
Kafka = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="A Kafka broker, or several with commas between.")]
