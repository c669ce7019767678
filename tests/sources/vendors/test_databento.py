"""Synthetic records, written by Databento's own encoder."""

from datetime import date

import databento_dbn as dbn
import numpy as np
import pytest

from despd_stream.sources.vendors.databento import QUOTE_BYTES, Translator, prices, quote_layout

TS = 1_741_118_400_000_001_999
BOOK = {"bid_px": 1_050_000_000, "ask_px": dbn.UNDEF_PRICE}
TRADE = {"publisher_id": 30, "instrument_id": 7, "ts_event": 5, "price": 1, "size": 1, "side": dbn.Side.NONE}
CONSOLIDATED = TRADE | {"ts_recv": TS, "levels": dbn.ConsolidatedBidAskPair(**BOOK)}
QUOTES = [
    dbn.CBBOMsg(rtype=dbn.RType.CBBO_1M, **CONSOLIDATED),
    dbn.CMBP1Msg(rtype=dbn.RType.CMBP_1, action=dbn.Action.ADD, **CONSOLIDATED),
    dbn.MBP1Msg(action=dbn.Action.ADD, depth=0, ts_recv=TS, levels=dbn.BidAskPair(**BOOK), **TRADE),
]


def mapping(symbol):
    return dbn.SymbolMappingMsg(30, 7, 0, dbn.SType.PARENT, "SPXW.OPT", dbn.SType.RAW_SYMBOL, symbol, 0, 0)


@pytest.mark.parametrize("record", QUOTES, ids=lambda record: type(record).__name__)
def test_a_record_gives_the_same_quote_alone_and_in_columns(record):
    translator = Translator()
    assert translator.translate(mapping("SPXW  250404P04400000")) is None
    assert translator.translate(record) == (("SPXW", date(2025, 4, 4)), (TS - 999, 0, -4400, 1.05, 0, 0))
    row = np.frombuffer(bytes(record), quote_layout(QUOTE_BYTES))
    assert row[["instrument_id", "ts_recv"]].item() == (7, TS)
    assert (prices(row["bid_px_00"]), prices(row["ask_px_00"])) == (1.05, 0)


def test_an_id_that_is_given_to_something_else_is_forgotten():
    translator = Translator()
    translator.translate(mapping("SPXW  250404P04400000"))
    translator.translate(mapping("UD:1V: VT 2512345"))
    assert translator.translate(QUOTES[0]) is None
