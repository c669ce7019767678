"""Guesses are checked against the rest of the file. The files in `synthetic` are priced from known densities."""

import math
import warnings
from datetime import date
from pathlib import Path

import pytest

from despd_stream import fit, read_chains
from despd_stream.errors import FileError
from despd_stream.sources.files.options import parse_strikes
from tests.sources.files.samples import read_paths

SYNTHETIC = Path(__file__).parent / "synthetic"
BARCHART = {"root": "SPY", "expiry": "2025-05-16", "as_of": "2025-05-06"}


def text_of(name):
    return (SYNTHETIC / name).read_text()


def chains_of(path, **flags):
    with warnings.catch_warnings(action="ignore"):
        return read_chains(path, strict=True, **flags)


def days_left(path, **flags):
    return {root: round(chain.years * 365, 3) for (root, _), chain in chains_of(path, **flags).items()}


@pytest.mark.parametrize(
    ("name", "flags", "root", "days", "forward", "sd"),
    [
        ("last-trade-time-as-quote-time.json", {}, "SPY", 1.062, None, 6.13),
        ("guessed-date-before-last-trades.csv", {"as_of": "2025-08-13 12:10"}, "IWM", 0.160, None, 1.07),
        ("hour-of-expiry-ignored.csv", {}, "BTC.CRYPTO", 0.625, 95_000, 1987),
        ("special-session.csv", {}, "NIFTY", 2.146, 25_000, 388.3),
        ("root-flag-merges-underlyings.csv", {"root": "BTC.DERIBIT"}, "BTC.DERIBIT", 5.833, 62_500, 3166),
        ("root-flag-merges-underlyings.csv", {"root": "BTC.DERIBIT"}, "ETH.DERIBIT", 5.833, 1760, 121.9),
        ("012017NDXquotes.csv", {}, "NDX", 0.729, 5050, 29.81),
        ("crypto-symbols.csv", {"columns": {"symbol": "symbol"}}, "BTC.BINANCE", 2.625, 95_000, 4045),
        ("json-ignores-column-flag.json", {"columns": {"bid": "bp", "ask": "ap"}}, "SPY", 10.062, 560.5, 18.75),
        ("type-bid-and-ask-twice.csv", BARCHART, "SPY", 10, 560.5, 18.69),
        ("expiry-in-a-heading-row.csv", BARCHART, "SPY", 10, 560.5, 18.69),
        ("expiry-in-a-heading-row.csv", BARCHART | {"expiry": "2025-05-23"}, "SPY", 17, 561, 24.31),
        ("a-sheet-for-each-day.xlsx", {"as_of": "filename"}, "SPXW", 30, 5400, 339.96),
        ("a-sheet-for-each-day.xlsx", {"as_of": "2025-04-15"}, "SPXW", 30, 5400, 339.96),
        ("a-sheet-for-each-day.xlsx", {"as_of": "2025-04-14"}, "SPXW", 31, 5300, 339.07),
    ],
)
def test_each_form_gives_its_true_density(name, flags, root, days, forward, sd):
    (chain,) = (chain for (found, _), chain in chains_of(SYNTHETIC / name, **flags).items() if found == root)
    fitted = fit(chain)
    assert chain.years * 365 == pytest.approx(days, abs=0.001)
    assert (fitted.status, fitted.sd) == ("ok", pytest.approx(sd, rel=0.03))
    assert forward is None or fitted.forward == pytest.approx(forward, abs=0.03 * sd)


@pytest.mark.parametrize("names", [("bid_date", "ask_date"), ("bidTime", "askTime"), ("quote_updated", "other")])
def test_a_quotes_own_time_beats_a_trades(read, names):
    text = text_of("last-trade-time-as-quote-time.json").replace("bid_date", names[0]).replace("ask_date", names[1])
    events = read(text, "chain.json").events
    assert (len(events), {event.time[:15] for event in events} - {"2025-05-06 14:2", "2025-05-06 14:3"}) == (34, set())


def test_the_times_of_trades_alone_do_not_date_the_quotes(read):
    text = text_of("last-trade-time-as-quote-time.json").replace("bid_date", "bid_id").replace("ask_date", "ask_id")
    with pytest.raises(FileError, match="does not say when its quotes were taken"):
        read(text, "chain.json")


@pytest.mark.parametrize(
    ("heading", "flags", "cause"),
    [
        ("lastTradeDate", {}, "the column 'session' dates the quotes 2025-08-12 16:00"),
        ("Last Trade Time", {"as_of": "2025-08-12"}, "--as-of dates the quotes 2025-08-12"),
        ("last_trade_date", {"as_of": "2025-08-13 10:00"}, "--as-of dates the quotes 2025-08-13 10:00"),
    ],
)
def test_quotes_cannot_be_older_than_the_last_trades(read, heading, flags, cause):
    text = text_of("guessed-date-before-last-trades.csv").replace("lastTradeDate", heading)
    with pytest.raises(FileError, match=f"{cause}.* as late as 2025-08-13 11:48"):
        read(text, **flags)
    assert read(text, columns={"last_trade": ""}, **flags).events


def test_a_close_long_after_the_last_trade_is_pointed_out(read):
    assert "last trade was at 11:48" in read(text_of("guessed-date-before-last-trades.csv"), as_of="2025-08-13").report


def test_a_last_trading_day_is_not_a_last_trade(read):
    text = "date,symbol,lastTradeDate,bid,ask\n2024-03-05,SPX240315C05000000,20240314,1,2\n"
    assert read(text).events[0].time == "2024-03-05 16:00:00"


@pytest.mark.parametrize(
    ("root", "expiry", "expected"),
    [
        ("HSI", "2025-05-07T16:00:00+08:00", {"HSI": 0.625}),
        ("DJX", "2025-05-07T09:30:00-04:00", {"DJX": 0.854}),
        ("BTCUSDT", "2025-05-10 08:00", {"BTC.CRYPTO": 3.625}),
        ("ACME", "2025-05-07T21:00:00Z", {"ACME": 1.125}),
        ("ACME", "2025-05-07T04:00:00Z", {"ACME": 1.125}),
        ("SPXW", "2025-05-07T12:00:00Z", {"SPXW": 1.125}),
    ],
)
def test_a_stated_hour_of_expiry_beats_only_a_default(write, root, expiry, expected):
    text = text_of("hour-of-expiry-ignored.csv").replace("BTC", root).replace("2025-05-07T08:00:00+00:00", expiry)
    assert days_left(write(text)) == expected


def test_a_flag_that_would_merge_underlyings_is_refused(write):
    header, *rows = text_of("root-flag-merges-underlyings.csv").splitlines(keepends=True)
    with pytest.raises(FileError, match=r"several underlyings \(BTC, ETH\), which --root XYZ would merge"):
        read_paths([SYNTHETIC / "root-flag-merges-underlyings.csv"], root="XYZ")
    paths = [
        write(header + "".join(row for row in rows if coin in row), f"{n}.csv") for n, coin in enumerate(("BTC", "ETH"))
    ]
    with pytest.raises(FileError, match=r"would merge BTC in .*0.csv and ETH in"):
        read_paths(paths, root="BTC.DERIBIT")


@pytest.mark.parametrize(
    ("name", "title", "root"),
    [
        ("ndxoptions.csv", "", "NDX"),
        ("RUTQuotes2017.csv", "", "RUT"),
        ("nasdaq-100.csv", "", "NDX"),
        ("NDX/2017.csv", "", "NDX"),
        ("dax_chain.csv", "", "ODAX"),
        ("BKNG_chain.csv", "", "BKNG"),
        ("quotes.csv", "Option chain of NDX\n", "NDX"),
        ("CBOE_EOD_spyglass.csv", "", "SPXW"),
    ],
)
def test_a_ticker_in_the_name_or_title_beats_the_guess_of_spxw(read, name, title, root):
    assert {event.root for event in read(title + text_of("012017NDXquotes.csv"), name).events} == {root}


def test_a_name_and_a_title_that_disagree_are_refused(read):
    with pytest.raises(FileError, match="mention NDX and RUT; pass --root"):
        read("RUT options\n" + text_of("012017NDXquotes.csv"), "ndx.csv")


def test_trades_or_moving_quotes_show_a_session_that_no_calendar_has(read):
    header, row = (
        "time,root,expiry,strike,right,bid,ask,last_trade_time\n",
        "2025-03-08 {},SPXW,2025-03-21,{},C,{},9,{}\n",
    )
    traded = "".join(row.format("12:00", 5000 + n, 1, f"2025-03-08T11:5{n}-05:00") for n in range(3))
    moving = "".join(row.format(f"12:0{n}", strike, 1 + n, "") for n in range(2) for strike in (5000, 5005))
    resting = "".join(row.format(f"12:0{n}", strike, 1, "") for n in range(2) for strike in (5000, 5005))
    times = [read(header + rows).events[0].time[5:16] for rows in (traded, moving, resting)]
    assert times == ["03-08 12:00", "03-08 12:00", "03-07 16:00"]
    assert read(header + traded.replace(" 12:00", "")).events[0].time == "2025-03-08 11:52:00"


def test_deribits_form_of_symbol_with_premiums_in_dollars_is_not_taken_as_coin(write):
    (chain,) = chains_of(write(text_of("crypto-symbols.csv").replace("250509", "9MAY25"))).values()
    assert chain.premium == "cash"


def ladder(strikes, worth, level):
    prices = [
        (k, right, max(sign * (worth - k), 0) + 0.02 * worth) for k in strikes for right, sign in (("C", 1), ("P", -1))
    ]
    return "".join(f"2025-06-10 15:00,ACME,2025-06-20,{k},{right},{p},{p + 0.1},{level}\n" for k, right, p in prices)


CHAIN = "time,root,expiry,strike,right,bid,ask,underlying\n"
NEW = range(50, 100, 5)


@pytest.mark.parametrize(
    ("old", "worth"), [(range(500, 1900, 100), 1110), (range(200, 400, 20), 296), (range(2, 12), 7.4)]
)
def test_a_ladder_from_before_a_split_is_left_out(read, old, worth):
    reading = read(CHAIN + ladder(NEW, 74, 74) + ladder(old, worth, 74))
    assert {event.strike for event in reading.events} == set(NEW)
    assert f"left out {len(old)} strikes of ACME from {old[0]} to {old[-1]}" in reading.report


def test_a_price_that_no_quote_fits_is_doubted_instead(read):
    reading = read(CHAIN + ladder(range(500, 1900, 100), 1110, 74))
    assert (len(reading.events), "may have been adjusted" in reading.report) == (28, True)


def test_the_flag_picks_the_strikes_where_there_is_no_price(read):
    text = CHAIN + ladder(NEW, 74, "") + ladder(range(500, 1900, 100), 1110, "")
    assert {event.strike for event in read(text, strikes=parse_strikes(":95")).events} == set(NEW)
    assert parse_strikes("40:") == (40, math.inf)
    for wrong, cause in ("1:2", "no quotes for --strikes 1:2"), ("9:2", "lower strike first"), ("9-20", "LOW:HIGH"):
        with pytest.raises(FileError, match=cause):
            read(text, strikes=parse_strikes(wrong))


def test_json_follows_the_column_flag_under_any_name(read):
    text = text_of("json-ignores-column-flag.json")
    renamed = text.replace('"bp"', '"geld"').replace('"ap"', '"brief"')
    with pytest.raises(FileError, match="pass --column bid=NAME"):
        read(renamed, "a.json")
    assert (
        read(renamed, "a.json", columns={"bid": "latestQuote.geld", "ask": "brief"}).events
        == read(text, "a.json").events
    )


def test_a_row_of_totals_below_two_sides_is_no_quote(read):
    text = "Type,Bid,Ask,Strike,Type,Bid,Ask\nPut,1,2,500,Call,3,4\n,,,505,Call,1,2\nTotal,1,2,1005,,4,6\n"
    reading = read(text, **BARCHART)
    assert [event[3:6] for event in reading.events] == [(500, "C", 3), (505, "C", 1), (500, "P", 1)]
    assert reading.bad_rows == 1


def test_heading_rows_give_the_expiry_and_the_right(read):
    rows = "Strike,Bid,Ask\n500,1,2\n"
    text = f"16 MAY 25 (10) 100\nCalls\n{rows}Puts\n{rows}\nExpiration: May 23, 2025\nCalls\n{rows}"
    events = read(text, root="SPY", as_of="2025-05-06", strict=True).events
    assert [(each.expiry[5:], each.right) for each in events] == [("05-16", "C"), ("05-16", "P"), ("05-23", "C")]


def test_sheets_may_be_named_for_expiries(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "spy.xlsx") as book:
        for name in ("06-06-2025", "13-06-2025"):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["Strike", "Type", "Bid", "Ask"])
            sheet.write_row(1, 0, [500, "Call", 1, 2])
    assert list(chains_of(tmp_path / "spy.xlsx", as_of="2025-05-06")) == [
        ("SPY", date(2025, 6, day)) for day in (6, 13)
    ]


@pytest.mark.parametrize(
    "closes",
    [
        text_of("three-header-rows-closes.csv"),
        "Price,Close,Close,Open,Open\nTicker,QQQ,SPY,QQQ,SPY\nDate,,,,\n2024-03-05,436,507.18,1,1\n",
        "Ticker,SPY,SPY,QQQ,QQQ\nPrice,Open,Close,Open,Close\nDate,,,,\n2024-03-05,1,507.18,1,436\n",
        "Date,Close,High\n,SPY,SPY\n2024-03-05,507.18,511\n",
    ],
)
def test_yfinances_closes_settle_their_own_ticker(write, closes):
    quotes = write("time,symbol,bid,ask\n2024-03-05 10:00,SPY240305C00500000,1,2\n")
    assert read_paths([quotes], write(closes, "closes.csv"), strict=True).events[-1].level == 507.18


@pytest.mark.parametrize("order", ["time", "contract", "newest first"])
def test_the_hour_that_repeats_is_placed_by_the_order_of_rows(read, order):
    header, *rows = text_of("hour-repeated-by-clock-change.csv").splitlines(keepends=True)
    rows = {"time": rows, "contract": sorted(rows, key=lambda row: row.split(",")[3:5]), "newest first": rows[::-1]}[
        order
    ]
    events = read(header + "".join(rows), timezone="America/New_York", strict=True).events
    assert [event.level for event in events] == [110_000 + 110 * step for step in range(6) for _ in range(50)]


def test_a_repeated_hour_that_was_sorted_by_the_clock_is_named(read):
    header, *rows = text_of("hour-repeated-by-clock-change.csv").splitlines(keepends=True)
    reading = read(header + "".join(sorted(rows, key=lambda row: row[:19])), timezone="America/New_York")
    assert (reading.bad_rows, "hour that repeats" in reading.report) == (200, True)


def test_a_refusal_names_the_fault_of_most_rows(read):
    rows = ["SPXW,2024-03-22,none,C,1,2", *(f"SPXW,soon,{strike},C,1,2" for strike in (1, 2, 3))]
    with pytest.raises(FileError, match=r"line 3: expiry 'soon' is not a date or time \(3 rows"):
        read("\n".join(["root,expiry,strike,right,bid,ask", *rows]), as_of="2024-03-05")
