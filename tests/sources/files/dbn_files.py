"""Writes quotes with Databento's own encoder."""

from datetime import timedelta
from types import SimpleNamespace

import databento_dbn as dbn


def metadata(mappings, schema=dbn.Schema.CBBO_1M, **more):
    """`mappings` holds a symbol, a day and an instrument id in each row."""
    intervals = {}
    for symbol, day, number in mappings:
        interval = SimpleNamespace(start_date=day, end_date=day + timedelta(days=1), symbol=str(number))
        intervals.setdefault(symbol, []).append(interval)
    listed = [SimpleNamespace(raw_symbol=symbol, intervals=each) for symbol, each in intervals.items()]
    stypes = dbn.SType.PARENT, dbn.SType.INSTRUMENT_ID
    return dbn.Metadata("OPRA.PILLAR", 0, *stypes, schema, ["SPXW.OPT"], mappings=listed, **more).encode()


def quote(number, ts, bid, ask, schema=dbn.Schema.CBBO_1M):
    bid_px, ask_px = (round(price * dbn.FIXED_PRICE_SCALE) or dbn.UNDEF_PRICE for price in (bid, ask))
    fields = {"publisher_id": 30, "instrument_id": number, "ts_event": 5, "price": dbn.UNDEF_PRICE, "size": 0}
    fields |= {"side": dbn.Side.NONE, "ts_recv": ts, "levels": dbn.ConsolidatedBidAskPair(bid_px=bid_px, ask_px=ask_px)}
    if schema == dbn.Schema.CMBP_1:
        return bytes(dbn.CMBP1Msg(rtype=dbn.RType.CMBP_1, action=dbn.Action.ADD, **fields))
    return bytes(dbn.CBBOMsg(rtype=dbn.RType.CBBO_1M, **fields))
