"""The surface: densities in calendar order, from which the density at any horizon is read."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from despd_stream.estimator.density import Density
from despd_stream.estimator.rounding import round_nodes, round_significant
from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND, NS_PER_YEAR
from despd_stream.measures.common import black_deviation
from despd_stream.measures.horizons import FORMS, HorizonError, parse_horizon
from despd_stream.measures.names import DEFAULT_MEASURES
from despd_stream.surface.clock import TradingClock, positions
from despd_stream.surface.expiries import ExpiryDensity
from despd_stream.surface.moves import SpanMove, learn_clock, span_moves
from despd_stream.surface.ordering import KNOTS, put_in_order
from despd_stream.surface.shapes import Shape, mix, shrink, stretch

if TYPE_CHECKING:
    import polars as pl

    from despd_stream.messages.results import HorizonResult, PricedMove, TermStructureResult

When = str | timedelta | date | datetime

_PERCENTILES = (1.0, 5.0, 25.0, 50.0, 75.0, 95.0, 99.0)
_DIGITS_OF_NODE_SPACING, _DIGITS_OF_PDF = 5, 7
_LARGEST_CROSSING_IN_TICKS = 0.25
_NOTED_LAG_NS = 30 * NS_PER_SECOND
# A horizon is too far from the expiries if the next one is this many times further off, and this many days later.
_FAR_FACTOR, _FAR_DAYS = 4.0, 10.0
# A span with this many times an ordinary move holds an event, whose day is unknown if the span has several.
_EVENT_RATIO, _ONE_DAY = 1.6, 1.5
# The cost of carry before the first expiry is read over at least this many days, and is at most this much a year.
_CARRY_DAYS, _LARGEST_CARRY = 25, 0.3


class HorizonDensity(Density):
    """The density at a horizon, with how far to trust it.

    Attributes:
        horizon: The horizon as it was asked for.
        ends: The moment that it stands for.
        status: `ok`, or `degraded` if it should not be trusted.
        warnings: Why it is degraded, and anything else that was assumed.
        rests_on: The maturities from which it was made, each as root and expiry.
    """

    horizon: str
    ends: datetime
    status: Literal["ok", "degraded"]
    warnings: tuple[str, ...]
    rests_on: tuple[str, ...]

    def __repr__(self) -> str:
        return f"HorizonDensity({self.horizon}, {self.status}, forward={self.forward:.6g}, sd={self.sd:.4g})"


class _Term(NamedTuple):
    """What is interpolated between expiries. `price` is that of the at-the-money call, as a share of the forward."""

    ts: int
    price: float
    forward: float
    discount: float


class Surface:
    """The densities of one underlying at one moment, free of calendar arbitrage. `fit_surface` makes one.

    Attributes:
        underlying: The name of the underlying.
        as_of: The time of the newest quote.
        last: The settlement of the last expiry, which is the furthest horizon.
        warnings: The expiries that were left out, and why.
        has_arbitrage: Whether an expiry was left out for contradicting its neighbour.
    """

    def __init__(
        self,
        expiries: Sequence[ExpiryDensity],
        thin: Sequence[ExpiryDensity],
        now: int,
        warnings: Sequence[str],
        *,
        has_arbitrage: bool = False,
        is_on_futures: bool = False,
    ) -> None:
        """`expiries` give shapes and levels. Each of `thin` lies before one of them, and gives only its level."""
        self._venue, self.underlying = expiries[0].product.venue, expiries[0].product.underlying
        self.as_of, self.last = self._venue.local(now), self._venue.local(expiries[-1].settles)
        self.warnings, self.has_arbitrage = tuple(warnings), has_arbitrage
        self._now, self._is_on_futures, self._shaped = now, is_on_futures, list(expiries)
        self._all = sorted([*expiries, *thin], key=lambda each: each.settles)
        self._shapes: dict[ExpiryDensity, Shape] = {}
        # Options on different futures have different underlyings, so their prices need not rise with the expiry.
        self._repair = None if is_on_futures else put_in_order(expiries)
        self._places = positions(self._venue, [now, *(each.settles for each in self._all)])
        self._variances = [0.0, *(black_deviation(each.shape.at_the_money()) ** 2 for each in self._all)]
        self._clock = TradingClock.usual(self._venue)
        if not is_on_futures:
            self._clock = learn_clock(self._clock, self._places[1:], self._variances[1:])

    def __repr__(self) -> str:
        return f"Surface({self.underlying}, {len(self._all)} expiries, {self._range()})"

    def at(self, horizon: When) -> HorizonDensity:
        """Return the density at a length of time (`"30d"`), at a date's close, or at a date and time.

        Raises:
            HorizonError: The horizon cannot be read, is past, or lies beyond the last expiry.
        """
        text, ts = self._instant(horizon)
        near, far = _around(self._shaped, ts)
        before, after = _around(self._all, ts)
        start = self._term(before) if before else self._spot()
        term = self._between(start, self._term(after), ts)
        shape = self._shape_with(term, near, far)
        x, values = shape.x * term.forward, shape.values / term.forward
        density = HorizonDensity(x, values, term.forward, term.discount, (ts - self._now) / NS_PER_YEAR)
        used = [far] if ts == far.settles else [each for each in dict.fromkeys((near, before, after, far)) if each]
        doubts, notes = self._remarks(used, ts)
        density.horizon, density.ends = text, self._venue.local(ts)
        density.status, density.warnings = "degraded" if doubts else "ok", (*doubts, *notes)
        density.rests_on = tuple(each.name for each in used)
        return density

    def result(
        self, horizon: When, measures: Sequence[str] | None = None, percentiles: Sequence[float] | None = None
    ) -> "HorizonResult":
        """Return the density at a horizon as a `horizon` message, with these measures and percentiles."""
        from despd_stream.messages.results import HorizonResult

        density, percentiles = self.at(horizon), percentiles or _PERCENTILES
        levels = density.quantile([each / 100 for each in percentiles]).tolist()
        return HorizonResult(
            id=f"horizon:{self.underlying}:{density.horizon}:{self._now}",
            as_of=self.as_of,
            underlying=self.underlying,
            horizon=density.horizon,
            ends=density.ends,
            years=density.years or 0.0,
            x=round_nodes(density.x, _DIGITS_OF_NODE_SPACING).tolist(),
            pdf=round_significant(density.values, _DIGITS_OF_PDF).tolist(),
            forward=density.forward,
            discount=density.discount,
            percentiles={f"{each:g}": level for each, level in zip(percentiles, levels, strict=True)},
            measures=density.measures(DEFAULT_MEASURES if measures is None else measures),
            status=density.status,
            warnings=list(density.warnings),
            rests_on=list(density.rests_on),
        )

    def term_structure(self, horizons: "Mapping[str, HorizonResult]") -> "TermStructureResult":
        """Return the `term_structure` message: the priced moves, and the percentiles of the horizons that are `ok`."""
        from despd_stream.messages.results import TermStructureResult

        return TermStructureResult(
            id=f"term_structure:{self.underlying}:{self._now}",
            as_of=self.as_of,
            underlying=self.underlying,
            horizons={days: horizon.percentiles for days, horizon in horizons.items() if horizon.status == "ok"},
            calendar_arbitrage=self.has_arbitrage,
            warnings=list(self.warnings),
            moves=self.priced_moves,
        )

    def moves(self) -> "pl.DataFrame":
        """Return a frame with a row for each span between expiries.

        Each row gives the move that is priced for the span, and the move of an ordinary day for comparison.
        """
        import polars as pl

        return pl.DataFrame(self._moves, schema=SpanMove.__annotations__, orient="row")

    @property
    def priced_moves(self) -> "list[PricedMove]":
        """The rows of `moves()`, as the term structure publishes them."""
        from despd_stream.messages.results import PricedMove

        return [PricedMove(**move._asdict()) for move in self._moves]

    @cached_property
    def _moves(self) -> list[SpanMove]:
        if self._is_on_futures:
            return []
        # Of a morning and an evening settlement on one date, the later ends the span.
        last_of_day: Mapping[date, int] = {each.expiry: i for i, each in enumerate(self._all, 1)}
        ends = [0, *last_of_day.values()]
        days = [self._clock.weigh(self._places[i]) for i in ends]
        return span_moves([self.as_of.date(), *last_of_day], days, [self._variances[i] for i in ends])

    def _range(self) -> str:
        days = (self._all[-1].settles - self._now) // NS_PER_DAY
        return f"from {self.as_of:%Y-%m-%d %H:%M} to {self.last:%Y-%m-%d %H:%M %Z}" + f" ({days}d)" * (days > 0)

    def _instant(self, horizon: When) -> tuple[str, int]:
        try:
            parsed = parse_horizon(horizon)
        except HorizonError as error:
            raise HorizonError(f"{error}. The expiries of {self.underlying} reach {self._range()}") from None
        ts, last = parsed.end_ns(self._now, self._venue), self._all[-1]
        if parsed.moment == last.expiry:
            ts = min(ts, last.settles)  # A last expiry that settles in the morning still answers for its date.
        if not self._now < ts <= last.settles:
            fault = "is not after the time of the quotes" if ts <= self._now else "lies beyond the last expiry"
            raise HorizonError(
                f"the horizon {parsed.text!r} {fault}. The expiries of {self.underlying} reach {self._range()}; "
                f"write {FORMS}"
            )
        return parsed.text, ts

    def _shape(self, expiry: ExpiryDensity) -> Shape:
        """Return an expiry's shape after the repair of calendar arbitrage. The shape is computed once, on first use."""
        if expiry not in self._shapes:
            change = self._repair.stretches[self._shaped.index(expiry)] if self._repair else np.zeros(1)
            self._shapes[expiry] = stretch(expiry.shape, KNOTS, 1 + change) if change.any() else expiry.shape
        return self._shapes[expiry]

    def _term(self, expiry: ExpiryDensity) -> _Term:
        near, far = _around(self._shaped, expiry.settles)
        if expiry is far:
            return _Term(expiry.settles, self._shape(expiry).at_the_money(), expiry.forward, expiry.discount)
        # A few strikes give a poor discount factor, so the neighbours' is used, and the price in cash is kept.
        start = self._term(near) if near else _Term(self._now, 0.0, expiry.forward, 1.0)
        end = self._term(far)
        discount = self._between(start, end, expiry.settles).discount
        price = expiry.shape.at_the_money() * expiry.discount / discount
        earlier = _around(self._all, expiry.settles)[0]
        least = self._term(earlier).price if earlier else 0.0
        return _Term(expiry.settles, min(max(price, least), end.price), expiry.forward, discount)

    def _spot(self) -> _Term:
        """Return the term for the present moment. Its forward is the first expiry's, less the cost of carry."""
        first = self._shaped[0]
        start, days = self._payment_day(self._now), self._payment_day(first.settles)
        later = next((each for each in self._shaped if self._payment_day(each.settles) >= days + _CARRY_DAYS), None)
        carry = 0.0
        if first.spot and days - start >= _CARRY_DAYS:
            carry = math.log(first.forward / first.spot) / (days - start)
        elif later:
            carry = math.log(later.forward / first.forward) / (self._payment_day(later.settles) - days)
        if self._is_on_futures or abs(carry) * 365 > _LARGEST_CARRY:
            carry = 0.0
        nearest = self._all[0]
        forward = nearest.forward * math.exp(-carry * (self._payment_day(nearest.settles) - start))
        return _Term(self._now, 0.0, forward, 1.0)

    def _payment_day(self, ts: int) -> float:
        """Return the day on which a settlement at this instant is paid: the next session, on which interest counts."""
        if self._venue.is_always_open:
            return ts / NS_PER_DAY
        return self._venue.next_session(self._venue.session_on_or_before(self._venue.local(ts).date())).toordinal()

    def _between(self, start: _Term, end: _Term, ts: int) -> _Term:
        """Interpolate the variance on the trading clock, and the log forward and discount by the day of payment."""
        if ts == end.ts:
            return end
        share = self._clock.share(start.ts, ts, end.ts)
        variance = (1 - share) * black_deviation(start.price) ** 2 + share * black_deviation(end.price) ** 2
        first, day, last = (self._payment_day(each) for each in (start.ts, ts, end.ts))
        carried = (day - first) / (last - first) if last > first else share
        return _Term(
            ts,
            math.erf(math.sqrt(variance / 8)),
            start.forward * (end.forward / start.forward) ** carried,
            start.discount * (end.discount / start.discount) ** carried,
        )

    def _shape_with(self, term: _Term, near: ExpiryDensity | None, far: ExpiryDensity) -> Shape:
        """Mix the shapes on either side of a term in the proportion that gives its at-the-money price."""
        later = self._shape(far)
        if term.ts == far.settles:
            return later
        if near is None:
            return shrink(later, max(term.price / later.at_the_money(), 1e-4))
        earlier = self._shape(near)
        low, high = earlier.at_the_money(), later.at_the_money()
        if abs(high - low) < 1e-9 * high:
            return mix(earlier, later, self._clock.share(near.settles, term.ts, far.settles))
        return mix(earlier, later, (term.price - low) / (high - low))

    def _remarks(self, used: Sequence[ExpiryDensity], ts: int) -> tuple[list[str], list[str]]:
        """Return the reasons to doubt a horizon that rests on these expiries, and the notes that are no such reason."""
        doubts, notes = [], []
        for each in used:
            if each not in self._shaped:
                notes.append(
                    f"{each.name} has few quotes, so only its level of volatility is used, and its shape comes from "
                    "the expiries beside it"
                )
            elif each.doubts:
                doubts.append(f"it rests on {each.name}, whose density is degraded")
            if self._now - each.as_of > _NOTED_LAG_NS:
                notes.append(f"the quotes of {each.name} are {(self._now - each.as_of) / 1e9:.0f} seconds old")
        near, far = _around(self._shaped, ts)
        if self._repair and near and self._repair.crossings[self._shaped.index(near)] > _LARGEST_CROSSING_IN_TICKS:
            doubts.append(f"{near.name} and {far.name} could not be put in calendar order")
        if ts == far.settles:
            return doubts, notes
        ahead, further = self._clock.days(self._now, ts), self._clock.days(ts, far.settles)
        behind = self._clock.days(near.settles, ts) if near else ahead
        if further > max(_FAR_DAYS, (_FAR_FACTOR - 1) * ahead) and behind > ahead / 4:
            doubts.append(f"no expiry is near it: the next is {far.name}")
        elif near is None:
            notes.append(f"it lies before {far.name}, whose density is scaled down to it")
        day = self._venue.local(ts).date()
        span = next((move for move in self._moves if day < move.end), None)
        if span and span.ratio > _EVENT_RATIO and span.days > _ONE_DAY and (span.start < day or near is None):
            doubts.append(
                f"an event is priced between {span.start} and {span.end}, with {span.ratio:.1f} times an ordinary "
                "move, and the quotes do not show whether it comes before the horizon"
            )
        return doubts, notes


def _around(expiries: Sequence[ExpiryDensity], ts: int) -> tuple[ExpiryDensity | None, ExpiryDensity]:
    """Return the last expiry that settles before an instant, if there is one, and the first that does not."""
    place = bisect_left(expiries, ts, key=lambda each: each.settles)
    return expiries[place - 1] if place else None, expiries[place]
