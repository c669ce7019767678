"""The fast ways of reading give what the plain ways give."""

import json
from datetime import UTC, datetime

import pytest

from despd_stream.errors import FileError
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.sources.files import reader
from despd_stream.sources.files.formats import events
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes, read_reply
from tests.sources.files.samples import CLEAN

QUOTE = {"type": "quote", "ts": "2024-03-05T10:00:00-05:00", "root": "SPXW", "expiry": "2024-03-22"}
QUOTE |= {"strike": 5000, "right": "P", "bid": 1, "ask": 2.5}


def everything(folder, jobs):
    with open_quotes([folder], ReadOptions(only=["SPXW", "ACME"]), jobs=jobs) as source:
        batches = [(batch.packed().tolist(), batch.maturity.tolist()) for batch in source.batches()]
        return source.maturities, batches, source.report.lines()


def test_several_processes_read_what_one_does(write, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BYTES_FOR_A_PROCESS", 1)
    write(CLEAN.replace("SPXW", "ACME").replace("03-22", "03-22T09:30-04:00"), "a.csv")
    write(CLEAN + "a bad row\n", "b.csv")
    write(CLEAN.replace("1080.5", "1080"), "c.csv")
    write("nothing here", "d.txt")
    write(json.dumps(QUOTE) + "\n", "e.jsonl")
    alone = everything(tmp_path, 1)
    monkeypatch.setattr(reader.DocumentReader, "read_documents", None)
    assert everything(tmp_path, 2) == alone
    assert len(alone[2]) > 5
    write("strike,right,bid,ask\n1,C,1,2\n", "f.csv")
    with pytest.raises(FileError, match=r"f\.csv: found no column for the expiry"):
        everything(tmp_path, 2)


@pytest.mark.parametrize(
    "change",
    [
        {"bid": None, "underlying": 5100},
        {"underlying": 5100.25, "right": "C"},
        {"underlying": 0},
        {"strike": 0},
        {"expiry": "2024-13-22"},
        {"root": "SPX"},
        {"root": "spxw"},
        {"ask": 2_000_000_000},
        {"bid": "1"},
        {"bid": -1},
        {"ask": ...},
        {"ask": True},
        {"ts": "2024-03-05T10:00:00"},
        {"ts": "1970-03-05T10:00:00Z"},
        {"ts": "2024-03-05T15:00:00.0000019Z"},
        {"right": "put"},
        {"symbol": "SPXW240322C05000000"},
        {"type": "underlying", "price": 5100},
    ],
    ids=str,
)
@pytest.mark.parametrize("separators", [(",", ":"), (", ", ": ")])
def test_events_read_in_columns_follow_the_rules_of_the_service(read, monkeypatch, change, separators):
    event = {name: value for name, value in (QUOTE | change).items() if value is not ...}
    lines = [json.dumps(each, separators=separators) + "\n" for each in (QUOTE, event, event, QUOTE | {"bid": 0})]
    one_by_one = read("".join(lines), "events.jsonl")
    monkeypatch.setattr(events, "_FEWEST_FOR_COLUMNS", 1)
    assert read("".join(lines), "events.jsonl") == one_by_one
    assert events._usual_quotes([lines[0].encode()]).height == 1


@pytest.mark.parametrize(("heading", "cell"), [("note", "x"), ("fetched_at", "2024-03-06T03:00:00Z")])
def test_a_reply_keeps_its_time_outside_regular_hours(heading, cell):
    fetched = datetime(2024, 3, 6, 3, tzinfo=UTC)
    text = f"symbol,bid,ask,lastTradeDate,{heading}\nSPXW240322C05000000,1,2,2024-03-06T03:00:05Z,{cell}\n"
    (ticks,), _ = read_reply(text.encode(), fetched, ReadOptions(), ProductTable())
    assert ticks.ts.tolist() == [to_ns(fetched)]
