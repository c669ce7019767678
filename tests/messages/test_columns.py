import json
import math
import struct
from datetime import date
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from despd_stream.messages.columns import encode_columns
from despd_stream.messages.decoding import decode
from despd_stream.messages.encoding import encode, events
from despd_stream.messages.ticks import Kind, Ticks

MATURITY = "BTC.DERIBIT", date(2025, 5, 9)
NOW = 1_746_192_660_000_000_000
GOOD = NOW, 5600.0, 41.2, 41.8, 0.0, b"P"


def record(rows, root=b"SPXW", expiry=20250509, version=1):
    """Written from the manual, as another producer would."""
    ts, strike, bid, ask, level, letters = zip(*rows, strict=True)
    header = struct.pack("<3sB12sII", b"\xffDQ", version, root, expiry, len(rows))
    return header + struct.pack(f"<{len(rows)}q{4 * len(rows)}d", *ts, *strike, *bid, *ask, *level) + b"".join(letters)


def test_a_record_written_from_the_manual_gives_its_ticks():
    rows = [GOOD, (NOW + 1999, 5600.0, 0.0, 0.05, 5604.2, b"C"), (NOW, math.nan, -1.0, 0.0, 5605.0, b"U")]
    assert decode(record(rows, root=b"spxw")) == (
        ("SPXW", date(2025, 5, 9)),
        [(NOW, 0, -5600.0, 41.2, 41.8, 0.0), (NOW + 1000, 0, 5600.0, 0.0, 0.05, 5604.2), (NOW, 1, 0, 0, 0, 5605.0)],
        [],
    )


def test_columns_and_json_give_the_same_ticks():
    random, size = np.random.default_rng(0), 200
    kind = random.choice(list(Kind), size).astype(np.uint8)
    level = np.where((kind == Kind.QUOTE) & (random.random(size) < 0.5), np.nan, random.uniform(1, 9, size))
    prices = random.uniform(0, 99, (3, size))
    ts = NOW + np.sort(random.integers(0, 10**12, size))
    ticks = Ticks((MATURITY,), np.zeros(size, np.int32), ts, kind, prices[0], prices[0] > 50, *prices[1:], level)
    from_json = decode(msgspec.json.encode(events(ticks)))
    assert len(from_json[1]) == size
    assert decode(encode_columns(MATURITY, ticks)) == from_json


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (record([GOOD])[:10], "within its header"),
        (record([GOOD, GOOD])[:-41], "2 events take 106"),
        (record([GOOD]) + b"\0", "66 bytes"),
        (record([GOOD], version=2), "version 2"),
        (record([GOOD], expiry=20250231), "20250231 is not a date"),
        (record([GOOD], root=b"SP\0XW"), "root"),
        (record([GOOD], root=b"\xfe"), "root"),
        (record([GOOD])[:20] + bytes(4), "0 events"),
        (record([GOOD] * 20_001), "20,001 events"),
    ],
    ids=range(9),
)
def test_a_malformed_record_is_refused_whole(value, reason):
    maturity, ticks, (refusal,) = decode(value)
    assert (maturity, ticks, refusal.code, refusal.payload) == (None, [], "invalid_columns", value)
    assert reason in refusal.reason


@pytest.mark.parametrize(
    ("place", "value", "field"),
    [(0, NOW // 10**6, "ts"), (1, 0.0, "strike"), (2, math.nan, "bid"), (3, -1.0, "ask"), (4, math.inf, "level"),
     (5, b"c", "type"), (5, b"S", "level")],
)  # fmt: skip
def test_only_the_bad_event_is_refused(place, value, field):
    _, ticks, (refusal,) = decode(record([GOOD, (*GOOD[:place], value, *GOOD[place + 1 :]), GOOD]))
    assert len(ticks) == 2
    assert refusal.reason.startswith("element 1: ")
    assert field in refusal.reason
    assert json.loads(refusal.payload)["root"] == "SPXW"


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(3, 146), st.binary(max_size=8), st.integers(0, 8)), min_size=1, max_size=4))
def test_any_damage_is_refused_or_gives_ticks_that_json_would_accept(edits):
    value = record([GOOD, (NOW, 0.0, 0.0, 0.0, 5605.0, b"U"), (NOW, 0.0, 0.0, 0.0, 0.0, b"H")])
    for place, new, removed in edits:
        value = value[:place] + new + value[place + (len(new) if removed else 1) :]
    maturity, ticks, refusals = decode(value)
    assert ticks or refusals
    for tick in ticks:
        assert decode(encode(maturity, tick)) == (maturity, [tick], [])


def test_the_example_in_the_manual_is_a_call_and_a_put():
    page, names = (Path(__file__).parents[2] / "docs" / "columns.md").read_text(), {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert [tick[2:] for tick in decode(names["record"])[1]] == [
        (5600, 48.9, 49.5, 5604.2),
        (-5600, 41.2, 41.8, 5604.2),
    ]
