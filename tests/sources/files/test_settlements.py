from datetime import date

import pytest

from despd_stream.errors import FileError
from despd_stream.sources.files.closes import read_closes
from tests.sources.files.samples import CLEAN, read_paths


@pytest.fixture
def settle(write):
    def settle(closes, quotes=CLEAN, **options):
        reading = read_paths([write(quotes)], write(closes, "closes.csv"), **options)
        values = [(event.time, event.root, event.level) for event in reading.events if event.right == "settlement"]
        return values, reading

    return settle


def test_a_close_settles_pm_roots_after_the_last_tick_but_never_am_roots(settle):
    values, reading = settle("Date,Open,Close\n2024-03-22,1,5234.5\n2024-04-19,1,4967.25\n")
    assert values == [("2024-03-22 16:00:00", "SPXW", 5234.5)]
    assert "no settlement value for SPX 2024-04-19" in reading.report


@pytest.mark.parametrize("row", ["2024-04-19,SPX", "2024-04-20,spx", "2024-04-19,SET"])
def test_a_row_with_a_root_settles_it_at_the_open(settle, row):
    values, _ = settle(f"date,root,close\n2024-04-19,,4967.25\n{row},5005.5\n")
    assert values == [("2024-04-19 09:30:00", "SPX", 5005.5)]


def test_a_close_under_the_indexs_symbol_is_not_taken_for_set(settle):
    values, _ = settle("date,symbol,close\n2024-03-22,^GSPC,5234.5\n2024-04-19,SPX,4967.25\n2024-03-22,NDX,18000\n")
    assert values == [("2024-03-22 16:00:00", "SPXW", 5234.5)]


def test_a_settlement_follows_the_quotes_of_its_own_instant(settle):
    _, reading = settle("date,close\n2024-03-22,5234.5\n", CLEAN.replace("03-05 15:45", "03-22 16:00"))
    assert [event.right for event in reading.events] == ["C", "P", "P", "settlement"]


def test_closes_that_could_belong_to_two_indices_are_refused(settle):
    with pytest.raises(FileError, match="SPX or XSP"):
        settle("date,close\n2024-03-22,5234.5\n", CLEAN.replace("SPX,2024-04-19", "XSP,2024-03-22"))


@pytest.mark.parametrize(("close", "is_far"), [(13.06, True), (505.43, True), (3500, False), (18000, True)])
def test_closes_far_from_the_strikes_are_pointed_out(settle, close, is_far):
    wide = "".join(f"2024-03-05 15:45,SPXW,2024-03-22,{strike},P,1,2,\n" for strike in range(200, 12001, 200))
    assert ("right index" in settle(f"date,close\n2024-03-22,{close}\n", CLEAN + wide)[1].report) == is_far


@pytest.mark.parametrize(("name", "is_assumed"), [("open", True), ("Last", True), ("Close", False)])
def test_another_column_taken_as_the_close_is_named(settle, name, is_assumed):
    assert (f"{name!r} is taken as the close" in settle(f"date,{name}\n2024-03-22,5010\n")[1].report) == is_assumed


def test_a_bad_row_is_reported_and_a_correction_wins(settle):
    values, reading = settle("date,close\n2024-03-21,.\n2024-03-22,5000\n2024-03-22,5234.5\n")
    assert [value for _, _, value in values] == [5234.5]
    assert "closes.csv, line 2: close '.'" in reading.report
    assert "two values" in reading.report


def test_closes_saved_by_a_spreadsheet_read_as_clean_ones(write):
    path = write("S&P 500\r\n\r\n DATE ;Close\r\n22.03.2024;5.234,50\r\n;\r\n".encode("utf-16"))
    assert read_closes(path) == {date(2024, 3, 22): 5234.5}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,close\n01/02/2024,5000\n", "--date-order"),
        ("2024-03-22,5000\n", "date and close"),
        (CLEAN, "option quotes"),
    ],
)
def test_unusable_closes_name_the_cause(settle, text, cause):
    with pytest.raises(FileError, match=cause):
        settle(text)
