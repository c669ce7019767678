"""The checked forms as other vendors and tools write them. All quotes are synthetic."""

import json
import tomllib
from datetime import UTC, datetime

import pytest
import xlsxwriter

from despd_stream.errors import FileError
from despd_stream.market.calendar import from_ns, to_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.settings import ProductSettings
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes, read_reply
from tests.sources.files.samples import read_paths

SPY = {"root": "SPY", "as_of": "2025-05-06"}


def table(header, row):
    rows = (row.format(k=500 + n, osi=f"SPY250516C00{500 + n}000", minute=10 + n * 7 % 10) for n in range(10))
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize("heading", ["Last Trade", "Last Trade Date (EDT)", "trade_time", "last_traded_at"])
@pytest.mark.parametrize("day", ["2025-05-06", "5/6/2025"])
def test_later_trades_are_found_under_any_heading(read, heading, day):
    with pytest.raises(FileError, match="trades as late as 2025-05-06;"):
        read(table(f"symbol,bid,ask,{heading}", "{osi},1,2," + day + " 11:{minute}"), as_of="2025-05-05")


def test_a_price_of_the_last_trade_is_no_date(read):
    assert len(read(table("symbol,bid,ask,Last Trade", "{osi},1,2,47{k}.5"), **SPY).events) == 10


def test_a_bids_time_beats_a_scattered_time(read):
    events = read(table("symbol,bid,ask,time,bid_time", "{osi},1,2,2025-05-05 11:{minute},2025-05-06 14:30")).events
    assert {event.time for event in events} == {"2025-05-06 14:30:00"}


def with_expiry(write, heading, cells):
    return [write(table(f"time,root,strike,right,bid,ask,{heading}", "2025-05-06T17:00Z,ABC,{k},C,1,2," + cells))]


@pytest.mark.parametrize(
    ("heading", "cells", "flag", "settings"),
    [
        ("expiry,expiry_time", "2025-05-07,08:00", None, {}),
        ("expiry,expiration_timestamp", "2025-05-07,1746604800000", None, {}),
        ("volume", "1", "2025-05-07 08:00 UTC", {}),
        ("expiry", "2025-05-07T08:00Z", None, {"ABC": ProductSettings(exercise="european")}),
    ],
)
def test_an_hour_of_expiry_counts_wherever_it_is_stated(write, heading, cells, flag, settings):
    with open_quotes(with_expiry(write, heading, cells), ReadOptions(expiry=flag), ProductTable(settings)) as source:
        assert from_ns(source.products.settlement_ns(*source.maturities[0]), UTC).hour == 8


def test_an_hour_that_is_set_aside_is_noted(write):
    assert "09:00 UTC+09:00, is ignored" in read_paths(with_expiry(write, "expiry", "2025-05-07T09:00+09:00")).report


def test_the_settings_that_a_service_needs_are_spelled_out(write):
    paths = with_expiry(write, "expiry", "2025-05-07T08:00Z")
    with open_quotes(paths) as source, pytest.raises(FileError) as refusal:
        source.require_hours_in_settings()
    settings = ProductSettings(**tomllib.loads(str(refusal.value).partition("\n")[2])["products"]["ABC"])
    with open_quotes(paths, products=ProductTable({"ABC": settings})) as source:
        source.require_hours_in_settings()
        assert from_ns(source.products.settlement_ns(*source.maturities[0]), UTC).hour == 8


@pytest.mark.parametrize(("heading", "other"), [("whatever", "QQQ"), ("Security", "MSFT")])
def test_underlyings_under_an_unknown_heading_stay_apart(read, heading, other):
    text = f"{heading},strike,right,bid,ask\nSPY,500,C,1,2\n{other},400,C,1,2\n"
    assert {event.root for event in read(text, expiry="2025-05-16", **SPY).events} == {"SPY", other}


@pytest.mark.parametrize(
    ("name", "title", "root"),
    [("ndxjan17.csv", "", "NDX"), ("ftse100.csv", "", "FTSE"), ("quotes.csv", "Symbol: BKNG\n", "BKNG")],
)
def test_more_names_and_titles_beat_spxw(read, name, title, root):
    text = title + "date,expiry,strike,right,bid,ask\n2025-05-06,2025-05-16,5000,C,1,2\n"
    assert read(text, name).events[0].root == root


@pytest.mark.parametrize(("name", "advice"), [("bkng_options.csv", "pass --root BKNG"), ("quotes.csv", "overrides")])
def test_a_word_in_lower_case_is_only_suggested_as_the_root(read, name, advice):
    result = read("date,expiry,strike,right,bid,ask\n2025-05-06,2025-05-16,5000,C,1,2\n", name)
    assert result.events[0].root == "SPXW"
    assert advice in result.report


def test_symbols_of_other_exchanges_are_read_or_named(read):
    text = "time,symbol,bid,ask\n2025-05-06T17:00Z,{},10,20\n"
    for symbol in "BTC_USDT-20250509-84000-C", "BTC/USDT:USDT-250509-84000-C":
        assert read(text.format(symbol)).events[0][1:4] == ("BTC.CRYPTO", "2025-05-09", 84000)
    with pytest.raises(FileError, match="such as 'C-BTC-84000-090525', are in no known form"):
        read(text.format("C-BTC-84000-090525"))


@pytest.mark.parametrize("inner", ["price", "raw"])
def test_json_may_wrap_its_prices(read, inner):
    quote = {"symbol": "SPY250516C00500000", "bid": {inner: 1, "size": 5}, "ask": {inner: 2, "size": 6}}
    assert [event[5:7] for event in read(json.dumps([quote]), "a.json", **SPY).events] == [(1, 2)]


@pytest.mark.parametrize(
    "header",
    [
        "Type,Bid,Ask,Strike,Type_duplicated_0,Bid_duplicated_0,Ask_duplicated_0",
        "type_x,bid_x,ask_x,strike,type_y,bid_y,ask_y",
        "Type...1,Bid...2,Ask...3,Strike,Type...5,Bid...6,Ask...7",
        "Type,Bid,Ask,Strike,Type2,Bid3,Ask4",
    ],
)
def test_repeated_headings_may_have_been_renamed(read, header):
    events = read(header + "\nCall,1,2,500,Put,3,4\n", expiry="2025-05-16", **SPY).events
    assert [event[4:7] for event in events] == [("C", 1, 2), ("P", 3, 4)]


@pytest.mark.parametrize(
    "section",
    ["MAY {} '25,10 days,IV 20%,,", "Fri May {}th 2025", "{}. Mai 2025,,,,", "2025-05-{},499,C,1,2"],
)
@pytest.mark.parametrize("own_cell", ["", "May"])
def test_sections_in_other_forms(read, section, own_cell):
    rows = table("", own_cell + ",{k},C,1,2")
    text = "Exp. Date,Strike,Type,Bid,Ask\n" + "".join(section.format(day) + rows for day in (16, 27))
    events = read(text, strict=True, **SPY).events
    assert [event.expiry for event in events if event.strike == 509] == ["2025-05-16", "2025-05-27"]


def test_headings_without_whole_dates_are_not_merged(read):
    with pytest.raises(FileError, match="such as 'May-25' and 'Jun-25', seem to separate expiries"):
        read("Strike,Type,Bid,Ask\nMay-25,,,\n500,C,1,2\nJun-25,,,\n600,C,1,2\n", expiry="2025-05-16", **SPY)


def test_a_title_gives_the_expiry(read):
    assert read("Expiration: 2025-05-16\nStrike,Type,Bid,Ask\n500,C,1,2\n", **SPY).events[0].expiry == "2025-05-16"


@pytest.mark.parametrize(
    ("names", "flags", "expected"),
    [
        (("Calls", "Puts"), {}, [("16:00", "C"), ("16:00", "P")]),
        (("2025-5-6 1000", "2025-5-6 1500"), {"right": "call"}, [("10:00", "C"), ("15:00", "C")]),
    ],
)
def test_a_sheets_name_gives_the_right_or_the_time(tmp_path, names, flags, expected):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        for sheet in map(book.add_worksheet, names):
            sheet.write_row(0, 0, ["Expiry", "Strike", "Bid", "Ask"])
            sheet.write_row(1, 0, ["2025-05-16", 500, 1, 2])
    events = read_paths([tmp_path / "book.xlsx"], **SPY, **flags).events
    assert [(event.time[11:16], event.right) for event in events] == expected


def sheets_named(folder, names, header, row):
    with xlsxwriter.Workbook(folder / "book.xlsx") as book:
        for place, sheet in enumerate(map(book.add_worksheet, names)):
            sheet.write_row(0, 0, ["Strike", "Type", "Bid", "Ask", *header])
            sheet.write_row(1, 0, [500 + 100 * place, "C", 1, 2, *row])
    return [folder / "book.xlsx"]


@pytest.mark.parametrize("names", [("Monday", "Tuesday"), ("Apr 14", "Apr 15"), ("May", "June"), ("5-16", "5-23")])
def test_sheets_named_with_part_of_a_date_are_not_merged_unnoticed(tmp_path, names):
    with pytest.raises(FileError, match=f"'{names[0]}' and '{names[1]}' seem to be of different expiries or days"):
        read_paths(sheets_named(tmp_path, names, [], []), expiry="2025-05-16", **SPY)
    assert "no whole date" in read_paths(sheets_named(tmp_path, names, ["Expiry"], ["2025-05-16"]), **SPY).report


@pytest.mark.parametrize("names", [("Sheet1", "Sheet2"), ("May calls", "May puts"), ("Market", "Monthly")])
def test_other_sheets_are_read_as_one_table(tmp_path, names):
    assert len(read_paths(sheets_named(tmp_path, names, [], []), expiry="2025-05-16", **SPY).events) == 2


@pytest.mark.parametrize("header", ["Date,QQQ,SPY", "Date,Close_QQQ,Close_SPY", "Index,SPY.Open,SPY.Close"])
def test_closes_with_tickers_in_their_headings(write, header):
    quotes = write("time,symbol,bid,ask\n2024-03-05 10:00,SPY240305C00500000,1,2\n")
    closes = write(header + "\n2024-03-05,436,507.18\n", "closes.csv")
    assert read_paths([quotes], closes, strict=True).events[-1].level == 507.18


def test_one_wrong_time_does_not_date_a_whole_reply():
    text = table("symbol,bid,ask,bid_time", "{osi},1,2,2025-05-06T18:30Z").replace("05-06", "05-08", 1)
    now = datetime(2025, 5, 6, 18, 30, tzinfo=UTC)
    (ticks,), _ = read_reply(text.encode(), now, ReadOptions(), ProductTable())
    assert set(ticks.ts.tolist()) == {to_ns(now)}


@pytest.mark.parametrize(
    ("header", "row"),
    [("date,symbol,bid,ask", "2025-05-06,{osi},1,2"), ("date,strike,bid,ask", "2025-05-06,{k},1,2")],
)
def test_a_dated_row_without_prices_is_no_heading(read, header, row):
    text = table(header, row).replace(",1,2", ",,", 2)
    events = read(text, root="SPY", expiry="2025-05-16", right="call", strict=True).events
    assert [event.expiry for event in events] == ["2025-05-16"] * 10
