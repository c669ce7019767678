"""Judges whether a maturity's book is whole and alive, and tells the fit how late each quote may be.

The monitor sees every closed snapshot, fitted or skipped, and uses no fit. Its verdicts therefore follow from the ticks
alone. docs/streams.md describes them for users.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from despd_stream.estimator.arrays import Flags, Floats, Integers
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.pipeline import moves, quote_history
from despd_stream.pipeline.book import BookQuotes
from despd_stream.pipeline.steps import BookSnapshot

# A silence is a gap if it lasts this many times the usual time between snapshots, within these limits in seconds.
_GAP_SPACINGS, _SHORTEST_GAP, _LONGEST_GAP = 8, moves.LAG_SECONDS, 120.0
# With snapshots closer than this many seconds, a gap is an outage and no lull, so the old book needs confirming.
_BUSY_SPACING = 3.0
# A book is filling while this share of it has arrived in the last quarter of its life, within these limits in seconds.
_FILLING_SHARE, _SHORTEST_WAIT, _LONGEST_WAIT = 0.05, 3.0, 15.0
# It has stopped filling after a pause of this many times the spacing of its arrivals, and this many seconds.
_PAUSE_SPACINGS, _SHORTEST_PAUSE = 10, 1.0
# Its density is degraded while this share has arrived in that time, or has yet to come back after a gap.
_INCOMPLETE_SHARE = 0.35
# The bids or asks of a wing are frozen if this many are stuck, and this share of its quotes near the money.
_FEWEST_STUCK, _FROZEN_SHARE = 3, 0.4
# The basis is measured again once this share of the quotes near the money have changed.
_RENEWED_SHARE = 1 / 3
# An index that is further than this factor from the options has a wrong scale or symbol.
_ABSURD_INDEX = 1.5
# The index has moved with the options if the basis has changed by less than this share of the at-the-money price.
_STEADY_BASIS = 0.1
# Prices are expected to decay no faster than with this many years left, which is an hour. Options that can be exercised
# after the close keep their value through the last minutes of trading.
_FEWEST_YEARS = 1 / (365 * 24)


BookDoubt = tuple[str, str]
"""The kind of a reason for which a book degrades its density, and the reason in words."""


class BookCondition(NamedTuple):
    """What is known of one snapshot before it is fitted."""

    quotes: BookQuotes
    """The quotes that count."""
    forward: float | None
    """Their forward by put-call parity."""
    age: Floats
    path: Floats
    """The recent path of the forward, from which `moves.moves_since` finds how late each quote may be."""
    is_filling: bool = False
    """Whether more of the book is probably on its way."""
    is_sound: bool = True
    """False if the book is frozen, full or contradicted by its newest quotes, so that no rule may rely on it."""
    doubts: tuple[BookDoubt, ...] = ()
    """Why its density is degraded."""
    notes: tuple[str, ...] = ()


class MonitorState(msgspec.Struct):
    """What a checkpoint holds of a monitor. Times are nanoseconds."""

    as_of: int = 0
    spacing: float = _LONGEST_GAP
    """The usual seconds between snapshots."""
    gap_began: int = 0
    gap_ended: int = 0
    vote: int = 0
    """Positive if many quotes that have come back since the gap are far from their earlier prices."""
    last_arrival: int = 0
    """When a contract last arrived, or 0 if the book has stopped filling since."""
    basis: float = 0.0
    """The forward over the index at `basis_at`, when the options were last seen to be alive. 0 if unknown."""
    basis_at: int = 0
    basis_index: float = 0.0
    """The index at `basis_at`."""
    is_index_live: bool = False
    """Whether the index had moved with the options when the basis was last measured."""
    has_pairs: bool = False
    """Whether the path comes from put-call parity. If not, it is that of the index."""
    is_frozen: bool = False
    history: bytes = b""
    path: bytes = b""


class BookMonitor:
    """Takes one maturity's snapshots in order, and returns the condition of each."""

    def __init__(self, is_coin: bool, follows_index: bool, max_strikes: int, state: MonitorState | None = None) -> None:
        self._is_coin, self._follows_index, self._max_strikes = is_coin, follows_index, max_strikes
        self._state = state = state or MonitorState()
        self._history = np.frombuffer(state.history, "<f4").reshape(-1, quote_history.COLUMNS).copy()
        self._path: Floats = np.frombuffer(state.path, "<f8").reshape(-1, 3).copy()

    def to_state(self) -> MonitorState:
        return msgspec.structs.replace(self._state, history=self._history.tobytes(), path=self._path.tobytes())

    def assume_whole(self, as_of: int, quotes: BookQuotes) -> None:
        """Initialize the quote history from a restored book, treating that book as complete.

        Releases before 0.3.0 stored a book without its history.
        """
        self._history = quote_history.carry_forward(self._history, *quotes[:4], quotes.ages(as_of), 0.0, math.inf, 0.0)[
            0
        ]
        self._history[:, quote_history.ARRIVED] = 4 * _LONGEST_WAIT
        self._state.as_of = as_of

    def observe(
        self, snapshot: BookSnapshot, years: float, forward_of: Callable[[BookQuotes], float | None]
    ) -> BookCondition:
        """Return a snapshot's condition. A preview leaves no trace in the monitor."""
        if not snapshot.is_preview:
            return self._observe(snapshot, years, forward_of)
        # A shallow copy will do, as the history and the path are replaced and never changed in place.
        scratch = copy.copy(self)
        scratch._state = copy.copy(self._state)
        return scratch._observe(snapshot, years, forward_of)

    def _observe(
        self, snapshot: BookSnapshot, years: float, forward_of: Callable[[BookQuotes], float | None]
    ) -> BookCondition:
        state, quotes, as_of = self._state, snapshot.quotes, snapshot.as_of
        forward, age = forward_of(quotes), quotes.ages(as_of)
        elapsed = max(as_of - state.as_of, 0) / NS_PER_SECOND
        self._note_silence(snapshot, elapsed)
        gap = (as_of - state.gap_began) / NS_PER_SECOND if state.gap_began else math.inf
        grew = max(as_of - snapshot.grew_at, 0) / NS_PER_SECOND if snapshot.grew_at > state.as_of else 0.0
        self._history, unchanged, arrived, waiting, vote = quote_history.carry_forward(
            self._history, *quotes[:4], age, elapsed, gap, grew
        )
        state.as_of, state.vote = as_of, state.vote + vote
        if arrived:
            state.last_arrival = as_of

        is_filling, filling = self._judge_filling(waiting, snapshot)
        if not is_filling:
            state.last_arrival = 0
        is_replaced = is_filling and state.vote > 0
        if is_contradicted := waiting > 0 and self._is_contradicted(quotes, forward):
            filling = self._why_incomplete(waiting)
        frozen, outdated = self._follow_market(snapshot, forward, age, unchanged, elapsed, years, is_replaced)
        state.is_frozen = frozen is not None
        full = self._judge_room(quotes.strike)
        notes: tuple[str, ...] = ()
        if waiting and outdated is not None and outdated.any():
            if is_filling and waiting > _INCOMPLETE_SHARE * len(outdated):
                filling = self._why_incomplete(waiting)
            quotes, age = quotes.only(~outdated), age[~outdated]
            forward = forward_of(quotes)
            notes = (f"{outdated.sum():,} quotes from before {self._gap()} are left out, as the market has moved",)
        reasons = ("frozen", frozen), ("filling", filling), ("book_full", full)
        doubts = tuple((kind, text) for kind, text in reasons if text) if frozen or filling or full else ()
        is_sound = not (frozen or full or is_contradicted)
        return BookCondition(quotes, forward, age, self._path, is_filling, is_sound, doubts, notes)

    def _note_silence(self, snapshot: BookSnapshot, elapsed: float) -> None:
        """Record the longest silence since the last snapshot as a gap, if it is long for this feed.

        The estimate of the feed's usual spacing, against which silences are measured, is updated too.
        """
        state = self._state
        if not state.as_of:
            return
        began, ended = snapshot.silence
        if (ended - began) / NS_PER_SECOND > min(max(_GAP_SPACINGS * state.spacing, _SHORTEST_GAP), _LONGEST_GAP):
            state.gap_began, state.gap_ended, state.vote = began, ended, 0
        # The first spacing replaces the initial guess, and later ones count for a tenth.
        weight = 1.0 if state.spacing == _LONGEST_GAP else 0.1
        state.spacing += weight * (min(elapsed, _LONGEST_GAP / _GAP_SPACINGS) - state.spacing)

    def _judge_filling(self, waiting: int, snapshot: BookSnapshot) -> tuple[bool, str | None]:
        """Return whether the book is still filling, and the reason if that degrades its density.

        `waiting` is the number of quotes that date from before a gap.
        """
        state, size = self._state, len(self._history)
        is_back = snapshot.grew_at <= state.gap_began and not waiting
        if is_back or waiting == size or state.as_of - state.last_arrival > _LONGEST_WAIT * NS_PER_SECOND:
            return False, None
        arrivals = self._history[:, quote_history.ARRIVED]
        life = float(np.nanmax(arrivals))
        wait = min(max(life / 4, _SHORTEST_WAIT), _LONGEST_WAIT)
        instants, counts = np.unique(arrivals[arrivals < wait], return_counts=True)
        # The earliest instant is left out, so that any number of quotes may come at once.
        is_filling = counts[:-1].sum() > _FILLING_SHARE * (size - waiting)
        if is_filling and instants[0] > max(_PAUSE_SPACINGS * np.diff(instants).mean(), _SHORTEST_PAUSE):
            return False, None
        if not (is_filling or (2 * waiting > size and life < _SHORTEST_WAIT)):
            return False, None
        is_unconfirmed = state.vote == 0 and snapshot.spot is None and state.spacing < _BUSY_SPACING
        if waiting > _INCOMPLETE_SHARE * size and (state.vote > 0 or is_unconfirmed):
            return True, self._why_incomplete(waiting)
        # Calls and puts may come as two snapshots a moment apart. And old quotes that still hold fill the book.
        if waiting or len(instants) <= 2 or counts.sum() < _INCOMPLETE_SHARE * size:
            return True, None
        return True, f"the book is still filling: {counts.sum():,} of its {size:,} quotes came in the last {wait:.0f} s"

    def _is_contradicted(self, quotes: BookQuotes, forward: float | None) -> bool:
        """Tell whether several new quotes disagree with the book from before a gap, while much of that still stands.

        This holds however slowly the book comes back. Only quotes near the money count as standing, since a feed that
        sends nothing but changes may never send the others again.
        """
        if self._state.vote <= quote_history.DISSENT:
            return False
        is_near = quotes.bid > 0
        if forward:
            scale = moves.at_the_money_price(*quotes[:4], forward, forward if self._is_coin else 1.0)
            is_near &= np.abs(quotes.strike - forward) < moves.NEAR * scale
        return bool(np.isnan(self._history[is_near, quote_history.ARRIVED]).sum() > _INCOMPLETE_SHARE * is_near.sum())

    def _follow_market(
        self,
        snapshot: BookSnapshot,
        forward: float | None,
        age: Floats,
        unchanged: Floats,
        elapsed: float,
        years: float,
        restart: bool,
    ) -> tuple[str | None, Flags | None]:
        """Add this snapshot to the forward's path, and check the book for prices that should have moved.

        Return the reason why the book is frozen, or None, and a mask of the quotes that a gap has made out of date.

        While a book is being replaced, its forward drifts from the old one to the new. That is no move of the market,
        so the caller asks to `restart` the path.
        """
        state, (strike, is_call, bid, ask, _) = self._state, snapshot.quotes
        index = snapshot.spot if self._follows_index else None
        centre = forward or index
        if not centre and state.is_frozen and len(self._path):
            # Frozen bids or asks end up crossing so many quotes that parity fails, which must not clear the verdict.
            centre = float(self._path[-1, moves.FORWARD])
        if restart or not centre or state.has_pairs != bool(forward):
            self._path, state.has_pairs = self._path[:0], bool(forward)
        if not centre:
            return None, None
        unit = centre if self._is_coin else 1.0
        # Kernels that are not compiled yet return NumPy's scalars, which must not reach the stored state.
        scale = float(moves.at_the_money_price(strike, is_call, bid, ask, centre, unit))
        newest, error = moves.newest_forward(strike, bid, ask, unchanged, centre, unit, scale)
        # A few wide quotes give a noisy forward. Prices are held only to the part of a move that their spreads prove,
        # and that the whole book or a live index bears out.
        proven = min(max(centre, newest - error), newest + error)
        if index and state.is_index_live:
            proven = sorted((proven, centre, index * state.basis))[1]

        settling = (state.as_of - state.gap_began) / NS_PER_SECOND / 2 if restart else moves.LAG_SECONDS
        since = (state.as_of - state.basis_at) / NS_PER_SECOND - 1e-3
        renewed = quote_history.note_forward(self._history, proven, scale, settling, since)
        market = self._market(float(proven), index, scale, renewed >= _RENEWED_SHARE)
        self._path = moves.extend_path(self._path, elapsed, newest, market)
        if not scale > 0:
            return None, None
        years = max(years, _FEWEST_YEARS)
        markets = market, float(self._path[0, moves.MARKET])
        counts, outdated, seconds = quote_history.find_stuck(
            self._history, age, elapsed, proven, markets, scale, unit, years, state.is_frozen
        )
        return _why_frozen(counts, seconds) if seconds < math.inf else None, outdated

    def _market(self, forward: float, index: float | None, scale: float, is_renewed: bool) -> float:
        """Return the forward that the market implies: the options' own, or the index's while they stand still."""
        state = self._state
        if index is None or not 1 / _ABSURD_INDEX < index / forward < _ABSURD_INDEX:
            return forward
        if is_renewed or not state.basis:
            is_steady = abs(index * state.basis - forward) < _STEADY_BASIS * scale
            state.is_index_live = is_steady and index != state.basis_index
            state.basis, state.basis_at, state.basis_index = forward / index, state.as_of, index
        implied = index * state.basis
        if state.is_index_live:
            return implied
        # Any other index that comes towards the options may only be catching up, as when it has repeated a close.
        return min(max(forward, min(index, implied)), max(index, implied))

    def _judge_room(self, strikes: Floats) -> str | None:
        """Return a warning if the book has reached its limit of strikes, or else None.

        A full book may have refused a whole wing.
        """
        if len(strikes) < self._max_strikes or len(np.unique(strikes)) < self._max_strikes:
            return None
        return f"the book is full at {self._max_strikes:,} strikes (max_strikes), so quotes at any others are missing"

    def _why_incomplete(self, waiting: int) -> str:
        return f"the book is being sent again after {self._gap()}, and {waiting:,} quotes are still missing"

    def _gap(self) -> str:
        return f"a gap of {_duration((self._state.gap_ended - self._state.gap_began) / NS_PER_SECOND)}"


def _why_frozen(counts: Integers, seconds: float) -> str | None:
    """Name the part of the book that is frozen, if any is. The arguments come from `find_stuck`."""
    frozen = [[each >= max(_FEWEST_STUCK, _FROZEN_SHARE * near) for each in stuck] for *stuck, near in counts.tolist()]
    low, high = map(any, frozen)
    bids, asks = map(any, zip(*frozen, strict=True))
    if not (low or high):
        return None
    side = "quotes" if bids and asks else "bids" if bids else "asks"
    wing = "" if low and high else " below the forward" if low else " above the forward"
    return (
        f"the {side}{wing} look frozen: {counts[:, :2].sum():,} prices have not changed for {_duration(seconds)}, "
        "although the move of the underlying or the passing of time should have changed them"
    )


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"


def warm_up() -> None:
    """Load or compile the kernels, by observing a small book."""
    strike = np.array([1.0, 1.0])
    quotes = BookQuotes(strike, np.array([False, True]), strike / 10, strike / 5, np.zeros(2, np.int64))
    BookMonitor(False, True, 2).observe(BookSnapshot(0, quotes), 1.0, lambda _: 1.0)
    moves.moves_since(np.ones((1, 3)), strike)
