"""Publish your own feed to Kafka: python examples/publish_feed.py HOST:PORT [TOPIC]

Replace `my_feed` with your source of quotes.
"""

import asyncio
import json
import sys
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import AIOKafkaProducer

Event = dict[str, Any]

# Synthetic prices. Strike: call bid, call ask, put bid, put ask.
CHAIN = {
    420: (80.57, 81.24, 0.10, 0.13),
    440: (60.95, 61.46, 0.34, 0.37),
    460: (41.63, 41.98, 0.88, 0.90),
    470: (32.21, 32.49, 1.39, 1.42),
    480: (23.15, 23.35, 2.26, 2.29),
    490: (14.76, 14.90, 3.80, 3.85),
    500: (7.74, 7.82, 6.71, 6.78),
    510: (3.07, 3.11, 11.97, 12.08),
    520: (0.90, 0.93, 19.73, 19.91),
    530: (0.23, 0.25, 28.98, 29.23),
    540: (0.06, 0.08, 38.75, 39.08),
    560: (0.00, 0.02, 58.55, 59.04),
}


async def my_feed() -> AsyncIterator[list[Event]]:
    """Yields events in time order, each list for one maturity. After the first, changed quotes are enough."""
    maturity = {"root": "XSP", "expiry": "2025-05-30"}
    quote = {"type": "quote", "ts": "2025-05-02T09:30:00-04:00", "underlying": 500.0, **maturity}
    yield [
        {**quote, "strike": strike, "right": right, "bid": bid, "ask": ask}
        for strike, prices in CHAIN.items()
        for right, (bid, ask) in (("C", prices[:2]), ("P", prices[2:]))
    ]
    # A heartbeat says that nothing earlier is still to come, which closes the snapshot.
    yield [{"type": "heartbeat", "ts": "2025-05-02T09:30:01-04:00", **maturity}]


async def publish(servers: str, topic: str = "despd.quotes") -> None:
    # Without idempotence, a retry can repeat or reorder records, and only one broker need have them.
    async with AIOKafkaProducer(bootstrap_servers=servers, enable_idempotence=True) as producer:
        async for events in my_feed():
            # The key keeps a maturity on one partition. With librdkafka, also set partitioner=murmur2_random.
            key = f"{events[0]['root']}:{events[0]['expiry']}"
            await producer.send_and_wait(topic, json.dumps(events, allow_nan=False).encode(), key=key.encode())
            print(f"{key}: sent {len(events)}")


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    asyncio.run(publish(*sys.argv[1:]))
