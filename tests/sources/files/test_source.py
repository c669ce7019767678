import bz2
import gzip
import io
import json
import lzma
import os
import threading
import zipfile
from pathlib import Path
from urllib.parse import quote

import numpy as np
import polars as pl
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.errors import FileError
from despd_stream.sources.files.records import RECORD
from despd_stream.sources.files.stream import ordering
from despd_stream.text import TOO_LONG, utf8_blocks
from tests.sources.files.samples import CLEAN, EXPECTED, HEADER, read_paths

TYPED = pl.read_csv(CLEAN.encode(), try_parse_dates=True)


def two_frames(content):
    skipped, checked = b"\x50\x2a\x4d\x18\2\0\0\0ab", zstandard.ZstdCompressor(write_checksum=True)
    return skipped + checked.compress(content[:99]) + zstandard.compress(content[99:])


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstandard.compress, two_frames])
def test_compression_is_told_by_content_not_by_name(read, compress):
    assert read(compress(CLEAN.encode("utf-16"))).events == EXPECTED


def test_parquet_is_read_with_its_types_and_zones(tmp_path):
    in_utc = pl.col("time").dt.replace_time_zone("America/New_York").dt.convert_time_zone("UTC")
    frame = TYPED.with_columns(in_utc, pl.col("ask").cast(pl.Float32), pl.col("root").cast(pl.Categorical), nested=[1])
    frame.write_parquet(tmp_path / "quotes [1].parquet")
    assert read_paths([tmp_path / "quotes [1].parquet"]).events == EXPECTED


def test_a_workbook_is_read_with_its_typed_cells(tmp_path):
    TYPED.write_excel(tmp_path / "quotes.xlsx", position="B3")
    assert read_paths([tmp_path / "quotes.xlsx"], strict=True).events == EXPECTED


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[CLEAN], daemon=True).start()
    assert read_paths([tmp_path / "pipe"]).events == EXPECTED


def test_a_dash_is_standard_input(monkeypatch):
    parquet = io.BytesIO()
    TYPED.write_parquet(parquet)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(parquet.getvalue()))))
    assert read_paths([Path("-")]).events == EXPECTED


@pytest.mark.parametrize("keys", [["root"], ["expiry", "right"], ["time", "root", "strike"]])
def test_folders_named_for_a_column_and_its_value_supply_it(tmp_path, keys):
    for values, part in TYPED.group_by(keys):
        folder = tmp_path.joinpath(*(f"{key}={quote(str(value))}" for key, value in zip(keys, values, strict=True)))
        folder.mkdir(parents=True)
        part.drop(keys).write_parquet(folder / "part-0.parquet")
    assert sorted(read_paths([tmp_path], strict=True).events) == sorted(EXPECTED)


def test_expiry_and_only_pick_maturities_or_say_which_there_are(read):
    assert read(CLEAN, expiry="2024-04-19").events == read(CLEAN, only=["spx"]).events == EXPECTED[2:]
    with pytest.raises(FileError, match="its expiries are 2024-03-22, 2024-04-19"):
        read(CLEAN, expiry="2024-05-17")
    with pytest.raises(FileError, match="the roots are SPX, SPXW"):
        read(CLEAN, only=["SPY"])


@given(st.text("a\r\n", max_size=40), st.integers(1, 6))
def test_lines_are_whole_wherever_blocks_end_and_long_ones_are_dropped(text, size):
    blocks = list(utf8_blocks(io.BytesIO(text.encode()), size, longest_line=6))
    expected = [TOO_LONG[:-1] if len(line) > 6 else line for line in text.encode().splitlines()]
    assert [line for block in blocks for line in block.splitlines()] == expected


def test_a_zip_gives_its_quotes_and_names_what_it_passes_over(tmp_path):
    with zipfile.ZipFile(tmp_path / "order.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("day/quotes.csv.gz", gzip.compress(CLEAN.encode()))
        archive.writestr("__MACOSX/day/._quotes.csv", b"\0\5")
        archive.writestr("README.txt", "Thank you for your order.")
    reading = read_paths([tmp_path / "order.zip"])
    assert reading.events == EXPECTED
    assert "order.zip/README.txt: passed over" in reading.report
    with pytest.raises(FileError, match="README"):
        read_paths([tmp_path / "order.zip"], strict=True)


def test_a_damaged_file_in_a_folder_stops_the_reading(write, tmp_path):
    write(CLEAN, "a.csv")
    write(gzip.compress(CLEAN.encode())[:-20], "b.csv.gz")
    with pytest.raises(FileError, match=r"b\.csv\.gz: the file is truncated"):
        read_paths([tmp_path])


def test_files_sorted_by_contract_are_merged_in_time_order_and_read_once(write, tmp_path):
    def by_contract(minutes):
        return HEADER + "".join(
            f"2024-03-05 10:0{minute},SPXW,2024-03-22,{strike},C,1,2,\n" for strike in (1, 2) for minute in minutes
        )

    first = write(by_contract([0, 2]), "a.csv")
    write(by_contract([1, 3]), "nested/b.csv")
    events = read_paths([tmp_path, first]).events
    assert [(int(event.time[15]), event.strike) for event in events] == [(m, k) for m in range(4) for k in (1, 2)]


@given(st.lists(st.lists(st.integers(0, 30), max_size=40), max_size=6))
def test_the_merge_is_a_stable_sort_that_never_splits_a_time(runs):
    with pytest.MonkeyPatch.context() as patch:
        for name, small in {"_MARK_EVERY": 3, "_MARKS_PER_BATCH": 2, "_BYTES_IN_MEMORY": 500}.items():
            patch.setattr(ordering, name, small)
        order = ordering.TimeOrder()
        for times in runs:
            records = np.zeros(len(times), RECORD)
            records["ts"], records["strike"] = times, order.size + np.arange(len(times))
            order.add(records)
        batches = [batch[["ts", "strike"]].tolist() for batch in order.batches()]
        order.close()
    added = [time for times in runs for time in times]
    assert [pair for batch in batches for pair in batch] == sorted(zip(added, range(len(added)), strict=True))
    assert sum(len({time for time, _ in batch}) for batch in batches) == len(set(added))


def test_events_of_every_kind_are_read_from_json_lines_and_bad_ones_reported(read):
    maturity = {"ts": "2024-03-05T20:45:00Z", "root": "SPXW", "expiry": "2024-03-22"}
    quote = {"type": "quote", "strike": 4000, "right": "P", "bid": None, "ask": 0.05, "underlying": 5070.25} | maturity
    lines = [
        {"type": "settlement", "price": 5234.5} | maturity | {"ts": "2024-03-22T16:00:00-04:00"},
        [quote, {"type": "underlying", "price": 5071} | maturity],
        quote | {"strike": -1},
        {"type": "heartbeat"} | maturity,
    ]
    reading = read(gzip.compress("\n".join(map(json.dumps, lines)).encode("utf-8-sig")), "events.jsonl.gz")
    assert reading.events[0] == EXPECTED[1]
    others = [(event.right, event.level) for event in reading.events[1:]]
    assert others == [("underlying", 5071), ("heartbeat", None), ("settlement", 5234.5)]
    assert "line 3: strike" in reading.report


def two_snapshots(time_column, second):
    rows = [("2024-03-05 10:00", 5000), ("2024-03-05 10:00", 5100), (second, 5000)]
    header = f"{time_column},expire_date,strike,c_bid,c_ask,p_bid,p_ask\n"
    return header + "".join(f"{time},2024-03-22,{strike},1,2,3,4\n" for time, strike in rows)


def withdrawn(reading):
    return [(event.time[11:16], event.strike, event.right) for event in reading.events if not event.ask]


def test_a_strike_absent_from_a_later_whole_chain_is_withdrawn(read):
    reading = read(two_snapshots("quote_readtime", "2024-03-05 11:00"))
    assert sorted(withdrawn(reading)) == [("11:00", 5100, "C"), ("11:00", 5100, "P")]


@pytest.mark.parametrize(("column", "second"), [("time", "2024-03-05 11:00"), ("quote_readtime", "2024-03-06 11:00")])
def test_nothing_is_withdrawn_in_a_table_of_updates_or_on_a_new_trade_date(read, column, second):
    reading = read(two_snapshots(column, second))
    assert (len(reading.events), withdrawn(reading)) == (6, [])
