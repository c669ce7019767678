"""Flags that several commands share."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.errors import DespdError


def _check_speed(speed: float | None) -> float | None:
    if speed is not None and (math.isnan(speed) or speed < 0):
        raise DespdError(f"--speed must be a positive number, or 0 for flat out, not {speed:g}")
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
    typer.Option(metavar="FILE.toml", envvar="DESPD_CONFIG", help="Settings; flags and DESPD_* variables come first."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads that fit. By default one a core, up to 4.")]
Port = Annotated[int | None, typer.Option(metavar="N", help="HTTP port; 0 takes any free one. By default 8000.")]
Speed = Annotated[
    float | None,
    typer.Option(
        metavar="X", envvar="DESPD_SPEED", callback=_check_speed, help="Play at X times real time; 0 is flat out."
    ),
]
Kafka = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="A Kafka broker, or several with commas between.")]
