"""A stream says that an unchanged quote still stands. A snapshot of a whole chain says that an absent one is gone."""

from collections.abc import Iterable, Iterator
from datetime import date

import numpy as np

from despd_stream.adapters.files.records import Records
from despd_stream.market.calendar import trade_date


def with_withdrawals(batches: Iterable[Records]) -> Iterator[Records]:
    """Add an empty quote for each contract that the previous snapshot of the same trade date had and this one lacks."""
    previous: dict[int, tuple[date, Records]] = {}
    for batch in batches:
        withdrawals = []
        for snapshot in _snapshots(batch[batch["whole_chain"]]):
            maturity, ts = int(snapshot["maturity"][0]), int(snapshot["ts"][0])
            day, before = previous.get(maturity, (None, snapshot))
            previous[maturity] = trade_date(ts), snapshot.copy()
            gone = before[~np.isin(_contracts(before), _contracts(snapshot))]
            if day == trade_date(ts) and len(gone):
                gone["ts"], gone["bid"], gone["ask"], gone["level"] = ts, 0, 0, np.nan
                withdrawals.append(gone)
        if withdrawals:
            batch = np.concatenate([*withdrawals, batch])
            batch = batch[np.argsort(batch["ts"], kind="stable")]
        yield batch


def _snapshots(records: Records) -> list[Records]:
    if not len(records):
        return []
    records = records[np.lexsort((records["maturity"], records["ts"]))]
    return np.split(records, np.flatnonzero((np.diff(records["ts"]) != 0) | (np.diff(records["maturity"]) != 0)) + 1)


def _contracts(records: Records) -> np.ndarray:
    return np.where(records["is_call"], records["strike"], -records["strike"])
