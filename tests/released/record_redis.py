"""Prints every key that release 0.1.0 writes to Redis for some synthetic results, with the command that restores it.

Run it in a checkout of that release, with the URL of an empty Redis.
"""

import asyncio
import json
import sys

from despd_stream.adapters.kafka.published import Published
from despd_stream.adapters.redis.settings import RedisSettings
from despd_stream.adapters.redis.writer import RedisWriter
from redis.asyncio import Redis
from tests.adapters.web.samples import FAR, FURTHER, anchor, breach, density, no_fit, pit, settled, vix


async def commands(client, key):
    match await client.type(key):
        case "hash":
            return [["HSET", key, *pair] for pair in (await client.hgetall(key)).items()]
        case "set":
            return [["SADD", key, member] for member in sorted(await client.smembers(key))]
        case "zset":
            return [["ZADD", key, score, member] for member, score in await client.zrange(key, 0, -1, withscores=True)]
    entries = await client.xrange(key)
    return [["XADD", key, place, *(part for pair in fields.items() for part in pair)] for place, fields in entries]


async def main(url):
    results = [density(), anchor(), density(60), breach(60), no_fit(0, FAR), settled(0, FURTHER), pit(0.2), vix(15)]
    async with Redis.from_url(url, decode_responses=True) as client:
        published = [Published(result, result.model_dump_json().encode(), 5000) for result in results]
        await RedisWriter(client, RedisSettings(url=url)).apply(published, {}, {0: 8})
        for key in sorted(await client.keys()):
            print(*map(json.dumps, await commands(client, key)), sep="\n")


asyncio.run(main(sys.argv[1]))
