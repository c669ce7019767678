"""Each layout, on a synthetic call and put with the same quotes."""

import pytest

from despd_stream.errors import FileError
from despd_stream.sources.vendors.layouts import LAYOUTS
from tests.sources.files.samples import CLEAN, EXPECTED, Event
from tests.sources.files.test_venues import OTHER_MARKETS

CLOSE, LEVEL = "2024-03-05 16:00:00", 5070.25
CBOE_2022 = """
S&P 500 INDEX,Last: 5070.25,Change:  -1.5
"Date: March 5 2024, 4:20 PM EST",Bid: 5069,Ask: 5071,Size: 1*1,Volume: 0
Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,Strike,Puts,Last Sale,Net,Bid,Ask,Volume
Fri Mar 22 2024,SPXW240322C05100000,41,1,40.1,40.9,7,5100.00,SPXW240322P05100000,61,1,60.1,60.9,7
"""
OPTIONMETRICS = """date,exdate,cp_flag,strike_price,best_bid,best_offer
20240305,20240322,C,5100000,40.1,40.9
20240305,20240322,P,5100000,60.1,60.9
"""
YFINANCE = """,contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,inTheMoney
0,SPXW240322C05100000,2024-03-01 15:00:00+00:00,5100.0,41,40.1,40.9,False
1,SPXW240322P05100000,2024-02-20 15:00:00+00:00,5100.0,61,60.1,60.9,True
"""
SAMPLES = [
    (
        "Cboe DataShop intervals",
        """underlying_symbol,quote_datetime,root,expiration,strike,option_type,bid_size,bid,ask_size,ask,active_underlying_price
^SPX,2024-03-05 09:31:00,SPXW,2024-03-22,5100,C,9,40.1,9,40.9,5070.25
^SPX,2024-03-05 09:31:00,SPXW,2024-03-22,5100,P,9,60.1,9,60.9,5070.25
""",
        "2024-03-05 09:31:00",
        LEVEL,
    ),
    (
        "Cboe DataShop end of day, at 15:45",
        """quote_date,expiration,strike,option_type,bid_1545,ask_1545,underlying_bid_1545,underlying_ask_1545,bid_eod,ask_eod
2024-03-05,2024-03-22,5100,C,40.1,40.9,5070,5070.5,1,2
2024-03-05,2024-03-22,5100,P,60.1,60.9,5070,5070.5,1,2
""",
        "2024-03-05 15:45:00",
        LEVEL,
    ),
    (
        "Cboe DataShop end of day",
        """quote_date,root,expiration,strike,option_type,bid_eod,ask_eod,underlying_bid_eod,underlying_ask_eod
2024-03-05,SPXW,2024-03-22,5100,C,40.1,40.9,0,5070.5
2024-03-05,SPXW,2024-03-22,5100,P,60.1,60.9,0,5070.5
""",
        CLOSE,
        None,
    ),
    (
        "Cboe website",
        """SPX (S&P 500 INDEX),5070.25,-1.5,
Mar 05 2024 @ 14:10 ET,
Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,
2024 Mar 22 5100.00 (SPXW2422C5100),41,1,40.1,40.9,7,7,2024 Mar 22 5100.00 (SPXW2422O5100),61,1,60.1,60.9,7,7,
""",
        "2024-03-05 14:10:00",
        LEVEL,
    ),
    (
        "Cboe website",
        """^SPX (Standard & Poors 500 Index),5070.25,-1.5
Mar 10 2024 @ 18:24 ET,Bid,5069,Ask,5071,Size,1x1,Vol,
Expiration Date,Calls,Last Sale,Net,Bid,Ask,Vol,Strike,Puts,Last Sale,Net,Bid,Ask,Vol
03/22/2024,SPXW240322C05100000,41,1,40.1,40.9,7,5100.000,SPXW240322P05100000,61,1,60.1,60.9,7
""",
        "2024-03-08 16:00:00",
        LEVEL,
    ),
    ("Cboe website", CBOE_2022, CLOSE, LEVEL),
    ("OptionMetrics", OPTIONMETRICS, CLOSE, None),
    (
        "OptionsDX",
        """[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]
1709672400, 2024-03-05 16:00, 2024-03-05, 5070.250000, 2024-03-22, 40.100000, 40.900000, 5100.000000, 60.100000, 60.900000
""",  # noqa: E501
        CLOSE,
        LEVEL,
    ),
    (
        "ThetaData end of day",
        """symbol,expiration,strike,right,created,last_trade,bid,ask
"SPXW","2024-03-22",5100.000,"CALL",2024-03-05T17:20:01.123-0500,2024-03-05T11:00:00.000-0500,40.10,40.90
"SPXW","2024-03-22",5100.000,"PUT",2024-03-05T17:20:02.456-0500,2024-03-05T12:00:00.000-0500,60.10,60.90
""",
        CLOSE,
        None,
    ),
    (
        "ThetaData quotes",
        """symbol,expiration,strike,right,timestamp,bid,bid_condition,ask,ask_condition
SPXW,2024-03-22,5100.000,CALL,2024-03-05T10:30:00.250,40.10,50,40.90,50
SPXW,2024-03-22,5100.000,PUT,2024-03-05T10:30:00.250,60.10,50,60.90,50
""",
        "2024-03-05 10:30:00.250000",
        None,
    ),
    (
        "ThetaData version 2",
        """root,expiration,strike,right,ms_of_day,bid,ask,date
SPXW,20240322,5100000,C,37800000,40.1,40.9,20240305
SPXW,20240322,5100000,P,37800000,60.1,60.9,20240305
""",
        "2024-03-05 10:30:00",
        None,
    ),
    ("yfinance", YFINANCE, CLOSE, None),
    (
        "IVolatility",
        """symbol,date,stock_price_close,option_symbol,option_expiration,strike,call/put,ask,bid
SPX,03/05/2024,5070.25,SPXW  240322C05100000,03/22/2024,5100.0,C,40.9,40.1
SPX,03/05/2024,5070.25,SPXW  240322P05100000,03/22/2024,5100.0,P,60.9,60.1
""",
        CLOSE,
        LEVEL,
    ),
    (
        "Historical Option Data",
        """underlying,underlying_last, exchange,optionroot,type,expiration,quotedate,strike,last,bid,ask
SPX,5070.25,W,SPXW240322C05100000,call,03/22/2024,03/05/2024,5100,41,40.1,40.9
SPX,5070.25,W,SPXW240322P05100000,put,03/22/2024,03/05/2024,5100,61,60.1,60.9
""",
        CLOSE,
        LEVEL,
    ),
    (
        "Cboe delayed quotes",
        """{"timestamp": "2024-03-05 19:25:00", "symbol": "_SPX", "data": {"options": [
{"option": "SPXW240322C05100000", "bid": 40.1, "ask": 40.9, "theo": 40, "last_trade_time": "2024-03-01T10:00:00"},
{"option": "SPXW240322P05100000", "bid": 60.1, "ask": 60.9, "theo": 60, "last_trade_time": null}
], "symbol": "^SPX", "current_price": 5070.25, "bid": 5069, "ask": 5071}}""",
        "2024-03-05 14:10:00",
        LEVEL,
    ),
    (
        "Schwab or TD Ameritrade",
        """{"symbol": "$SPX", "underlying": {"symbol": "$SPX", "bid": 5069, "ask": 5071}, "underlyingPrice": 5070.25,
"callExpDateMap": {"2024-03-22:17": {"5100.0": [{"putCall": "CALL", "symbol": "SPXW  240322C05100000", "bid": 40.1,
"ask": 40.9, "quoteTimeInLong": 1709665800000, "expirationDate": "2024-03-22T20:00:00.000+00:00"}]}},
"putExpDateMap": {"2024-03-22:17": {"5100.0": [{"putCall": "PUT", "symbol": "SPXW_032224P5100", "bid": 60.1,
"ask": 60.9, "quoteTimeInLong": 0, "expirationDate": 1711155600000}]}}}""",
        "2024-03-05 14:10:00",
        LEVEL,
    ),
    (
        "Databento",
        """ts_recv,ts_event,rtype,instrument_id,side,price,bid_px_00,ask_px_00,symbol
1709665800000250999,5,193,7,N,9223372036854775807,40100000000,40900000000,SPXW  240322C05100000
1709665800000250000,5,193,8,N,9223372036854775807,60100000000,60900000000,SPXW  240322P05100000
""",
        "2024-03-05 14:10:00.000250",
        None,
    ),
    (
        "Massive flat file",
        """ticker,ask_exchange,ask_price,ask_size,bid_exchange,bid_price,bid_size,sequence_number,sip_timestamp
O:SPXW240322C05100000,302,40.9,1,302,40.1,1,11,1709665800123000000
O:SPXW240322P05100000,302,60.9,1,302,60.1,1,12,1709665800123000000
""",
        "2024-03-05 14:10:00.123000",
        None,
    ),
    (
        "a plain table",
        "Date,Time,Expiry,Strike,Call Bid,Call Ask,Put Bid,Put Ask,Spot\n"
        "5 Mar 2024,3:45 PM,22 Mar 2024,5100,40.1,40.9,60.1,60.9,5070.25\n",
        "2024-03-05 15:45:00",
        LEVEL,
    ),
    (
        "a plain table",
        "session_date,Verfall,strike_px,Art,best_bid_price,best_ask_price,last_trade_time\n"
        "2024-03-05,2024-03-22,5100,CE,40.1,40.9,2024-03-01 10:00\n"
        "2024-03-05,2024-03-22,5100,PE,60.1,60.9,2024-03-04 11:00\n",
        CLOSE,
        None,
    ),
    (
        "a plain table",
        ",Puts,,,Calls,\nExpiry,Bid,Ask,Strike,Bid,Ask\n2024-03-22,60.1,60.9,5100,40.1,40.9\n",
        CLOSE,
        None,
    ),
    (
        "a plain table",
        "index,expiry,strike,is_call,bid,ask\n0,2024-03-22,5100,True,40.1,40.9\n1,2024-03-22,5100,False,60.1,60.9\n",
        CLOSE,
        None,
    ),
]


def call_and_put(time=CLOSE, level=None):
    return [
        Event(time, "SPXW", "2024-03-22", 5100, "C", 40.1, 40.9, level),
        Event(time, "SPXW", "2024-03-22", 5100, "P", 60.1, 60.9, level),
    ]


@pytest.mark.parametrize(("layout", "text", "time", "level"), SAMPLES, ids=[sample[0] for sample in SAMPLES])
def test_each_layout_gives_the_same_call_and_put(read, layout, text, time, level):
    reading = read(text, as_of="2024-03-05", strict=True)
    assert reading.events == call_and_put(time, level)
    assert f"read as {layout}" in reading.report


def test_every_layout_has_a_sample():
    assert {layout.name for layout in LAYOUTS} == {sample[0] for sample in SAMPLES} | OTHER_MARKETS.keys()


@pytest.mark.parametrize(
    "title",
    ["Date: March 5, 2024 at 1:10 PM CST", "Date: 2024年3月5日 GMT-5 14:10", "Date: 5. März 2024 um 20:10 MEZ"],
)
def test_cboes_title_is_read_in_the_language_and_zone_of_the_browser(read, title):
    text = CBOE_2022.replace('"Date: March 5 2024, 4:20 PM EST"', title)
    assert read(text).events == call_and_put("2024-03-05 14:10:00", LEVEL)


def test_a_strike_listed_on_one_side_gives_one_quote(read):
    text = CBOE_2022.replace("SPXW240322P05100000,61,1,60.1,60.9,7", ",,,,,")
    assert read(text, strict=True).events == call_and_put(level=LEVEL)[:1]


def test_thousandths_that_the_user_divided_out_are_not_divided_again(read):
    assert read(OPTIONMETRICS.replace("5100000", "5100")).events == call_and_put()


@pytest.mark.parametrize("unit", [1, 1000])
def test_prices_tell_an_indexs_round_strikes_from_a_shares_thousandths(read, unit):
    rows = (f"20240305,20240315,C,{strike},{(18000 - strike) / unit},4000\n" for strike in range(15000, 17000, 250))
    reading = read("date,exdate,cp_flag,strike_price,best_bid,best_offer\n" + "".join(rows))
    assert reading.events[0].strike == 15000 / unit
    assert ("strikes are taken as they are" in reading.report) == (unit == 1)


def test_optionmetrics_settlement_flag_separates_spx_from_spxw(read):
    text = (
        "date,exdate,cp_flag,strike_price,best_bid,best_offer,am_settlement,root\n"
        "20240305,20240315,C,5100000,1,2,1,SXB\n20240305,20240315,C,5100000,3,4,0,\n"
    )
    assert [event.root for event in read(text).events] == ["SPX", "SPXW"]


def test_a_file_without_a_quote_time_stops_and_names_the_flag(read):
    with pytest.raises(FileError, match="--as-of"):
        read(YFINANCE, "spx_2024-03-05.csv")


@pytest.mark.parametrize(
    ("name", "time"), [("spx_2024-03-05.csv", CLOSE), ("20240305_1545.csv", "2024-03-05 15:45:00")]
)
def test_as_of_filename_takes_the_time_from_the_name(read, name, time):
    assert read(YFINANCE, name, as_of="filename").events == call_and_put(time)


def test_column_maps_any_other_names(read):
    text = CLEAN.replace("strike,right,bid,ask", "Level 2,Art,Low,High")
    with pytest.raises(FileError, match="--column bid=NAME --column ask=NAME"):
        read(text)
    assert read(text, columns={"strike": "level2", "right": "Art", "bid": "Low", "ask": "High"}).events == EXPECTED


def test_column_outranks_an_ordinary_name(read):
    assert read(CLEAN, columns={"bid": "ask", "ask": "bid"}).events[0][5:7] == (1084.25, 1080.5)


@pytest.mark.parametrize(
    ("columns", "cause"), [({"strik": "x"}, "did you mean strike"), ({"bid": "x"}, "no column 'x'")]
)
def test_a_mistaken_column_names_the_cause(read, columns, cause):
    with pytest.raises(FileError, match=cause):
        read(CLEAN, columns=columns)


def test_a_table_of_one_unnamed_expiry_needs_the_flag(read):
    text = "strike,call_bid,call_ask,put_bid,put_ask\n5100,40.1,40.9,60.1,60.9\n"
    with pytest.raises(FileError, match="--expiry"):
        read(text, as_of="2024-03-05")
    assert read(text, as_of="2024-03-05", expiry="2024-03-22").events == call_and_put()


def test_choosing_datashops_closing_quotes_also_chooses_their_time(read):
    text = "quote_date,expiration,strike,option_type,bid_1545,ask_1545,bid_eod,ask_eod\n"
    text += "2024-03-05,2024-03-22,5100,C,1,2,40.1,40.9\n"
    assert read(text, columns={"bid": "bid_eod", "ask": "ask_eod"}).events == call_and_put()[:1]


def test_two_bids_for_one_contract_need_a_choice(read):
    text = "date,symbol,bid,ask,bid,ask\n2024-03-05,SPXW240322C05100000,1,2,40.1,40.9\n"
    with pytest.raises(FileError, match="two bids"):
        read(text)
    assert read(text, columns={"bid": "bid2", "ask": "ask2"}).events == call_and_put()[:1]


@pytest.mark.parametrize(
    "order",
    ["call_bid call_ask put_bid put_ask", "put_ask put_bid call_ask call_bid", "put_bid call_ask call_bid put_ask"],
)
def test_prices_tell_calls_from_puts_when_columns_have_been_moved(read, order):
    rows = [
        {"call_bid": 90 - 10 * n, "call_ask": 91 - 10 * n, "put_bid": 10 + 15 * n, "put_ask": 11 + 15 * n}
        for n in range(6)
    ]
    header = ",".join(name.partition("_")[2] for name in order.split())
    body = "".join(
        f"2024-03-22,{5000 + 25 * n}," + ",".join(str(row[name]) for name in order.split()) + "\n"
        for n, row in enumerate(rows)
    )
    reading = read(f"CALLS,,PUTS\nExpiry,Strike,{header}\n{body}", as_of="2024-03-05")

    assert {(event.right, event.bid, event.ask) for event in reading.events if event.strike == 5000} == {
        ("C", 90, 91),
        ("P", 10, 11),
    }
    assert ("judging by the prices" in reading.report) == order.startswith("put")
