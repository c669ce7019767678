"""A synthetic stream, as records for the quotes topic, and what an undisturbed `despd replay` makes of it."""

import json
import os
import subprocess
from dataclasses import dataclass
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


def make_traffic(scenario, folder):
    batches = [list(batch) for step in simulate(scenario) for _, batch in groupby(events(step.ticks), key_of)]
    file, out = folder / "synthetic.jsonl", folder / "replayed.jsonl"
    file.write_text("".join(json.dumps(event) + "\n" for batch in batches for event in batch))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DESPD_")}
    subprocess.run([*DESPD, "replay", file, "--out", out, "--config", RULES], check=True, env=environment)
    return Traffic(file, batches, [json.loads(line) for line in out.read_text().splitlines()])
