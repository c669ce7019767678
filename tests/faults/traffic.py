"""A synthetic stream, as records for the quotes topic, and what an undisturbed `despd replay` makes of it."""

import json
import os
import subprocess
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path

from despd_stream.messages.encoding import events
from despd_stream.sources.synthetic.stream import simulate
from scripts.deployment import DESPD

RULES = Path(__file__).with_name("rules.toml")


@dataclass(frozen=True)
class Traffic:
    file: Path
    batches: list[list[dict]]
    """The events of one maturity at one time, in time order."""
    replayed: list[dict]


def key_of(message):
    return f"{message['root']}:{message['expiry']}"


def as_records(batches):
    return [(key_of(batch[0]), json.dumps(batch).encode()) for batch in batches]


def batches_of(scenario):
    """Steps are minutes apart, and so all keyframes. A few quotes after each make a snapshot that may be skipped."""
    for step in simulate(scenario):
        batches = [list(batch) for _, batch in groupby(events(step.ticks), key_of)]
        yield from batches
        for batch in batches:
            if quotes := [event for event in batch if event["type"] == "quote" and event["ask"]]:
                later = (datetime.fromisoformat(quotes[-1]["ts"]) + timedelta(seconds=1)).isoformat()
                yield [quote | {"ts": later, "ask": quote["ask"] + 0.05} for quote in quotes[::7]]


def make_traffic(scenario, folder):
    return replayed(list(batches_of(scenario)), folder)


def replayed(batches, folder, rules=RULES):
    file, out = folder / "synthetic.jsonl", folder / "replayed.jsonl"
    file.write_text("".join(json.dumps(event) + "\n" for batch in batches for event in batch))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DESPD_")}
    subprocess.run([*DESPD, "replay", file, "--out", out, "--config", rules], check=True, env=environment)
    return Traffic(file, batches, [json.loads(line) for line in out.read_text().splitlines()])
