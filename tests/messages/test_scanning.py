import json
from datetime import datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from despd_stream.messages.decoding import read_carefully
from despd_stream.messages.events import MAX_EVENTS_PER_RECORD
from despd_stream.messages.scanning import scan
from tests.messages.test_decoding import BEAT, BY_SYMBOL, INDEX, QUOTE, SETTLEMENT, nearly_events

BATCH = [QUOTE, INDEX, BEAT, QUOTE | {"right": "C", "bid": None, "underlying": 5001.25}]


def is_accepted(record):
    """Whatever is accepted must be what the models read."""
    if scanned := scan(record):
        assert (scanned[0], scanned[1].tolist(), []) == read_carefully(record)
    return scanned is not None


def among_others(event, **form):
    return json.dumps([*BATCH, event, QUOTE], **form).encode()


@pytest.mark.parametrize("form", [{}, {"separators": (",", ":")}, {"indent": "\t", "sort_keys": True}])
def test_plain_batches_are_accepted_with_any_spacing_order_and_extra_fields(form):
    extras = {"bid_size": 10, "delta": -0.25, "venue": "C, {x}", "firm": True, "note": None, "": 0}
    assert is_accepted(among_others(QUOTE | extras, **form) + b"\n")


@pytest.mark.parametrize(
    "event",
    [
        BY_SYMBOL,
        SETTLEMENT,
        {},
        QUOTE | {"symbol": "SPXW250512C05000000"},
        QUOTE | {"root": "SPX"},
        QUOTE | {"bid": 0.1 + 0.2},
        QUOTE | {"ask": 1_000_000_001},
        QUOTE | {"strike": None},
        QUOTE | {"sizes": [1, 2]},
        QUOTE | {"venue": "é"},
        INDEX | {"price": 0},
        *(BEAT | {"ts": f"{day}T10:00:00Z"} for day in ("2025-02-29", "2100-02-29", "2025-13-01", "2025-04-31")),
        *(BEAT | {"ts": f"2025-05-05T{clock}"} for clock in ("24:00:00Z", "10:00:60Z", "10:00:00.Z", "10:00:00+24:00")),
    ],
)
def test_anything_else_is_left_to_the_models(event):
    assert scan(among_others(event)) is None


def test_a_repeated_field_and_too_many_events_are_left_to_the_models():
    assert scan(among_others(QUOTE).replace(b'"bid": 1.5', b'"bid": 1.5, "bid": 1')) is None
    assert scan(json.dumps([BEAT] * (MAX_EVENTS_PER_RECORD + 1)).encode()) is None


@settings(max_examples=500)
@given(
    st.datetimes(datetime(1972, 1, 1), datetime(2197, 12, 31)),
    st.integers(-1439, 1439),
    st.text("0459", max_size=9),
    st.integers(0, 10**9 - 1),
    st.integers(0, 9),
)
def test_every_time_and_price_comes_out_to_the_last_bit(moment, minutes, fraction, digits, decimals):
    stamp = moment.replace(microsecond=0, tzinfo=timezone(timedelta(minutes=minutes))).isoformat()
    stamp = stamp[:19] + (fraction and f".{fraction}") + stamp[19:]
    record = among_others(QUOTE | {"ts": stamp, "ask": "price"})
    assert is_accepted(record.replace(b'"ask": "price"', f'"ask": {digits / 10**decimals:.{decimals}f}'.encode()))


@settings(max_examples=500)
@given(nearly_events())
def test_events_that_are_nearly_right_are_read_as_the_models_do_or_not_at_all(event):
    is_accepted(among_others(event))


def test_no_damage_to_one_byte_and_no_cut_is_misread():
    record = among_others(QUOTE | {"size": -1.5, "firm": False})
    replacements = [b"", *(bytes([byte]) for byte in b'\0\x1f\xff "\\,:[]{}-./09aeZ')]
    accepted = sum(
        is_accepted(record[:place] + replacement + record[place + removed :])
        for place in range(len(record) + 1)
        for replacement in replacements
        for removed in (0, 1)
    )
    assert len(record) < accepted < len(record) * len(replacements)
    assert not any(scan(record[:length]) for length in range(len(record)))
