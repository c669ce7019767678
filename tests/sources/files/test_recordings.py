"""Recordings that a kill or a full disk has cut short."""

import gzip
import json
import zlib

import pytest
import zstandard

from despd_stream.errors import FileError
from tests.sources.files.samples import read_paths


def line(strike, wrap=lambda event: event):
    contract = {"root": "SPXW", "expiry": "2024-03-22", "strike": strike, "right": "C"}
    return json.dumps(wrap({"type": "quote", "ts": "2024-03-05T15:00:00Z", **contract, "bid": 1, "ask": 2})) + "\n"


def flushed(ending, lines):
    """Return the bytes that a recorder adds to its file for each line, if it flushes after each and never closes."""
    if ending == ".gz":
        packer, flush = zlib.compressobj(wbits=31), zlib.Z_SYNC_FLUSH
    elif ending == ".zst":
        packer, flush = zstandard.ZstdCompressor().compressobj(), zstandard.COMPRESSOBJ_FLUSH_BLOCK
    else:
        return [text.encode() for text in lines]
    return [packer.compress(text.encode()) + packer.flush(flush) for text in lines]


@pytest.mark.parametrize("wrap", [lambda event: event, lambda event: [event]], ids=["objects", "arrays"])
@pytest.mark.parametrize("ending", ["", ".gz", ".zst"])
@pytest.mark.parametrize("whole", [0, 1, 1500])
def test_every_line_before_the_cut_is_played_with_the_files_beside_it(write, ending, whole, wrap):
    pieces = flushed(ending, [line(strike, wrap) for strike in range(1, whole + 2)])
    cut = write(b"".join(pieces[:-1]) + pieces[-1][: len(pieces[-1]) // 3], f"cut.jsonl{ending}")
    reading = read_paths([cut, write(line(9000), "whole.jsonl")])
    assert [event.strike for event in reading.events] == [*range(1, whole + 1), 9000]
    assert reading.report.count("truncated") == 1
    with pytest.raises(FileError, match="truncated"):
        read_paths([cut], strict=True)


def test_an_empty_recording_is_passed_over_unless_it_is_the_only_file(write):
    empty = write(b"", "empty.jsonl.gz")
    assert len(read_paths([empty, write(line(1), "whole.jsonl")]).events) == 1
    with pytest.raises(FileError, match="is empty"):
        read_paths([empty])


def test_gzip_members_follow_each_other_and_a_wrong_checksum_is_no_cut(read):
    members = gzip.compress(line(1).encode()) + gzip.compress(line(2).encode())
    assert [event.strike for event in read(members + bytes(9), "ticks.jsonl.gz", strict=True).events] == [1, 2]
    with pytest.raises(FileError, match="damaged"):
        read(members[:-8] + bytes(4) + members[-4:], "ticks.jsonl.gz")
