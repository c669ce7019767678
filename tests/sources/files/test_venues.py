"""Synthetic files of other markets, each read by its own clock. Events show New York's time."""

import pytest

from despd_stream import read_chains
from despd_stream.errors import FileError
from tests.sources.files.samples import Event, read_paths

NSE_CHAIN = """{"records": {"timestamp": "05-Mar-2024 10:45:00", "underlyingValue": 22350.5, "data": [
{"strikePrice": 22400, "expiryDate": "07-03-2024",
"CE": {"underlying": "NIFTY", "changeinOpenInterest": 0, "bidprice": 90.5, "askPrice": 91, "bidQty": 50},
"PE": {"underlying": "NIFTY", "changeinOpenInterest": 0, "bidprice": 0, "askPrice": 140, "bidQty": 0}}]},
"filtered": {"data": [{"strikePrice": 22400, "CE": {"bidprice": 90.5, "askPrice": 91}}], "CE": {"totOI": 5}}}"""
OTHER_MARKETS = {
    "Deribit book summary": (
        "summary.json",
        """{"result": [{"instrument_name": "BTC-9MAR24-60000-C", "creation_timestamp": 1709665799990,
"bid_price": 0.05, "ask_price": 0.06, "underlying_price": 61100, "estimated_delivery_price": 61000},
{"instrument_name": "BTC-9MAR24-60000-P", "creation_timestamp": 1709665800000, "bid_price": null, "ask_price": 0.04,
"underlying_price": 61100, "estimated_delivery_price": 61000}]}""",
        {},
        Event("2024-03-05 14:10:00", "BTC.DERIBIT", "2024-03-09", 60000, "C", 0.05, 0.06, 61000),
    ),
    "Deribit website": (
        "eth.csv",
        "Strike,OptionType,ExtValue,IV Bid,Bid,Mark,Ask,IV Ask,Bid_USD\n3000,C,,50,0.05,0.055,0.06,60,150\n",
        {"as_of": "2024-03-03", "expiry": "2024-03-09"},
        Event("2024-03-03 03:00:00", "ETH.DERIBIT", "2024-03-09", 3000, "C", 0.05, 0.06, None),
    ),
    "Tardis": (
        "OPTIONS.csv",
        "exchange,symbol,timestamp,local_timestamp,type,strike_price,expiration,bid_price,ask_price,underlying_price\n"
        "deribit,AVAX_USDC-9MAR24-8D6-P,1709596800000123,1709596800100000,put,8.6,1709971200000000,0.3,0.4,9.1\n",
        {},
        Event("2024-03-04 19:00:00.000123", "AVAX_USDC", "2024-03-09", 8.6, "P", 0.3, 0.4, None),
    ),
    "NSE chain": (
        "chain.json",
        NSE_CHAIN,
        {},
        Event("2024-03-05 00:15:00", "NIFTY", "2024-03-07", 22400, "C", 90.5, 91, 22350.5),
    ),
    "NSE website": (
        "option-chain-ED-BANKNIFTY-13-Mar-2024.csv",
        'CALLS,,PUTS\n,CHNG IN OI,BID,ASK,STRIKE,BID,ASK,CHNG IN OI,\n,-,"1,090.50",1091,"1,00,000.00",-,2,-,\n',
        {"as_of": "2024-03-10"},
        Event("2024-03-07 05:00:00", "BANKNIFTY", "2024-03-13", 100_000, "C", 1090.5, 1091, None),
    ),
    "Tradier": (
        "chain.json",
        """{"options": {"option": [{"symbol": "SPY240308C00500000", "bid": 8, "ask": 8.1, "trade_date": 1709560000000,
"bid_date": 1709665800000, "ask_date": 1709665700000}]}}""",
        {},
        Event("2024-03-05 14:10:00", "SPY", "2024-03-08", 500, "C", 8, 8.1, None),
    ),
    "Alpaca": (
        "chain.json",
        """{"snapshots": {"QQQ240308P00430000": {"dailyBar": {"c": 2, "t": "2024-03-05T05:00:00Z"},
"latestQuote": {"ap": 2.1, "bp": 2, "c": "A", "t": "2024-03-05T19:10:00Z"},
"latestTrade": {"p": 2, "t": "2024-03-05T15:00:00Z"}}}}""",
        {},
        Event("2024-03-05 14:10:00", "QQQ", "2024-03-08", 430, "P", 2, 2.1, None),
    ),
    "Massive chain snapshot": (
        "chain.json",
        """{"results": [{"day": {"close": 2, "last_updated": 1709614800000000000},
"details": {"contract_type": "put", "expiration_date": "2024-03-08", "strike_price": 200,
"ticker": "O:IWM240308P00200000"}, "last_trade": {"price": 2, "sip_timestamp": 1709650800000000000},
"last_quote": {"ask": 2.1, "bid": 2, "midpoint": 2.05, "last_updated": 1709665800000000000}}]}""",
        {},
        Event("2024-03-05 14:10:00", "IWM", "2024-03-08", 200, "P", 2, 2.1, None),
    ),
    "OKX tickers": (
        "tickers.json",
        """{"code": "0", "data": [{"instType": "OPTION", "instId": "BTC-USD-240309-60000-C", "askPx": "0.06",
"bidPx": "0.05", "bidSz": "4", "ts": "1709665800000"}]}""",
        {},
        Event("2024-03-05 14:10:00", "BTC.OKX", "2024-03-09", 60000, "C", 0.05, 0.06, None),
    ),
    "Bybit tickers": (
        "tickers.json",
        """{"result": {"category": "option", "list": [{"symbol": "BTC-9MAR24-60000-C", "bid1Price": "3000",
"bid1Iv": "0.5", "ask1Price": "3100", "indexPrice": "61000", "underlyingPrice": "61100"}]}, "time": 1709665800000}""",
        {},
        Event("2024-03-05 14:10:00", "BTC.BYBIT", "2024-03-09", 60000, "C", 3000, 3100, 61000),
    ),
    "Binance tickers": (
        "tickers.json",
        """[{"symbol": "ETH-240309-3500-P", "priceChangePercent": "0.1", "bidPrice": "50", "askPrice": "52",
"openTime": 1709600000000, "closeTime": 1709660000000, "strikePrice": "3500", "exercisePrice": "3700"}]""",
        {"as_of": "2024-03-05T19:10:00Z"},
        Event("2024-03-05 14:10:00", "ETH.BINANCE", "2024-03-09", 3500, "P", 50, 52, 3700),
    ),
    "Barchart": (
        "CLmay.csv",
        "Strike,Bid,Ask,Open Int,Time,Type\n79.50C,1.5,1.6,8,21:05 CT,Call\n",
        {"as_of": "2024-03-05", "expiry": "2024-04-17", "root": "CL"},
        Event("2024-03-05 16:00:00", "CL", "2024-04-17", 79.5, "C", 1.5, 1.6, None),
    ),
}


@pytest.mark.parametrize("layout", OTHER_MARKETS)
def test_each_layout_gives_its_markets_root_and_time(read, layout):
    name, text, flags, first = OTHER_MARKETS[layout]
    reading = read(text, name, strict=True, **flags)
    assert reading.events[0] == first
    assert f"read as {layout}" in reading.report


def test_an_exchanges_file_is_not_given_new_yorks_clock_for_want_of_a_known_root(write):
    path = write(NSE_CHAIN.replace("NIFTY", "RELIANCE"))
    with pytest.raises(FileError, match=r'venue = "nse" under \[products.RELIANCE\]'):
        read_paths([path])
    with pytest.warns(UserWarning, match="Kolkata|key"):
        (chain,) = read_chains(path, products={"RELIANCE": {"venue": "nse"}}).values()
    assert chain.years * 365 * 24 == pytest.approx(48 + 4.75)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_row_goes_by_its_own_venues_clock_and_trade_date(write):
    rows = [("05 23:00", "BTC.DERIBIT", 1), ("06 01:00", "BTC.DERIBIT", 2), ("04 15:00", "SPXW", 3)]
    text = "".join(f"2024-03-{time},{root},2024-03-08,{strike},C,0.1,0.2\n" for time, root, strike in rows)
    coin, index = read_chains(write("time,root,expiry,strike,right,bid,ask\n" + text)).values()
    assert (list(coin.strike), coin.years * 365 * 24, coin.premium) == ([1, 2], pytest.approx(55), "coin")
    assert index.years * 365 * 24 == pytest.approx(4 * 24 + 1)


def test_a_weekend_close_settles_an_expiry_of_a_venue_that_never_shuts(write):
    quotes = write("time,symbol,bid,ask\n2024-03-05T00:00:00Z,BTC-9MAR24-60000-C,0.1,0.2\n")
    events = read_paths([quotes], write("date,close\n2024-03-08,1\n2024-03-09,61000\n", "closes.csv")).events
    assert [(event.time, event.level) for event in events] == [
        ("2024-03-04 19:00:00", None),
        ("2024-03-09 03:00:00", 61000),
    ]
