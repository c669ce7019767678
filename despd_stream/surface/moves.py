"""What the at-the-money variances say of time: the weight of a closed day, and the move priced for each span."""

from collections.abc import Sequence
from datetime import date
from statistics import median
from typing import NamedTuple

import numpy as np

from despd_stream.surface.clock import ClockParts, TradingClock

_WEIGHTS_TRIED = np.linspace(0.0, 1.0, 51)
# Spans that are longer than this many days hold about as many closed days as each other, and teach nothing.
_LONGEST_TELLING_SPAN = 5.5
# The usual distance between the log variance rates of neighbouring spans, and the prior error of the usual weight.
_SCATTER, _PRIOR_ERROR = 0.15, 0.15
_NEARBY_SPANS = 5


class SpanMove(NamedTuple):
    """The move that is priced from one expiry to the next. `messages.results.PricedMove` describes the fields."""

    start: date
    end: date
    move: float
    ratio: float
    days: float
    excess: float


def learn_clock(usual: TradingClock, places: Sequence[ClockParts], variances: Sequence[float]) -> TradingClock:
    """Return the trading clock on which the variance between neighbouring expiries accrues most evenly.

    Each candidate weight for a closed day is scored by the absolute jumps of the log variance rate from span to span,
    so that a single event has little influence. The candidates are then averaged by their likelihood, so that the
    weight moves smoothly as the quotes do.
    """
    spans, gained = np.diff(np.array(places), axis=0), np.diff(variances)
    is_telling = (spans[:, 0] + spans[:, 2] < _LONGEST_TELLING_SPAN) & (gained > 0)
    if is_telling.sum() < 3:
        return usual
    sessions, nights, closed = spans[is_telling].T
    days = (1 - usual.night) * sessions + usual.night * nights + _WEIGHTS_TRIED[:, None] * closed
    jumps = np.abs(np.diff(np.log(gained[is_telling] / np.maximum(days, 1e-6)))).sum(axis=1)
    # Each span is in two jumps.
    loss = jumps / (2 * _SCATTER) + ((_WEIGHTS_TRIED - usual.closed_day) / _PRIOR_ERROR) ** 2 / 2
    likelihood = np.exp(loss.min() - loss)
    return usual._replace(closed_day=max(float(likelihood @ _WEIGHTS_TRIED / likelihood.sum()), 0.01))


def span_moves(dates: Sequence[date], days: Sequence[float], variances: Sequence[float]) -> list[SpanMove]:
    """Return the move of each span between dates, given the clock's days and the variance up to each date.

    An ordinary day has the median variance of a day in the spans nearby.
    """
    lengths, gained = np.maximum(np.diff(days), 1e-9).tolist(), np.maximum(np.diff(variances), 0.0).tolist()
    rates = [variance / length for variance, length in zip(gained, lengths, strict=True)]
    moves = []
    for i, (variance, length) in enumerate(zip(gained, lengths, strict=True)):
        nearby = [rate for rate in rates[max(i - _NEARBY_SPANS, 0) : i] + rates[i + 1 : i + 1 + _NEARBY_SPANS] if rate]
        ordinary = length * median(nearby) if nearby else variance
        ratio = (variance / ordinary) ** 0.5 if ordinary else 1.0
        moves.append(SpanMove(dates[i], dates[i + 1], variance**0.5, ratio, length, max(variance - ordinary, 0) ** 0.5))
    return moves
