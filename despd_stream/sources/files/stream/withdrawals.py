"""A stream says that an unchanged quote still stands. A snapshot of a whole chain says that an absent one is gone."""

from collections.abc import Iterable, Iterator
from datetime import date

import numpy as np

from despd_stream.market.venues import US
from despd_stream.sources.files.records import Records


def with_withdrawals(batches: Iterable[Records]) -> Iterator[Records]:
    """Add an empty quote for each strike that the previous snapshot of the same trade date had and this one lacks.

    Calls and puts are compared separately, as they may have been saved in separate files a moment apart.
    """
    previous: dict[tuple[int, bool], tuple[date, Records]] = {}
    for batch in batches:
        withdrawals = []
        for side in _sides(batch[batch["whole_chain"]]):
            maturity, is_call, ts = side[0][["maturity", "is_call", "ts"]].item()
            day, before = previous.get((maturity, is_call), (None, side))
            previous[maturity, is_call] = US.trade_date(ts), side.copy()
            gone = before[~np.isin(before["strike"], side["strike"])]
            if day == US.trade_date(ts) and len(gone):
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
