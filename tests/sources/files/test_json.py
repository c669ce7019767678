import io
import json

import pandas as pd
import pytest

from despd_stream.errors import FileError
from despd_stream.sources.files.formats import containers, json_tables, json_values
from tests.sources.files.samples import CLEAN, EXPECTED

FRAME = pd.read_csv(io.StringIO(CLEAN))
ROWS = FRAME.to_dict("records")
SYMBOLS = ["SPXW240322C04000000", "SPXW240322P04000000", "SPX240419P05100000"]
AROUND = {"time": "2024-03-05 15:45:00", "underlying": {"symbol": "SPX", "price": 5070.25, "bid": 5069, "ask": 5071}}


def only(row, *names):
    return {name: row[name] for name in (*names, "bid", "ask")}


SHAPES = {
    "lines": FRAME.to_json(orient="records", lines=True),
    "events in a wrapper": json.dumps(
        {"data": [{"type": "quote", "ts": row["time"]} | only(row, *list(row)[1:]) for row in ROWS]}
    ),
    "a list": FRAME.to_json(orient="records"),
    "an indented list": json.dumps(ROWS, indent=2),
    "a list with a row to a line": "[" + ",\n".join(map(json.dumps, ROWS)) + "]",
    **{orient: FRAME.to_json(orient=orient) for orient in ("columns", "index", "split", "table")},
    "a list for each column": json.dumps({"s": "ok"} | FRAME.to_dict("list")),
    "NaN for no bid": json.dumps(ROWS).replace('"bid": 0.0', '"bid": NaN'),
    "keyed by symbol": json.dumps(AROUND | {"quotes": dict(zip(SYMBOLS, map(only, ROWS), strict=True))}),
    "keyed by expiry and right": json.dumps(
        AROUND
        | {
            "2024-03-22": {"calls": [only(ROWS[0], "strike")], "puts": [only(ROWS[1], "strike")]},
            "2024-04-19": {"calls": [], "puts": [only(ROWS[2], "strike")]},
        }
    ),
    "contract and quote apart": json.dumps(
        AROUND | {"results": [{"details": {"ticker": a}, "quote": only(b)} for a, b in zip(SYMBOLS, ROWS, strict=True)]}
    ),
}


@pytest.mark.parametrize("text", SHAPES.values(), ids=SHAPES)
def test_any_shape_that_holds_quotes_is_read(read, text):
    assert read(text, strict=True).events == EXPECTED


def test_a_quote_without_a_bid_does_not_take_the_underlyings(read):
    chain = {"time": "2024-03-05 15:45", "bid": 5069, "options": [{"symbol": SYMBOLS[0], "bid": 1, "ask": 2}]}
    chain["options"].append({"symbol": SYMBOLS[1], "ask": 0.05})
    assert [event.bid for event in read(json.dumps(chain)).events] == [1, 0]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_long_file_of_lines_that_are_mostly_alike_loses_none(read, monkeypatch, size):
    monkeypatch.setattr(json_tables, "_CHUNK_ROWS", size)
    alike = [AROUND | {"quotes": [only(row) | {"option": name}]} for row, name in zip(ROWS, SYMBOLS, strict=True)]
    two_in_one = AROUND | {"quotes": alike[1]["quotes"] + alike[2]["quotes"]}
    lines = [*alike, alike[0], two_in_one, {"status": "idle"}, *alike]
    assert read("\n".join(map(json.dumps, lines)), strict=True).events == EXPECTED * 3


def test_a_damaged_line_is_a_bad_row_also_if_it_is_the_first(read):
    reading = read('{"time": oops\n' + SHAPES["lines"])
    assert (reading.events, reading.bad_rows) == (EXPECTED, 1)
    assert "line 1: is truncated or invalid JSON" in reading.report


EVENTS = [
    {"type": "quote", "ts": "2024-03-05T20:45:00Z", "symbol": symbol} | only(row, "underlying")
    for symbol, row in zip(SYMBOLS, ROWS, strict=True)
]


@pytest.mark.parametrize("indent", [None, 2])
def test_a_file_that_is_one_array_of_events_may_mix_maturities(read, indent):
    assert read(json.dumps(EVENTS, indent=indent), strict=True).events == EXPECTED


@pytest.mark.parametrize("text", [CLEAN, "".join(json.dumps(event) + "\n" for event in EVENTS)], ids=["csv", "events"])
def test_a_line_over_the_limit_is_one_bad_row(read, text):
    lines = text.splitlines(keepends=True)
    reading = read("".join([*lines[:2], "x" * (9 << 20), "\n", *lines[2:]]))
    assert (reading.events, reading.bad_rows) == (EXPECTED, 1)
    assert "line 3: is longer than the limit" in reading.report


def test_a_document_over_the_limit_is_refused_unparsed(read, monkeypatch):
    monkeypatch.setattr(containers, "LARGEST_DOCUMENT", 100)
    monkeypatch.delattr(json_values, "msgspec")
    with pytest.raises(FileError, match="over the limit"):
        read(SHAPES["an indented list"])
