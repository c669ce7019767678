"""Columns under unknown headings, and numbers that are not what they seem."""

import pytest

from despd_stream.errors import FileError
from tests.sources.files.samples import CLEAN, EXPECTED, HEADER

CALLS = "strike,bid,ask\n5000,9,10\n5100,4,5\n"
WHEN = {"as_of": "2024-03-05", "expiry": "2024-03-22"}


def test_columns_are_found_by_their_cells_and_a_note_says_so(read):
    reading = read(CLEAN.replace(HEADER, "Zeit,root,Verfall,Basis,Art,Geld,Brief,underlying\n"))
    assert reading.events == EXPECTED
    assert "right=Art, expiry=Verfall, time=Zeit, strike=Basis, bid=Geld, ask=Brief" in reading.report


def test_symbols_are_found_under_any_heading(read):
    assert read("time,code,bid,ask\n2024-03-05 15:45,.SPX240419P5100,88.1,88.9\n").events[0][:7] == EXPECTED[2][:7]


@pytest.mark.parametrize(
    ("heading", "time"),
    [("fetched_at_et,quote_ts", "10:00"), ("last_trade,seen", "10:00"), ("pulled_on,ex_dividend", "10:15")],
)
def test_the_time_of_the_quotes_is_preferred_to_other_times(read, heading, time):
    text = f"{heading},symbol,bid,ask\n2024-03-05 10:15,2024-03-05 10:00,SPXW240322C05000000,1,2\n"
    assert read(text).events[0].time[11:16] == time


def test_of_two_columns_that_could_be_the_time_neither_is_guessed(read):
    with pytest.raises(FileError, match="--column time=NAME"):
        read("a,b,symbol,bid,ask\n2024-03-05 10:15,2024-03-05 10:00,SPXW240322C05000000,1,2\n")


def test_a_lone_date_is_not_taken_for_the_expiry(read):
    with pytest.raises(FileError, match="--expiry"):
        read("Tag,strike,right,bid,ask\n2024-03-05,5000,C,1,2\n", as_of="2024-03-05")


def test_a_table_of_one_right_needs_the_flag_even_if_a_column_holds_that_letter(read):
    with pytest.raises(FileError, match="--right call"):
        read("exchange," + CALLS.replace("\n5", "\nP,5"), **WHEN)
    assert [event.right for event in read(CALLS, right="call", **WHEN).events] == ["C", "C"]
    assert "--right is not used" in read(CLEAN, right="put").report


def test_a_strike_may_carry_its_right(read):
    events = read(CALLS.replace("5000", "5000.00C").replace("5100", '"5,100 PE"'), **WHEN).events
    assert [event[3:5] for event in events] == [(5000, "C"), (5100, "P")]


def test_unknown_words_for_call_and_put_are_named(read):
    with pytest.raises(FileError, match="right holds 'K', 'V'"):
        read(CLEAN.replace(",C,", ",K,").replace(",P,", ",V,"))


def test_bids_above_the_asks_suggest_the_columns_that_mend_it(read):
    text = "strike,ask,bid\n" + "".join(f"{5000 + step},1,2\n" for step in range(6))
    with pytest.raises(FileError, match=r"bids are above the asks.*--column bid=ask --column ask=bid"):
        read(text, right="put", **WHEN)


def test_mid_prices_alone_are_read_as_bid_and_ask(read):
    reading = read("strike,mid_price\n5000,9.5\n", right="call", **WHEN)
    assert reading.events[0][5:7] == (9.5, 9.5)
    assert "mid prices" in reading.report


@pytest.mark.parametrize("none", ["-1", "-1.0", "-999", "-99.99", "999999", "2147483647", "1.7976931348623157e308"])
@pytest.mark.parametrize(("cell", "field"), [("88.1", "bid"), ("88.9", "ask")])
def test_a_placeholder_is_no_price_and_does_not_leave_the_earlier_quote_standing(read, none, cell, field):
    reading = read(CLEAN.replace(cell, none), strict=True)
    assert reading.events[2] == EXPECTED[2]._replace(**{field: 0})
    assert f"taken to mean that there is no {field}" in reading.report


@pytest.mark.parametrize("level", ["-1", "-5.5", "1e30", "closed"])
def test_a_level_that_is_none_does_not_cost_the_quote(read, level):
    reading = read(CLEAN.replace("88.9,5070.25", f"88.9,{level}"), strict=True)
    assert reading.events == [*EXPECTED[:2], EXPECTED[2]._replace(level=None)]
    assert reading.report.count("underlying") > read(CLEAN).report.count("underlying")


def test_a_column_that_starts_empty_is_still_read(read):
    blank = "".join(f"2024-03-05 15:00:00,SPXW,2024-03-22,{strike},C,1,2,\n" for strike in range(1, 300))
    assert read(CLEAN.replace(HEADER, HEADER + blank)).events[-3:] == EXPECTED


@pytest.mark.parametrize("none", ["9223372036854775807", "9.223372036854776e+18"])
def test_billionths_are_told_by_their_size(read, none):
    text = f"strike,bid,ask\n5000000000000,{none},50000000\n4000000000000,1080500000000.0,1084250000000\n"
    events = read(text, right="call", strict=True, **WHEN).events
    assert [(event.strike, event.bid, event.ask) for event in events] == [(5000, 0, 0.05), (4000, 1080.5, 1084.25)]
