import asyncio
from types import SimpleNamespace

from despd_stream.config.redis import RedisSettings
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.producer import open_producer
from despd_stream.service.kafka.topics import ensure_topics
from despd_stream.service.ledger import Ledger, ResultCache
from despd_stream.service.projector import caught_up, project
from despd_stream.store.memory import MemoryStore
from despd_stream.store.redis.connection import connect
from despd_stream.store.redis.reader import RedisStore
from despd_stream.store.redis.writer import RedisWriter
from scripts.deployment import until
from tests.views.web.samples import FAR, NEAR, density, settled


def context_of(cluster, client, settings, reports):
    health = SimpleNamespace(
        busy=lambda *_: None, fail=lambda *_: reports.append("fail"), clear=lambda _: reports.append("clear")
    )
    return SimpleNamespace(
        settings=SimpleNamespace(kafka=cluster.settings),
        cluster=cluster,
        redis=RedisWriter(client, settings),
        health=health,
        result_cache=ResultCache(),
    )


async def test_a_redis_out_of_memory_is_a_problem_until_it_takes_results_again(deployment, own_redis):
    cluster, settings, reports = Cluster(deployment.kafka_settings), RedisSettings(url=own_redis.url), []
    await ensure_topics(cluster)
    async with connect(settings, connections=2) as client:
        context = context_of(cluster, client, settings, reports)
        projecting = asyncio.create_task(project(context, [0]))
        await until(lambda: "clear" in reports, "the view to be ready")
        await client.config_set("maxmemory", 1)
        await deployment.send([("key", density().model_dump_json().encode())], "results", partition=0)
        await until(lambda: reports.count("fail") >= 3, "several attempts")
        assert "clear" not in reports[reports.index("fail") :]

        await client.config_set("maxmemory", 0)
        await until(lambda: reports[-1] == "clear", "the view to be ready again")
        assert await context.redis.places([0]) == {0: 1}
        projecting.cancel()
        await asyncio.wait([projecting])


async def test_earlier_densities_come_back_from_the_ledger_alone_also_of_a_settled_maturity(deployment, own_redis):
    cluster, settings = Cluster(deployment.kafka_settings), RedisSettings(url=own_redis.url)
    await ensure_topics(cluster)
    day = [density(seconds, forward=5000.0 + seconds) for seconds in range(0, 7200, 45)]
    async with open_producer(cluster) as producer:
        ledger = Ledger(cluster, producer)
        for result in [*day, density(0, FAR), settled(60, FAR)]:
            await ledger.record(result, result.model_dump_json().encode())
        await ledger.flush([f"SPXW:{NEAR}"])
        await producer.acknowledged()
    expected = MemoryStore()
    expected.add(day)

    async with connect(settings, connections=2) as client:
        context, view = context_of(cluster, client, settings, []), RedisStore(client, settings)
        projecting = asyncio.create_task(project(context, [0]))
        await caught_up(context, [0])
        projecting.cancel()
        await asyncio.wait([projecting])

        times = await view.kept_times("SPXW", NEAR)
        assert times == await expected.kept_times("SPXW", NEAR)
        assert await view.kept_density("SPXW", NEAR, day[25].as_of) == day[20]
        assert {point.as_of for point in await view.history("SPXW", NEAR)} >= {*times, day[-1].as_of}
        updates = [update.result for update in await view.updates("0-0")]
        assert updates == [density(0, FAR), settled(60, FAR), day[-1]]
        assert await client.smembers(f"{{{settings.prefix}}}:maturities") == {f"SPXW:{NEAR}".encode()}
        assert await view.kept_density("SPXW", FAR, day[0].as_of) == density(0, FAR)
