"""Synthetic streams and their true densities, written as JSON Lines."""

import gzip
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from despd_stream.errors import DespdError
from despd_stream.market.calendar import from_ns
from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import QuoteRound, simulate

_PERCENTILES = (1, 5, 25, 50, 75, 95, 99)
_ENCODER = msgspec.json.Encoder()


def write_stream(scenario: Scenario, path: Path, truth_path: Path | None = None) -> int:
    """Write a scenario's events, and its true densities if asked. Returns the number of events."""
    if truth_path and truth_path.resolve() == path.resolve():
        raise DespdError(f"the events and the true densities cannot both go to {path}")
    steps, count = simulate(scenario), 0
    with ExitStack() as files:
        truths = files.enter_context(_create(truth_path)) if truth_path else None
        stream = files.enter_context(_create(path))
        for step in steps:
            stream.write(_ENCODER.encode_lines(events(step.ticks)))
            count += len(step.ticks)
            if truths:
                truths.write(_ENCODER.encode_lines(_true_densities(step)))
    return count


def _true_densities(step: QuoteRound) -> Iterator[dict[str, Any]]:
    for (root, expiry), truth in step.truths.items():
        levels = truth.quantile(np.array(_PERCENTILES) / 100).tolist()
        yield {
            "v": 1,
            "type": "true_density",
            "as_of": from_ns(step.ts),
            "root": root,
            "expiry": expiry,
            "forward": truth.forward,
            "discount": truth.discount,
            "sd": truth.sd,
            "percentiles": dict(zip(map(str, _PERCENTILES), levels, strict=True)),
            "weights": truth.weights.tolist(),
            "means": truth.means.tolist(),
            "log_sds": truth.log_sds.tolist(),
        }


@contextmanager
def _create(path: Path) -> Iterator[BufferedIOBase]:
    try:
        with path.open("wb") as file:
            if path.suffix == ".gz":
                # With no name or time in its header, the same stream is the same file.
                with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
                    yield packed
            else:
                yield file
    except OSError as error:
        raise DespdError(f"cannot write {path}: {error.strerror}") from error
