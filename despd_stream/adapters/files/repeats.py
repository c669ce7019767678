"""Finds contracts that one snapshot quotes twice, which would otherwise overwrite each other unnoticed."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from despd_stream.adapters.files.cells import Cells
from despd_stream.adapters.files.records import Records

_FEW_ROWS, _FEW_SHARE = 2, 0.1


def fault_repeats(cells: Cells, records: Records, time_codes: NDArray[np.intp]) -> None:
    """A few repeats are corrections. Many are two roots or two times that look like one, and spoil the snapshot."""
    snapshot = ["time", "maturity"]
    contract = [*snapshot, "strike", "is_call"]
    columns = {name: np.ascontiguousarray(records[name]) for name in ("maturity", "strike", "is_call", "bid", "ask")}
    quotes = pl.DataFrame({"time": time_codes, **columns}).with_row_index("row").filter(cells.good())
    if not quotes.select(contract).is_duplicated().any():
        return
    superseded = pl.any_horizontal(pl.col(price) != pl.col(price).last().over(contract) for price in ("bid", "ask"))
    repeats = quotes.with_columns(superseded=superseded).with_columns(
        mixed=pl.col("superseded").sum().over(snapshot) > _FEW_ROWS + _FEW_SHARE * pl.len().over(snapshot)
    )
    reasons = {
        "mixed": "this expiry lists its contracts more than once with different quotes, as if roots (SPX and SPXW) "
        "or times were mixed; name what tells them apart with --column root=NAME or --column time=NAME",
        "superseded": "a later row quotes the same contract differently at the same time",
    }
    for column, reason in reasons.items():
        cells.fault(np.isin(np.arange(len(records)), repeats.filter(column)["row"].to_numpy()), reason)
