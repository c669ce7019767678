"""Withdraws the quotes that a later snapshot of a whole chain no longer lists, which would otherwise keep standing."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from despd_stream.market.venue import Venue
from despd_stream.sources.files.records import Records


def with_withdrawals(batches: Iterable[Records], venues: Sequence[Venue]) -> Iterator[Records]:
    """Yield the batches with an empty quote added for each strike that has dropped out since the previous snapshot.

    A quote is withdrawn in this way only if it would otherwise still be in the book. Calls and puts are compared
    separately, as they may have been saved in separate files a moment apart. `venues` holds each maturity's venue.
    """
    previous: dict[tuple[int, bool], tuple[int, Records]] = {}
    for batch in batches:
        withdrawals = []
        for side in _sides(batch[batch["whole_chain"]]):
            maturity, is_call, ts = side[0][["maturity", "is_call", "ts"]].item()
            stands_until, before = previous.get((maturity, is_call), (0, side))
            previous[maturity, is_call] = venues[maturity].book_bounds(ts)[1], side.copy()
            gone = before[~np.isin(before["strike"], side["strike"])]
            if ts < stands_until and len(gone):
                gone["ts"], gone["bid"], gone["ask"], gone["level"] = ts, 0, 0, np.nan
                withdrawals.append(gone)
        if withdrawals:
            batch = np.concatenate([*withdrawals, batch])
            batch = batch[np.argsort(batch["ts"], kind="stable")]
        yield batch


def _sides(records: Records) -> list[Records]:
    """Split records into the calls and the puts of each snapshot, in time order."""
    if not len(records):
        return []
    records = records[np.lexsort((records["is_call"], records["maturity"], records["ts"]))]
    keys = records[["ts", "maturity", "is_call"]]
    return np.split(records, np.flatnonzero(keys[1:] != keys[:-1]) + 1)
