"""Decide whether a good fit may anchor now, or must wait for the rest of its book.

A fit of the first few quotes can look good and be far off, and an anchor cannot be taken back. So while the book is
filling, its newest fit is only a candidate. A later fit replaces it, and it becomes the anchor if no better one comes.
"""

from dataclasses import dataclass

from despd_stream.market.calendar import NS_PER_SECOND

# The book has grown when its number of contracts has changed by this share since it last grew.
_GROWTH = 0.03
_QUIET_NS = 10 * NS_PER_SECOND
_LONGEST_WAIT_NS = 120 * NS_PER_SECOND
# A bound is well determined if its standard error is within this share of the standard deviation.
WELL_DETERMINED = 0.04


@dataclass(slots=True)
class Candidate:
    """What an anchor takes from a fit. `level` is the underlying's price then, on which a horizon is centred."""

    ts: int
    x: list[float]
    pdf: list[float]
    forward: float
    level: float


@dataclass(slots=True)
class Waiting:
    """Follows the growth of a book, and holds the candidate for its next anchor."""

    contracts: int = 0
    grown_at: int = 0
    since: int | None = None
    """When the first of the present run of candidates was made."""
    candidate: Candidate | None = None
    due_at: int = 0

    def note_size(self, ts: int, contracts: int, is_new_book: bool) -> None:
        """Record the book's size at a snapshot, and discard the candidate if the book is new or its size has jumped.

        The candidate was then fitted to only a part of the book.
        """
        if is_new_book or abs(contracts - self.contracts) > _GROWTH * self.contracts:
            if ts - self.grown_at > _LONGEST_WAIT_NS:
                self.since = None
            self.contracts, self.grown_at, self.candidate = contracts, ts, None

    def is_young(self, ts: int) -> bool:
        """Tell whether the book has grown in the last few seconds, so that more quotes may yet improve a fit."""
        return ts - self.grown_at < _QUIET_NS

    def may_wait(self, ts: int) -> bool:
        """Tell whether the anchor may still be delayed at `ts`.

        The delay is limited, so that a thin market gets its anchor too.
        """
        return self.since is None or ts - self.since < _LONGEST_WAIT_NS

    def hold(self, candidate: Candidate, is_filling: bool) -> None:
        """Keep a candidate fit, to be anchored once the book has stopped growing for a while.

        An earlier candidate is kept instead if the book has not grown since.
        """
        self.since = candidate.ts if self.since is None else self.since
        if is_filling or self.candidate is None:
            self.candidate, self.due_at = candidate, (candidate.ts if is_filling else self.grown_at) + _QUIET_NS

    def take(self) -> Candidate | None:
        """End the wait, and return the candidate if there is one."""
        candidate, self.candidate, self.since = self.candidate, None, None
        return candidate
