"""Synthetic ticks in each of Databento's encodings."""

from datetime import date

import databento_dbn as dbn
import pytest
import zstandard

from despd_stream.errors import FileError
from despd_stream.sources.files.formats import dbn as reader
from tests.sources.files.dbn_files import metadata, quote
from tests.sources.files.samples import Event, read_paths

CALL, PUT = "SPXW  240322C05100000", "SPX   240419P05000000"
FIRST, SECOND = date(2024, 3, 5), date(2024, 3, 6)
TS, DAY = 1_709_665_800_000_250_999, 86_400 * 10**9
# The two ids change places overnight.
MAPPINGS = [(CALL, FIRST, 7), (PUT, FIRST, 8), (CALL, SECOND, 8), (PUT, SECOND, 7)]
TICKS = [(7, TS, 40.1, 40.9), (7, TS, 40.2, 40.9), (8, TS, 0, 0.05), (7, TS + DAY, 1.5, 0)]
EXPECTED = [
    Event("2024-03-05 14:10:00.000250", "SPXW", "2024-03-22", 5100, "C", 40.1, 40.9, None),
    Event("2024-03-05 14:10:00.000250", "SPXW", "2024-03-22", 5100, "C", 40.2, 40.9, None),
    Event("2024-03-05 14:10:00.000250", "SPX", "2024-04-19", 5000, "P", 0, 0.05, None),
    Event("2024-03-06 14:10:00.000250", "SPX", "2024-04-19", 5000, "P", 1.5, 0, None),
]


def encoded(schema=dbn.Schema.CBBO_1M, **more):
    return metadata(MAPPINGS, schema, **more) + b"".join(quote(*tick, schema) for tick in TICKS)


@pytest.mark.parametrize("schema", [dbn.Schema.CBBO_1M, dbn.Schema.CMBP_1])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_ids_are_mapped_by_day(read, schema, version):
    assert read(zstandard.compress(encoded(schema, version=version))).events == EXPECTED


@pytest.mark.parametrize("encoding", [dbn.Encoding.CSV, dbn.Encoding.JSON])
@pytest.mark.parametrize("pretty", [False, True])
def test_its_csv_and_json_give_the_same_quotes_with_raw_or_decimal_prices(read, tmp_path, encoding, pretty):
    with (tmp_path / "text").open("wb") as file:
        transcoder = dbn.Transcoder(file, encoding, dbn.Compression.NONE, pretty, pretty, map_symbols=True)
        transcoder.write(encoded())
        transcoder.flush()
    reading = read((tmp_path / "text").read_bytes(), strict=True)
    assert reading.events == EXPECTED
    assert "read as Databento" in reading.report


@pytest.mark.parametrize("block", [80, 1 << 20])
def test_a_recording_names_its_ids_as_it_goes(read, monkeypatch, block):
    def mapping(symbol, number):
        stypes = dbn.SType.PARENT, "SPXW.OPT", dbn.SType.RAW_SYMBOL
        return bytes(dbn.SymbolMappingMsg(30, number, 0, *stypes, symbol, 0, 0))

    monkeypatch.setattr(reader, "_BLOCK_BYTES", block)
    first, second, third, fourth = (quote(*tick) for tick in TICKS)
    heartbeat = bytes(dbn.SystemMsg(0, "Heartbeat"))
    parts = [mapping(CALL, 7), first, heartbeat, second, third, mapping(PUT, 8), third, mapping(PUT, 7), fourth]
    reading = read(metadata([]) + b"".join(parts))
    assert reading.events == EXPECTED
    assert "map to no option symbol (1)" in reading.report


def test_ids_that_differ_only_in_their_high_bits_stay_apart(read):
    high = 7 + (1 << 30)
    ticks = [quote(number, TS, 1, 2) for number in (high, 7, 7 + (1 << 31))]
    events = read(metadata([(CALL, FIRST, 7), (PUT, FIRST, high)]) + b"".join(ticks)).events
    assert [event.right for event in events] == ["P", "C"]


def test_a_downloaded_folder_is_read_with_the_files_that_come_with_it(write, tmp_path):
    write(zstandard.compress(encoded()), "opra.cbbo-1m.dbn.zst")
    write(metadata(MAPPINGS, dbn.Schema.DEFINITION), "opra.definition.dbn")
    write('{\n"job_id": "a", "files": [{"size": 1}]\n}', "manifest.json")
    write('{"result": {', "symbology.json")
    reading = read_paths([tmp_path])
    assert (reading.events, reading.report.count("passed over")) == (EXPECTED, 2)


UNUSABLE = {
    "ends in its metadata": encoded()[:50],
    "ends in the middle of a record": encoded()[:-9],
    "impossible length": encoded() + bytes(80),
    "maps none of its instrument ids": metadata([]) + quote(*TICKS[0]),
    r"holds no quotes \(its schema is trades": metadata(MAPPINGS, dbn.Schema.TRADES),
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_an_unusable_file_names_the_cause(read, cause):
    with pytest.raises(FileError, match=cause):
        read(UNUSABLE[cause])
