"""Finds contracts that tables quote differently at one time, which would otherwise overwrite each other unnoticed.

In a snapshot a few repeats are corrections, and many are two roots or two times that look like one. Among ticks whose
times are rounded they are ordinary updates.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.sources.files.records import Records
from despd_stream.sources.files.report import Report

_FEW_CONTRACTS, _FEW_SHARE, _MOST_SHARE = 2, 0.1, 0.5
_MOST_HASHES = 1 << 21
_SCATTER = 0x5851F42D4C957F2D
_NS_PER_DAY = 86_400 * NS_PER_SECOND
_DAY = ["maturity", "day"]
_CONTRACT = ["maturity", "ts", "contract"]
_MIXED = (
    "this expiry lists its contracts more than once with different quotes, as if roots (SPX and SPXW) or times were "
    "mixed. If a column tells the rows apart, name it with --column root=NAME, --column time=NAME or "
    "--column expiry=NAME. If the clocks went back at this hour, name their zone with --timezone"
)
_MIXED_FILES = (
    "{} quotes the same contracts differently at the same time; if the two are of different days or underlyings, "
    "pass --as-of filename or read them separately"
)
_SUPERSEDED = "a later row quotes the same contract differently at the same time"


class Repeats:
    """Finds the rows that quote a contract twice at one time, reports them, and leaves the refused ones out.

    `batches` starts the stream afresh at each call, and never splits the rows of one time.
    """

    def __init__(self, batches: Callable[[], Iterable[Records]]) -> None:
        self._batches = batches
        self._hashes: list[NDArray[np.int64]] = []
        self._size = 0
        self._chain_days = pl.DataFrame()
        self.refused = 0

    def add(self, records: Records) -> None:
        """Count the rows, and keep the hashes of their times and contracts for as long as the input is small.

        The hashes show for most input that nothing is repeated, without another pass through the stream.
        """
        rows = np.count_nonzero(records["line"])
        self._size += int(rows)
        if rows and self._size <= _MOST_HASHES:
            self._hashes.append(_hashes(records))

    def report(self, files: Sequence[str], report: Report) -> None:
        """Report the rows that repeat a contract and time. Call this once all records have been added.

        Conflicting rows of snapshots are rejected. Ticks that a later tick replaces are only counted.
        """
        hashes, self._hashes = self._hashes, []
        if not self._size:
            return
        is_small = self._size <= _MOST_HASHES
        if not (_has_equals(np.concatenate(hashes)) if is_small else any(map(_may_repeat, self._batches()))):
            return
        self._chain_days = _chain_days(self._batches())
        replaced: Counter[int] = Counter()
        for batch in filter(_may_repeat, self._batches()):
            rows = self._judge(batch)
            replaced.update(rows.filter(pl.col("reason").is_null())["file"].to_list())
            refused = rows.drop("row").drop_nulls().unique(["file", "line"]).sort("file", "line")
            for file, line, reason, first, last in refused.rows():
                if reason == _MIXED and first != last:
                    reason = _MIXED_FILES.format(files[last if file == first else first])
                report.reject(files[file], line, reason)
            self.refused += rows["reason"].count()
        for file, count in replaced.items():
            report.note(
                files[file],
                f"{count:,} quote{'s' * (count > 1)} replaced by a later row of the same contract and time",
            )

    def good_batches(self) -> Iterator[Records]:
        for batch in self._batches():
            if self.refused and _may_repeat(batch):
                batch = np.delete(batch, self._judge(batch).drop_nulls()["row"].to_numpy())
            if len(batch):
                yield batch

    def _judge(self, batch: Records) -> pl.DataFrame:
        """Return a batch's refused and replaced rows. The `reason` is null for a row that is only replaced.

        `first` and `last` are the first and last of the files that have rows in the same snapshot.
        """
        # Downloads of a Friday evening and a Saturday have one time, but are not one snapshot.
        snapshot, contract = ["maturity", "ts", "delay"], [*_CONTRACT, "delay"]
        quotes = _quotes(batch).with_columns(replaced=_differs_from_last(_CONTRACT), clash=_differs_from_last(contract))
        share = pl.when(pl.col("snapshot").any()).then(_FEW_SHARE).when(pl.col("chains").any()).then(_MOST_SHARE)
        clashes = pl.col("contract").filter("clash").n_unique()
        mixed = (
            quotes.join(self._chain_days, _DAY)
            .group_by(snapshot)
            .agg(
                mixed=clashes > _FEW_CONTRACTS + share * pl.col("contract").n_unique(),
                first=pl.col("file").min(),
                last=pl.col("file").max(),
            )
        )
        reason = pl.when("mixed").then(pl.lit(_MIXED)).when("clash", "snapshot").then(pl.lit(_SUPERSEDED))
        rows = quotes.join(mixed, snapshot).with_columns(reason=reason)
        rows = rows.filter(pl.col("replaced") | pl.col("reason").is_not_null())
        return rows.select("row", "file", "line", "reason", "first", "last")


def _may_repeat(batch: Records) -> bool:
    return _has_equals(_hashes(batch))


def _hashes(records: Records) -> NDArray[np.int64]:
    """Hash the time and contract of each row of a table."""
    contracts = (records["strike"] * 1000).astype(np.int64) * 2 + records["is_call"]
    hashes: NDArray[np.int64] = records["ts"] * _SCATTER + (records["maturity"].astype(np.int64) << 40) + contracts
    return hashes[records["line"] > 0]


def _has_equals(hashes: NDArray[np.int64]) -> bool:
    hashes.sort()
    return bool((hashes[1:] == hashes[:-1]).any())


def _chain_days(batches: Iterable[Records]) -> pl.DataFrame:
    """Return a frame whose column `chains` tells, for each maturity and day, if the quotes are chains or ticks.

    In chains, each time has most of the contracts, and all contracts with conflicting quotes are repeated equally
    often. That would not happen in the ticks of a busy market.
    """
    copies = pl.col("copies").filter("clash")
    days = [
        _quotes(batch)
        .group_by(*_CONTRACT, "day")
        .agg(copies=pl.len(), clash=(pl.col("bid").n_unique() > 1) | (pl.col("ask").n_unique() > 1))
        .group_by(_DAY)
        .agg(pl.len(), pl.col("ts", "contract").n_unique(), fewest=copies.min(), most=copies.max())
        for batch in batches
    ]
    full = pl.col("len").sum() / pl.col("ts").sum() > _MOST_SHARE * pl.col("contract").max()
    return pl.concat(days).group_by(_DAY).agg(chains=full & (pl.col("fewest").min() == pl.col("most").max()))


def _quotes(batch: Records) -> pl.DataFrame:
    names = ("maturity", "ts", "bid", "ask", "snapshot", "delay", "file", "line")
    columns = {name: np.ascontiguousarray(batch[name]) for name in names}
    columns |= {"contract": np.where(batch["is_call"], 1, -1) * batch["strike"], "day": batch["ts"] // _NS_PER_DAY}
    return pl.DataFrame(columns).with_row_index("row").filter(pl.col("line") > 0)


def _differs_from_last(keys: list[str]) -> pl.Expr:
    return pl.any_horizontal(pl.col(price) != pl.col(price).last().over(keys) for price in ("bid", "ask"))
