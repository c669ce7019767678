"""The fast ways of reading give what the plain ways give."""

import json

import pytest

from despd_stream.errors import FileError
from despd_stream.sources.files import reader
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes
from tests.sources.files.samples import CLEAN

QUOTE = {"type": "quote", "ts": "2024-03-05T10:00:00-05:00", "root": "spxw", "expiry": "2024-03-22"}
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
        {"type": "underlying"},
        {"type": "settlement", "price": 0},
        {"type": "heartbeat", "price": 3, "underlying": 4},
    ],
    ids=str,
)
def test_events_read_in_bulk_follow_the_rules_of_the_service(read, change):
    event = {name: value for name, value in (QUOTE | change).items() if value is not ...}
    # The last event of a contract is the one that the service's decoder checks.
    valid = QUOTE | {"type": event["type"], "price": 1}
    text = "".join(json.dumps(each) + "\n" for each in (QUOTE, event, valid))
    # A blank line makes its block go one line at a time.
    assert read(text, "events.jsonl") == read(text + "\n", "events.jsonl")
