"""Record this release's checkpoint of a synthetic maturity: `python -m tests.released.record`."""

import asyncio
import json
import tempfile
from importlib.metadata import version
from pathlib import Path

from despd_stream.simulation.scenario import Scenario
from despd_stream.simulation.stream import simulate

from despd_stream.messages.encoding import events
from scripts.deployment import deploy
from scripts.servers import Kafka, Redis


async def record(kafka, redis, folder):
    *earlier, settlement = (events(step.ticks) for step in simulate(Scenario(maturities=1, strikes=30, steps=13)))
    earlier = earlier[:4]
    last = next(event for event in earlier[-1] if event.get("bid", 0) > 5)
    later = [last | {"ts": last["ts"].replace(":00-04:00", ":30-04:00"), "ask": last["ask"] + 0.1}, *settlement]
    async with deploy(kafka.address, redis.url, folder, partitions=1) as deployment:

        async def serve(values):
            await deployment.send([(None, json.dumps(value).encode()) for value in values])
            instance = deployment.serve(DESPD_KAFKA__CHECKPOINT_SECONDS="0.5")
            await deployment.checkpointed()
            await instance.stop()

        await serve(earlier)
        *_, checkpoint = (each for each in await deployment.records("checkpoints") if each.value)
        await serve(later)
        results = await deployment.messages()
        key = checkpoint.key.decode().replace(deployment.topic("quotes"), "{topic}").replace(deployment.name, "{group}")

    story = {
        "checkpoint_key": key,
        "offset": len(earlier),
        "later_events": later,
        "percentiles": [each for each in results if each["type"] == "density"][-1]["percentiles"],
        "final_pits": {each["id"]: each["z"] for each in results if each.get("final")},
    }
    return checkpoint.value, story


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        Kafka(Path(folder, "kafka")) as kafka,
        Redis(Path(folder, "redis")) as redis,
    ):
        checkpoint, story = asyncio.run(record(kafka, redis, Path(folder)))
    release = Path(__file__).with_name(version("despd-stream"))
    release.mkdir(exist_ok=True)
    (release / "checkpoint.json.gz").write_bytes(checkpoint)
    (release / "synthetic.json").write_text(json.dumps(story, indent=2) + "\n")


if __name__ == "__main__":
    main()
