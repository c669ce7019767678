"""Decides which maturities the pipeline holds: when one is admitted, and when it is removed."""

from collections import defaultdict
from collections.abc import Iterator

from despd_stream.messages.events import maturity_key
from despd_stream.messages.ticks import Kind, Maturity, Tick
from despd_stream.pipeline.lifetime import Lifetime
from despd_stream.pipeline.runner import Shared
from despd_stream.pipeline.scheduler import Scheduler
from despd_stream.pipeline.stream import Stream
from despd_stream.pipeline.timeline import Refused

# These stay open to corrections whatever the dates of other maturities, which a recorded feed can put months apart.
_SETTLED_ALWAYS_KEPT = 100


class StreamRegistry:
    """Holds each partition's streams by maturity, up to the limit of `max_maturities`."""

    def __init__(self, shared: Shared, scheduler: Scheduler) -> None:
        self.partitions: defaultdict[int, dict[Maturity, Stream]] = defaultdict(dict)
        self._shared = shared
        self._scheduler = scheduler

    def __iter__(self) -> Iterator[Stream]:
        return iter([stream for streams in self.partitions.values() for stream in streams.values()])

    def admit(self, partition: int, maturity: Maturity, ticks: list[Tick]) -> tuple[Stream | None, list[Refused]]:
        """Create a maturity's stream, and return it, or None, together with the refused ticks.

        The stream begins at the first tick that can begin one, and the ticks before that are removed from the list.
        Heartbeats and expired quotes begin no stream. If they did, a feed that keeps repeating a finished maturity
        would revive it.
        """
        try:
            return self._admit(partition, maturity, ticks)
        except Exception as error:
            self._shared.observer.failed(maturity_key(*maturity), "book", error)
            reason = f"the maturity could not be set up: {error!r}"
            return None, [Refused(tick, "internal_error", reason) for tick in ticks]

    def _admit(self, partition: int, maturity: Maturity, ticks: list[Tick]) -> tuple[Stream | None, list[Refused]]:
        lifetime = Lifetime.of(maturity, self._shared.products, self._shared.tracking)
        refused = []
        for index, tick in enumerate(ticks):
            ts, kind = tick[:2]
            if objection := lifetime.objection(ts, kind):
                refused.append(Refused(tick, "wrong_date", objection))
            elif kind == Kind.SETTLEMENT:
                refused.append(
                    Refused(
                        tick,
                        "unknown_maturity",
                        "the settlement is of a maturity for which no quotes are held; check its root and expiry",
                    )
                )
            elif kind == Kind.HEARTBEAT:
                continue
            elif ts >= lifetime.last_trading:
                self._shared.observer.ignored("expired", 1)
            elif self._make_room(ts):
                stream = self.partitions[partition][maturity] = Stream(partition, maturity, self._shared)
                del ticks[:index]
                return stream, refused
            else:
                reason = (
                    f"{self._shared.settings.max_maturities:,} maturities are live, which is the limit; raise "
                    "pipeline.max_maturities to take more"
                )
                return None, refused + [Refused(rest, "too_many_maturities", reason) for rest in ticks[index:]]
        return None, refused

    def pass_time(self, stream: Stream, ts: int) -> None:
        """Report the maturity's settlement if it is overdue at `ts`, and remove the maturity if it is over."""
        stream.pass_time(ts)
        self._scheduler.start(stream, self._shared.clock())
        if ts >= stream.lifetime.end or stream.timeline.is_over:
            self.remove(stream)

    def thin_settled(self) -> None:
        """Remove settled maturities whose time for corrections had run out when a later one settled."""
        settled = sorted((stream for stream in self if stream.timeline.is_settled), key=_end_of_life)
        for stream in settled[:-_SETTLED_ALWAYS_KEPT]:
            if stream.lifetime.end <= settled[-1].lifetime.settlement:
                self.remove(stream)

    def remove(self, stream: Stream) -> None:
        """Stop holding a maturity. Its steps that are already waiting still run."""
        del self.partitions[stream.partition][stream.maturity]
        self._shared.observer.forgotten(stream.key)

    def _make_room(self, ts: int) -> bool:
        """Tell whether there is room for another maturity, after removing the oldest finished one if need be."""
        if sum(map(len, self.partitions.values())) < self._shared.settings.max_maturities:
            return True
        done = [stream for stream in self if stream.timeline.is_settled or stream.lifetime.end <= ts]
        if done:
            oldest = min(done, key=_end_of_life)
            self.pass_time(oldest, oldest.lifetime.end)
        return bool(done)


def _end_of_life(stream: Stream) -> int:
    return stream.lifetime.end
