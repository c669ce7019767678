import json
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from despd_stream.messages.decoding import decode, read_carefully
from despd_stream.messages.encoding import encode
from despd_stream.messages.events import MAX_RECORD_BYTES
from despd_stream.messages.quick import read_quickly
from despd_stream.messages.ticks import Kind

MATURITY = ("SPXW", date(2025, 5, 12))
TS = 1_746_453_600 * 10**9
BEAT = {"type": "heartbeat", "ts": "2025-05-05T10:00:00-04:00", "root": "SPXW", "expiry": "2025-05-12"}
QUOTE = BEAT | {"type": "quote", "strike": 5000, "right": "P", "bid": 1.5, "ask": 2}
BY_SYMBOL = {"type": "quote", "ts": BEAT["ts"], "symbol": "SPXW  250512P05000000", "bid": 1.5, "ask": 2}
INDEX = BEAT | {"type": "underlying", "price": 5001.5}
SETTLEMENT = INDEX | {"type": "settlement"}
TICK = (TS, Kind.QUOTE, -5000, 1.5, 2, 0)


def read(document):
    return decode(json.dumps(document).encode())


@pytest.mark.parametrize(
    ("event", "tick"),
    [
        (QUOTE, TICK),
        (BY_SYMBOL, TICK),
        (QUOTE | {"symbol": "SPXW250512P05000000", "bid_size": 10}, TICK),
        (QUOTE | {"ts": "2025-05-05t14:00:00.000000499z", "root": "spxw"}, TICK),
        (QUOTE | {"right": "C", "bid": None, "underlying": 5001}, (TS, Kind.QUOTE, 5000, 0, 2, 5001)),
        (INDEX, (TS, Kind.UNDERLYING, 0, 0, 0, 5001.5)),
        (SETTLEMENT, (TS, Kind.SETTLEMENT, 0, 0, 0, 5001.5)),
        (BEAT | {"ts": "2025-05-05T14:00:00.25Z"}, (TS + 250_000_000, Kind.HEARTBEAT, 0, 0, 0, 0)),
    ],
)
def test_an_event_is_read_alone_in_a_batch_and_back_from_its_tick(event, tick):
    assert read(event) == decode(encode(MATURITY, tick)) == (MATURITY, [tick], [])
    assert read([event, event]) == (MATURITY, [tick, tick], [])


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (QUOTE | {"bid": float("nan")}, "bid: should be a finite number"),
        (QUOTE | {"ask": float("inf")}, "ask: should be a finite number"),
        (QUOTE | {"bid": -0.05}, "bid: should be greater than or equal to 0"),
        (QUOTE | {"bid": "1.5"}, "bid: should be a valid number"),
        (QUOTE | {"bid": True}, "bid: should be a valid number"),
        (QUOTE | {"strike": 0}, "strike: should be greater than 0"),
        (QUOTE | {"strike": None}, "a quote without a symbol needs strike"),
        (QUOTE | {"right": "put"}, "right: should be 'C' or 'P'"),
        (QUOTE | {"ts": "2025-05-05T10:00:00"}, "ts: should have timezone info"),
        (QUOTE | {"ts": "yesterday"}, "ts: should be an RFC 3339 time"),
        (QUOTE | {"ts": 1746453600}, "ts: should be a valid datetime"),
        (QUOTE | {"ts": "9999-12-31T23:59:59Z"}, "ts: should lie after 1970 and before 2199"),
        (QUOTE | {"expiry": "20250512"}, "expiry: should be a date such as"),
        (QUOTE | {"root": "SPXW:1"}, "root: String should match"),
        (QUOTE | {"root": "A" * 13}, "root: String should match"),
        (QUOTE | {"symbol": "SPXW250512C05000000"}, "right contradicts the symbol"),
        (BY_SYMBOL | {"symbol": "SPXW"}, "is not an OSI symbol"),
        (INDEX | {"price": 0}, "price: should be greater than 0"),
        (BEAT | {"type": "trade"}, "type: should be one of quote, underlying, settlement, heartbeat"),
        ([QUOTE], "an event should be a JSON object"),
        (7, "an event should be a JSON object"),
        (QUOTE | {"expiry": "2025-05-13"}, "an event of SPXW:2025-05-13 in a record of SPXW:2025-05-12"),
    ],
)
def test_a_bad_element_is_refused_with_its_reason_and_the_batch_goes_on(bad, reason):
    maturity, ticks, (refusal,) = read([QUOTE, bad, QUOTE])
    assert (maturity, ticks) == (MATURITY, [TICK, TICK])
    assert refusal.reason.startswith("element 1: ")
    assert reason in refusal.reason
    assert json.dumps(json.loads(refusal.payload)) == json.dumps(bad)


@pytest.mark.parametrize(
    ("record", "code", "reason"),
    [
        (b"", "invalid_json", "EOF"),
        (b'{"type": "quo', "invalid_json", "EOF"),
        (b"\xff\xfe", "invalid_json", "expected value"),
        (b"[" * 100_000, "invalid_json", "nested too deeply"),
        (b'{"type": "quote", "x":' + b"[" * 100_000 + b"]" * 100_000 + b"}", "invalid_json", "nested too deeply"),
        (b" " * MAX_RECORD_BYTES + b"[]", "too_large", "the limit is 1,048,576"),
        (b"[" + b"0," * 100_000 + b"0]", "too_large", "the limit is 20,000"),
        (json.dumps(QUOTE).replace("1.5", "1e999").encode(), "invalid_event", "finite"),
        (json.dumps(QUOTE).replace("1.5", "9" * 400).encode(), "invalid_event", "bid"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_record_is_refused_whole(record, code, reason):
    maturity, ticks, (refusal,) = decode(record)
    assert (maturity, ticks, refusal.code, refusal.payload) == (None, [], code, record)
    assert reason in refusal.reason


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
ANY_JSON = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner)
)
TIMES = st.builds(
    lambda moment, offset: moment.isoformat() + offset,
    st.datetimes(),
    st.sampled_from(["Z", "z", "+23:59", "-04:00", "+0530", "", "999Z", "+00:00:30"]),
)
NEAR_MISSES = {
    "type": st.sampled_from(["quote", "underlying", "settlement", "heartbeat"]),
    "ts": TIMES,
    "root": st.sampled_from(["spxw", "SPX", "SPXW\n", ""]),
    "expiry": st.dates().map(str),
    "symbol": st.sampled_from(["SPXW250512P05000000", "SPX250512C04000500", " " * 40 + "SPXW250512P05000000", ""]),
    "right": st.sampled_from("CPc"),
    **dict.fromkeys(["strike", "bid", "ask", "underlying", "price", "size"], st.floats(-1, 2e9) | st.integers(-1, 1)),
}


@st.composite
def nearly_events(draw):
    event = dict(draw(st.sampled_from([QUOTE, BY_SYMBOL, INDEX, SETTLEMENT, BEAT])))
    for name in draw(st.lists(st.sampled_from(list(NEAR_MISSES)), max_size=2)):
        event[name] = draw(NEAR_MISSES[name] | SCALARS)
        if draw(st.integers(0, 5)) == 5:
            del event[name]
    return event


@settings(max_examples=500)
@given(nearly_events() | st.lists(nearly_events(), max_size=3))
def test_what_the_quick_reader_accepts_the_models_read_alike(document):
    record = json.dumps(document).encode()
    assert decode(record) == read_carefully(record)


def test_the_quick_reader_takes_the_frequent_events():
    record = json.dumps([QUOTE, BY_SYMBOL, INDEX, BEAT]).encode()
    assert (*read_quickly(record), []) == read_carefully(record)


@settings(max_examples=200)
@given(st.lists(nearly_events() | ANY_JSON, max_size=4))
def test_every_element_is_either_a_tick_or_a_refusal(elements):
    _, ticks, refusals = read(elements)
    assert len(ticks) + len(refusals) == len(elements)


@settings(max_examples=300)
@given(st.integers(0, 140), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_record_gives_one_tick_or_one_refusal(position, removed, inserted):
    record = json.dumps(QUOTE).encode()
    _, ticks, refusals = decode(record[:position] + inserted + record[position + removed :])
    assert len(ticks) + len(refusals) == 1
