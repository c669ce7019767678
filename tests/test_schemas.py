import json

import pytest
from jsonschema import Draft202012Validator

from despd_stream.messages.decoding import decode
from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from schemas.generate import FOLDER, schema_files

TIME = {"ts": "2025-05-02T09:30:00-04:00"}
QUOTE = {"type": "quote", **TIME, "bid": 1.5, "ask": 1.6}
CONTRACT = {"root": "SPXW", "expiry": "2025-05-30", "strike": 5000, "right": "C"}


def validator(name):
    schema = json.loads((FOLDER / name).read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_committed_schemas_are_what_the_models_generate():
    committed = {path: path.read_text() for path in FOLDER.glob("*.json")}
    assert committed == schema_files(), "run python -m schemas.generate"


@pytest.mark.parametrize(
    ("record", "is_valid"),
    [
        ({**QUOTE, **CONTRACT}, True),
        ([{**QUOTE, "symbol": "SPXW250530C05000000", "bid_size": 3}], True),
        ({**QUOTE, "root": "SPXW"}, False),
        ({**QUOTE, **CONTRACT, "bid": -1}, False),
        ({**QUOTE, **CONTRACT, "right": "call"}, False),
        ({**TIME, **CONTRACT, "bid": 1.5, "ask": 1.6}, False),
        ({"type": "settlement", **TIME, "root": "SPXW", "expiry": "2025-05-30"}, False),
    ],
)
def test_event_schema_and_the_decoder_agree(record, is_valid):
    *_, refusals = decode(json.dumps(record).encode())
    assert validator("events.schema.json").is_valid(record) == (not refusals) == is_valid


def test_simulated_events_of_every_type_fit_the_schema():
    stream = [event for step in simulate(Scenario(maturities=2, strikes=3, steps=1)) for event in events(step.ticks)]
    assert {event["type"] for event in stream} == {"quote", "underlying", "settlement", "heartbeat"}
    validator("events.schema.json").validate(stream)
