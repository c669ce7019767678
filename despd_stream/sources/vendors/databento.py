"""Databento's DBN records as quotes: one at a time for a connection, and in columns for a file."""

from typing import Any

import numpy as np
from databento_dbn import FIXED_PRICE_SCALE, UNDEF_PRICE, UNDEF_TIMESTAMP, RType
from numpy.typing import NDArray

from despd_stream.market.symbols import Contract, parse_osi
from despd_stream.market.venues import US
from despd_stream.messages.ticks import Kind, Maturity, Tick

_QUOTE_TYPES = (RType.CMBP_1, RType.CBBO_1S, RType.CBBO_1M, RType.TCBBO, RType.MBP_1, RType.BBO_1S, RType.BBO_1M)
QUOTE_TYPES = frozenset(map(int, _QUOTE_TYPES))
QUOTE_BYTES = 80
# Every record of the top of the book has these fields at these places, in each version of DBN.
_FIELDS = {
    "length": ("u1", 0),
    "rtype": ("u1", 1),
    "instrument_id": ("<u4", 4),
    "ts_recv": ("<u8", 32),
    "bid_px_00": ("<i8", 48),
    "ask_px_00": ("<i8", 56),
}
_NS_PER_MICROSECOND = 1000


def quote_layout(size: int) -> np.dtype[np.void]:
    """Return the layout of quote records of `size` bytes: QUOTE_BYTES, or 8 more if they end with a time of sending."""
    formats, offsets = zip(*_FIELDS.values(), strict=True)
    return np.dtype({"names": list(_FIELDS), "formats": formats, "offsets": offsets, "itemsize": size})


def price(billionths: int) -> float:
    """Return a price, or 0 for none."""
    return billionths / FIXED_PRICE_SCALE if 0 < billionths < UNDEF_PRICE else 0.0


def prices(billionths: NDArray[np.int64]) -> NDArray[np.float64]:
    values = billionths / FIXED_PRICE_SCALE
    return values * ((values > 0) & (values < UNDEF_PRICE / FIXED_PRICE_SCALE)) + 0.0


def quote_time(ts_recv: Any) -> Any:
    """Cut one time or an array of them to the microsecond, as events have it.

    A quote's time is `ts_recv`: in the schemas of intervals, `ts_event` is that of the last trade.
    """
    return ts_recv // _NS_PER_MICROSECOND * _NS_PER_MICROSECOND


def contract_of(symbol: str) -> Contract | None:
    """Return the contract of a raw symbol, or None for what is no listed option, such as a spread or a share."""
    try:
        contract = parse_osi(symbol)
    except ValueError:
        return None
    return contract._replace(expiry=US.actual_expiry(contract.expiry))


class Translator:
    """Turns one stream of DBN records into ticks. An instrument id holds for a day, so a later mapping wins."""

    def __init__(self) -> None:
        self.contracts: dict[int, Contract | None] = {}

    def translate(self, record: Any) -> tuple[Maturity, Tick] | None:
        """Return the quote in a record, if it is one of a known option. Mappings and definitions are remembered."""
        kind = int(record.rtype)
        if kind in QUOTE_TYPES:
            contract = self.contracts.get(record.instrument_id)
            if contract is None or record.ts_recv == UNDEF_TIMESTAMP:
                return None
            root, expiry, strike, is_call = contract
            bid, ask = price(record.bid_px_00), price(record.ask_px_00)
            return (root, expiry), (quote_time(record.ts_recv), Kind.QUOTE, strike if is_call else -strike, bid, ask, 0)
        if kind == int(RType.SYMBOL_MAPPING):
            symbols = record.stype_out_symbol, record.stype_in_symbol
            self.contracts[record.instrument_id] = next(filter(None, map(contract_of, symbols)), None)
        elif kind == int(RType.INSTRUMENT_DEF):
            self.contracts[record.instrument_id] = contract_of(record.raw_symbol)
        return None
