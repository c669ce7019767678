import gzip
import io
import random
import zipfile

import polars as pl
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.errors import FileError
from despd_stream.sources.files.formats import delimited
from tests.sources.files.samples import CLEAN, EXPECTED, HEADER, read_paths

GOOD = "2024-03-05 15:45:00,SPXW,2024-03-22,4100,C,1.5,2.5,5070.25"
BAD_ROWS = {
    "bid 'abc' is not a number": GOOD.replace("1.5", "abc"),
    "bid '1,5' is not a number": GOOD.replace("1.5", '"1,5"'),
    "ask '-2.5' is negative": GOOD.replace("2.5,", "-2.5,"),
    "ask 'inf' is not a number": GOOD.replace("2.5,", "inf,"),
    "ask '1e30' is too large": GOOD.replace("2.5,", "1e30,"),
    "strike is missing": GOOD.replace("4100", ""),
    "strike '0' is not a positive number": GOOD.replace("4100", "0"),
    "right 'X' is neither a call nor a put": GOOD.replace(",C,", ",X,"),
    "root 'SPXW?' is not a ticker": GOOD.replace("SPXW", "SPXW?"),
    "root 'SPXW.' is not a ticker": GOOD.replace("SPXW", "SPXW."),
    "expiry '2024-02-30' is not a date": GOOD.replace("03-22", "02-30"),
    "quote time 'soon' is not a date": GOOD.replace("2024-03-05 15:45:00", "soon"),
    "has 9 cells where the header has 8": GOOD.replace("4100", "4,100"),
    "has 7 cells where the header has 8": GOOD.replace("1.5,", ""),
    "has 5 cells where the header has 8": GOOD.replace(",C,", ',"C,'),
}


def with_third_line(row):
    lines = CLEAN.splitlines(keepends=True)
    return "".join([*lines[:2], row, "\n", *lines[2:]])


@pytest.mark.parametrize(("reason", "row"), BAD_ROWS.items(), ids=BAD_ROWS)
def test_a_bad_row_is_reported_with_file_line_and_reason_and_the_rest_goes_on(read, reason, row):
    reading = read(with_third_line(row))
    assert (reading.events, reading.bad_rows) == (EXPECTED, 1)
    assert f"quotes.csv, line 3: {reason}" in reading.report


def test_strict_stops_at_the_first_bad_row(read):
    with pytest.raises(FileError, match="line 3: bid 'abc'"):
        read(with_third_line(GOOD.replace("1.5", "abc")) + "too,short\n", strict=True)


def test_a_row_with_empty_quote_cells_but_other_content_is_not_taken_for_blank(read):
    reading = read(CLEAN.replace("\n", ",x\n") + ",,,,,,,,total\n")
    assert (reading.events, reading.bad_rows) == (EXPECTED, 1)


def test_line_numbers_hold_across_titles_blank_lines_and_blocks(read, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 200)
    reading = read("Title\n\n" + HEADER + f"{GOOD}\n" * 30 + "\n" + f"{GOOD}\n" * 30 + GOOD.replace("4100", "x") + "\n")
    assert len(reading.events) == 60
    assert "line 65: strike 'x'" in reading.report


def test_a_flood_of_bad_rows_is_counted_in_full_and_listed_in_part(read):
    reading = read(CLEAN + (GOOD.replace("4100", "x") + "\n") * 1200)
    assert "1,200 bad rows" in reading.report
    assert reading.report.count("strike 'x'") == 50


@given(st.lists(st.sampled_from([GOOD, *BAD_ROWS.values()]), max_size=12))
def test_every_row_is_either_read_or_counted(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "mixed.csv"
    path.write_text(CLEAN + f"{GOOD}\n" * 12 + "".join(f"{row}\n" for row in rows))
    reading = read_paths([path])
    assert (len(reading.events), reading.bad_rows) == (15 + rows.count(GOOD), len(rows) - rows.count(GOOD))


def zipped(name, content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        writer.writestr(name, content)
    return archive.getvalue()


def parquet():
    file = io.BytesIO()
    pl.read_csv(CLEAN.encode()).write_parquet(file)
    return file.getvalue()


UNUSABLE = [
    ("is empty", b""),
    ("is empty", b"\xef\xbb\xbf \r\n"),
    ("has a header but no rows", HEADER),
    ("truncated in the middle of line 4", CLEAN[:-12]),
    ("truncated", gzip.compress(CLEAN.encode())[:-20]),
    ("truncated", zipped("quotes.csv", CLEAN)[:-30]),
    ("truncated", parquet()[:-30]),
    ("truncated", '{"type": "quote", "ts": "2024-03'),
    ("not a readable workbook", zipped("xl/workbook.xml", "")),
    ("binary", random.Random(1).randbytes(2000)),
    ("web page", "<!DOCTYPE html><title>403</title>"),
    ("PDF", "%PDF-1.7"),
    ("not a table of option quotes", "date,close\n2024-03-05,5070.25\n"),
    ("not a table of option quotes", "Dear colleague,\nhere are the quotes.\n"),
    ("no column for ask; pass --column ask=NAME", CLEAN.replace("ask", "other")),
    ("holds results", '{"v":1,"id":"a","as_of":"2024-03-05T20:45:00Z","type":"no_fit"}\n'),
    ("JSON without quotes", '{\n  "data": []\n}\n'),
    ("truncated or invalid JSON", '{\n  "data": [\n{"bid": 1,\n'),
    ("nested too deeply", '{"a":' * 5000 + "1" + "}" * 5000),
    ("truncated", zstandard.compress(CLEAN.encode())[:-5]),
    ("first line is longer than the limit", "x" * (1 << 21)),
    ("no row can be used; line 2: strike 'x'", HEADER + GOOD.replace("4100", "x")),
]


@pytest.mark.parametrize(("cause", "content"), UNUSABLE, ids=[cause for cause, _ in UNUSABLE])
def test_an_unusable_file_gets_one_line_that_names_it_and_the_cause(read, cause, content):
    with pytest.raises(FileError, match=f"quotes.csv: .*{cause}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_a_missing_file_and_an_empty_folder_are_named(tmp_path):
    with pytest.raises(FileError, match=r"absent\.csv: No such file"):
        read_paths([tmp_path / "absent.csv"])
    with pytest.raises(FileError, match="folder is empty"):
        read_paths([tmp_path])
