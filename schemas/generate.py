"""Writes the JSON Schemas beside this file from the message models: `python -m schemas.generate`."""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from despd_stream.messages.events import EVENT, MAX_EVENTS_PER_RECORD
from despd_stream.messages.results import RESULT

FOLDER = Path(__file__).parent


class _WireSchema(GenerateJsonSchema):
    def field_is_required(self, field: Any, total: bool) -> bool:
        # The models give `type` and `v` their only value as a default, but a message must state them.
        schema = field["schema"]
        is_tag = schema["type"] == "default" and len(schema["schema"].get("expected", ())) == 1
        return is_tag or super().field_is_required(field, total)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _record_schema() -> dict[str, Any]:
    event = EVENT.json_schema(schema_generator=_WireSchema)
    definitions = event.pop("$defs")
    definitions["Quote"]["anyOf"] = [{"required": ["symbol"]}, {"required": ["root", "expiry", "strike", "right"]}]
    one = {"$ref": "#/$defs/Event"}
    return {
        "title": "A record of the quotes topic: one event, or an array of events of one maturity",
        "oneOf": [one, {"type": "array", "items": one, "maxItems": MAX_EVENTS_PER_RECORD}],
        "$defs": {"Event": {"oneOf": event["oneOf"]}, **definitions},
    }


def _result_schema() -> dict[str, Any]:
    result = RESULT.json_schema(schema_generator=_WireSchema, mode="serialization")
    return {"title": "A result", "oneOf": result["oneOf"], "$defs": result["$defs"]}


def schema_files() -> dict[Path, str]:
    schemas = {"events.schema.json": _record_schema(), "results.schema.json": _result_schema()}
    return {
        FOLDER / name: json.dumps({"$schema": _WireSchema.schema_dialect, **schema}, indent=2) + "\n"
        for name, schema in schemas.items()
    }


if __name__ == "__main__":
    for path, text in schema_files().items():
        path.write_text(text)
