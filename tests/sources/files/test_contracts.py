import pytest

from despd_stream.errors import FileError

NO_ROOT = "date,expiry,strike,right,bid,ask\n2024-03-05,2024-03-15,5000,C,1,2\n2024-03-05,2024-03-22,5000,C,1,2\n"


@pytest.mark.parametrize(
    ("name", "root", "expected"),
    [
        ("quotes.csv", None, ["SPXW", "SPXW"]),
        ("spxw_day.csv", None, ["SPXW", "SPXW"]),
        ("ndx-2024.csv", None, ["NDX", "NDXP"]),
        ("aapl_eod_202403.txt", None, ["AAPL", "AAPL"]),
        ("ndx-2024.csv", "xsp", ["XSP", "XSP"]),
        ("quotes.csv", "SPX", ["SPX", "SPX"]),
        ("quotes.csv", "^SPX", ["SPX", "SPXW"]),
    ],
)
def test_a_missing_root_comes_from_the_flag_or_else_is_a_stated_assumption(read, name, root, expected):
    reading = read(NO_ROOT, name, root=root)
    assert [event.root for event in reading.events] == expected
    assert ("the file gives no root" in reading.report) == (root is None)


def test_spx_on_a_weekly_expiry_is_pointed_out(read):
    assert "--root ^SPX" in read(NO_ROOT, root="SPX").report


def test_a_column_that_names_the_index_gives_the_root_by_expiry(read):
    text = NO_ROOT.replace("date,", "underlying,date,").replace("2024-03-05", "^SPX,2024-03-05")
    assert [event.root for event in read(text).events] == ["SPX", "SPXW"]


def test_an_unknown_root_warns_of_american_exercise(read):
    assert "American exercise unless its quotes rule that out" in read(NO_ROOT, root="AAPL").report


def test_saturday_expiries_become_the_session_before(read):
    assert read(NO_ROOT.replace("03-15", "03-16")).events[0].expiry == "2024-03-15"
    assert read("date,symbol,bid,ask\n2014-03-05,SPX140419C01800000,1,2\n").events[0].expiry == "2014-04-17"


def test_spx_and_spxw_on_a_third_friday_stay_apart(read):
    text = "date,symbol,bid,ask\n2024-03-05,SPX240315C05000000,1,2\n2024-03-05,SPXW240315C05000000,3,4\n"
    assert [(event.root, event.bid) for event in read(text, strict=True).events] == [("SPX", 1), ("SPXW", 3)]


def test_two_roots_that_cannot_be_told_apart_are_refused_and_other_expiries_go_on(read):
    twice = "".join(f"2024-03-05,2024-03-15,{strike},P,{bid},9\n" for strike in range(1, 9) for bid in (1, 2))
    reading = read(NO_ROOT + twice)
    assert [event.expiry for event in reading.events] == ["2024-03-22"]
    assert reading.bad_rows == 17
    assert "--column root=NAME" in reading.report


def test_of_one_repeated_contract_the_later_row_stands_and_the_other_is_reported(read):
    reading = read(NO_ROOT + "2024-03-05,2024-03-22,5000,C,3,4\n")
    assert [event.bid for event in reading.events] == [1, 3]
    assert "line 3: a later row" in reading.report


@pytest.mark.parametrize("cells", ["2024-03-22,5000,P", "2024-03-22,5005,C", "2024-04-22,5000,C"])
def test_a_row_that_contradicts_its_symbol_is_bad(read, cells):
    row = "2024-03-05,SPXW240322C05000000,{},1,2\n"
    reading = read("date,symbol,expiry,strike,right,bid,ask\n" + row.format("2024-03-22,5000,C") + row.format(cells))
    assert len(reading.events) == 1
    assert "line 3: symbol 'SPXW240322C05000000'" in reading.report


def one_row(expiry, root="SPXW", time="2025-03-04 15:00"):
    return f"time,root,expiry,strike,right,bid,ask\n{time},{root},{expiry},5000,C,1,2\n"


@pytest.mark.parametrize(
    ("root", "expiry"),
    [
        ("SPXW", "2025-03-06T05:00:00+08:00"),
        ("SPXW", "2025-03-04 19:00:00-05:00"),
        ("SPXW", "2025-03-05T00:00:00+09:00"),
        ("SPXW", "2025-03-05T23:59:59-08:00"),
        ("SPXW", "2025-03-06T02:00:00Z"),
        ("SPXW", "1741132800"),
        ("SPXW", "2025-03-05 16:00"),
        ("BTC.DERIBIT", "2025-03-04T22:00:00-10:00"),
    ],
)
def test_an_expiry_written_as_an_instant_keeps_its_day_in_any_zone(read, root, expiry):
    assert read(one_row(expiry, root)).events[0].expiry == "2025-03-05"


def test_timezone_applies_to_an_expirys_clock_but_not_to_its_midnight(read):
    for expiry in ("2025-03-06 05:00", "2025-03-05 00:00"):
        assert read(one_row(expiry), timezone="Asia/Shanghai").events[0].expiry == "2025-03-05"


def test_a_midnight_that_is_also_the_close_of_the_day_before_is_refused(read):
    with pytest.raises(FileError, match="could be the date 2025-03-06, or the close of 2025-03-05 in New York"):
        read(one_row("2025-03-06T00:00:00+03:00"))


@pytest.mark.parametrize(("time", "root"), [("2025-03-20 15:00", "NDX"), ("2025-03-21 11:00", "NDXP")])
def test_live_quotes_after_the_morning_options_have_stopped_are_the_afternoon_ones(read, time, root):
    assert read(one_row("2025-03-21", "NDX", time).replace("root", "underlying")).events[0].root == root
    assert read(one_row("2025-03-21", "NDX", time)).events[0].root == "NDX"


def test_a_last_trading_day_stands_for_its_morning_expiry_unless_the_root_has_weeklies_too(read):
    reading = read(one_row("20250320", "SPX") + "2025-03-04 15:00,SPXW,20250320,5000,C,1,2\n")
    assert [event[1:3] for event in reading.events] == [("SPX", "2025-03-21"), ("SPXW", "2025-03-20")]
    assert "last trading days" in reading.report
    reading = read(one_row("20250320", "SPX") + "2025-03-04 15:00,SPX,20250321,5000,C,1,2\n")
    assert [event.expiry for event in reading.events] == ["2025-03-20", "2025-03-21"]
    assert "or the last trading day of a monthly one" in reading.report


@pytest.mark.parametrize(
    ("name", "strikes", "root"),
    [
        ("quotes.csv", range(1200, 1400, 5), "SPXW"),
        ("quotes.csv", range(690, 720), "UNKNOWN"),
        ("chain.csv", range(20_000, 25_000, 250), "UNKNOWN"),
        ("acme_2024.csv", range(20, 60, 5), "ACME"),
        ("deribit_bitcoin.csv", range(50_000, 90_000, 1000), "BTC.DERIBIT"),
    ],
)
def test_strikes_that_cannot_be_spxws_are_not_taken_for_them(read, name, strikes, root):
    text = "date,expiry,strike,right,bid,ask\n" + "".join(f"2024-03-05,2024-03-22,{each},C,1,2\n" for each in strikes)
    assert {event.root for event in read(text, name).events} == {root}


@pytest.mark.parametrize("root", ["ABCDEFGHIJKL", "0700.HK", "BRK-B", "AVAX_USDC"])
def test_a_root_may_have_twelve_characters_wherever_it_is_given(read, root):
    in_column = one_row("2025-03-21", root)
    readings = [read(in_column), read(in_column.replace("root", "underlying_symbol")), read(NO_ROOT, root=root)]
    assert {event.root for reading in readings for event in reading.events} == {root}


def test_symbols_of_before_2010_do_not_cost_the_later_ones_their_roots(read):
    old = "".join(f"20100105,SXB.CA,20100320,C,{1000 + 5 * step}000,1,2\n" for step in range(250))
    new = "20171205,SPX 171215C2600000,20171215,C,2600000,1,2\n20171205,SPXW 171215C2600000,20171215,C,2600000,3,4\n"
    events = read("date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer\n" + old + new, strict=True).events
    assert [event[1:4] for event in events[-3:]] == [
        ("SPX", "2010-03-19", 2245),
        ("SPX", "2017-12-15", 2600),
        ("SPXW", "2017-12-15", 2600),
    ]
