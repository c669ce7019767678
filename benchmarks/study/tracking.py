"""The simulator's same-day expiry, followed from the open to the close with memory and without."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from benchmarks.study import streams
from benchmarks.study.coverage import Verdict, judge, summary
from despd_stream import Fit, NoFitError, fit

SHOCKS = {"calm": 0, "six shocks": 6}
_LAST_HOUR = streams.SESSION_SECONDS - 3600


def rows(days: int) -> Iterator[Sequence[object]]:
    """A snapshot with no fit counts as one that is not `ok`."""
    for stream, shocks in SHOCKS.items():
        cells = defaultdict(list)
        for seed in range(days):
            for seconds, remember, verdict in follow(streams.same_day(seed, shocks)):
                cells[seconds >= _LAST_HOUR, remember].append(verdict)
        for (late, remember), verdicts in cells.items():
            error = np.median([verdict.error for verdict in verdicts])
            period = "last hour" if late else "until 15:00"
            yield stream, period, "on" if remember else "off", f"{error:.1%}", *summary(verdicts)


def follow(moments: Iterable[streams.Moment]) -> Iterator[tuple[float, bool, Verdict]]:
    """For each snapshot, the verdicts with memory and without."""
    last: dict[bool, Fit | None] = {True: None, False: None}
    for moment in moments:
        for remember, earlier in last.items():
            try:
                last[remember] = result = fit(moment.chain, earlier, memory=earlier if remember else None)
            except NoFitError:
                yield moment.seconds, remember, Verdict(False, np.zeros(3, np.bool_), np.inf)
            else:
                yield moment.seconds, remember, judge(result, moment.truth)
