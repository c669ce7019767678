"""Thins the curves that are written to `--out`, as `output.density_seconds` asks. Every snapshot is still fitted."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime

from despd_stream.messages.published import result_key
from despd_stream.messages.results import Result
from despd_stream.views.tables.writing import Write


@contextmanager
def thinned(write: Write, seconds: float) -> Iterator[Write]:
    """Yield a function that passes results to `write`, but only one density or horizon of each key every `seconds`.

    Each alert's density is written too, and the newest results that were held back are written on exit.
    """
    thinner = _Thinner(seconds)
    try:
        yield lambda results: write(list(thinner.filter(results)))
    finally:
        write(list(thinner.held_back.values()))


class _Thinner:
    """Lets through each maturity's first density of every span, its last, and that of each alert."""

    def __init__(self, seconds: float) -> None:
        self.held_back: dict[str, Result] = {}
        """By key, the newest curve if it has not been written."""
        self._seconds = seconds
        self._spans: dict[str, float] = {}
        self._alerted_at: dict[str, datetime] = {}

    def filter(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            key = result_key(result)
            if result.type in ("density", "horizon"):
                span = result.as_of.timestamp() // self._seconds
                # An alert on the forward comes just before the density of its own snapshot.
                is_of_alert = key in self._alerted_at and result.as_of <= self._alerted_at[key]
                if span == self._spans.get(key) and not is_of_alert:
                    self.held_back[key] = result
                    continue
                self._spans[key] = span
                self.held_back.pop(key, None)
            elif result.type in ("alert", "closed"):
                if newest := self.held_back.pop(key, None):
                    yield newest
                self._alerted_at[key] = result.as_of
                if result.type == "closed":
                    del self._alerted_at[key]
                    self._spans.pop(key, None)
            yield result
