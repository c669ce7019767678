import pytest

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
    assert ("no root in the file" in reading.report) == (root is None)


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
