"""Gathers the records of each maturity, so that their ticks reach its timeline in one pass."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from despd_stream.messages.decoding import Refusal, decode
from despd_stream.messages.encoding import encode
from despd_stream.messages.ticks import Maturity, PackedTicks, Tick, join, pack
from despd_stream.messages.unpacking import unpack
from despd_stream.pipeline.stream import Stream
from despd_stream.pipeline.timeline import Refused

# Callers share the event loop by limiting their time in `submit`, which they could not do if much work were put off.
_MOST_BYTES = 256 << 10


class InputRecord(Protocol):
    """What the pipeline needs of a Kafka record."""

    @property
    def value(self) -> bytes | None: ...


R = TypeVar("R", bound=InputRecord)


class Rejection(NamedTuple, Generic[R]):
    """A refusal with its record. A wrong date may only show later, and is then reported with a later record."""

    record: R
    code: str
    reason: str
    payload: bytes


class _Part(NamedTuple, Generic[R]):
    """A record with its place in the input. `ticks` is None while it is still in columns."""

    place: int
    record: R
    ticks: list[Tick] | PackedTicks | None


class RecordBatcher(Generic[R]):
    """Collects the records of one call of `Pipeline.submit`, and traces each refused tick back to its record."""

    def __init__(self) -> None:
        self.count = 0
        self.touched: dict[Stream, None] = {}
        self._parts: defaultdict[Stream, list[_Part[R]]] = defaultdict(list)
        self._bytes = 0
        self._rejections: list[tuple[int, Rejection[R]]] = []

    def add(self, stream: Stream, place: int, record: R, ticks: list[Tick] | PackedTicks | None) -> None:
        self._parts[stream].append(_Part(place, record, ticks))
        self._bytes += len(record.value or b"")
        if self._bytes > _MOST_BYTES:
            self.flush()

    def refuse(self, place: int, record: R, refusals: Sequence[Refusal]) -> None:
        self._rejections += [(place, Rejection(record, *refusal)) for refusal in refusals]

    def flush(self) -> None:
        """Pass the collected ticks to their timelines."""
        for stream, parts in self._parts.items():
            self.touched[stream] = None
            for _, run in groupby(parts, lambda part: type(part.ticks)):
                self._apply(stream, list(run))
        self._parts.clear()
        self._bytes = 0

    def rejections(self) -> list[Rejection[R]]:
        """Return all that was refused, in the order of the records."""
        return [rejection for _, rejection in sorted(self._rejections, key=itemgetter(0))]

    def _apply(self, stream: Stream, parts: list[_Part[R]]) -> None:
        ticks: list[Any] = [part.ticks for part in parts]
        if isinstance(ticks[0], list):
            stream.timeline.apply(pack(chain.from_iterable(ticks)))
        else:
            stream.timeline.apply(self._unpack(parts) if ticks[0] is None else join(ticks))
        self._note_refused(stream, parts)

    def _unpack(self, parts: list[_Part[R]]) -> PackedTicks:
        """Return the valid events of columnar records, and refuse the others."""
        ticks, faults = unpack([part.record.value or b"" for part in parts])
        self.count += len(ticks) - faults
        if faults:
            ticks = ticks[ticks["kind"] >= 0]
            for place, record, _ in parts:
                self.refuse(place, record, decode(record.value or b"")[2])
        return ticks

    def _note_refused(self, stream: Stream, parts: list[_Part[R]]) -> None:
        """Find the record of each tick that the timeline has refused, by decoding the records again."""
        refused, stream.timeline.refused = stream.timeline.refused, []
        if not refused:
            return
        sources = defaultdict(list)
        for part in reversed(parts):
            for tick in decode(part.record.value or b"")[1]:
                sources[tick].append(part)
        for each, refusal in zip(refused, describe(stream.maturity, refused), strict=True):
            place, record, _ = sources[each.tick].pop() if sources[each.tick] else parts[0]
            self.refuse(place, record, [refusal])


def describe(maturity: Maturity, refused: list[Refused]) -> list[Refusal]:
    """Turn refused ticks into refusals, with each tick as a JSON event."""
    return [Refusal(code, reason, encode(maturity, tick)) for tick, code, reason in refused]
