"""Follow densities from Redis: python examples/follow_densities.py redis://HOST:PORT [PREFIX]

Prints each maturity's present density, and then every new one until Ctrl-C.
"""

import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from redis import Redis

from despd_stream import Density


def densities(url: str, prefix: str = "despd") -> Iterator[dict[str, Any]]:
    redis: Any = Redis.from_url(url, decode_responses=True, protocol=2)
    keys = "{" + prefix + "}"
    # Note the end of the stream first, so that nothing falls between the present densities and the new ones.
    newest = redis.xrevrange(f"{keys}:updates", count=1)
    cursor = newest[0][0] if newest else "0-0"
    for maturity in sorted(redis.smembers(f"{keys}:maturities")):
        if density := redis.hget(f"{keys}:maturity:{maturity}", "density"):
            yield json.loads(density)
    while True:
        for _, entries in redis.xread({f"{keys}:updates": cursor}, count=100, block=1000):
            cursor = entries[-1][0]
            yield from (json.loads(fields["data"]) for _, fields in entries if fields["type"] == "density")


def describe(message: dict[str, Any]) -> str:
    name = f"{message['as_of']} {message['root']} {message['expiry']}"
    if message["status"] != "ok":
        return f"{name} degraded: {'; '.join(message['warnings'])}"
    density = Density.from_message(message)
    fall = density.probability(below=0.95 * density.forward)
    return f"{name} median {density.quantile(0.5):.2f}, P(5% below the forward) {fall:.4f}"


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        for message in densities(*sys.argv[1:]):
            print(describe(message), flush=True)
