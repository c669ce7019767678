import asyncio
from types import SimpleNamespace

from despd_stream.service.echoes import Echoes
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.topics import ensure_topics
from despd_stream.service.projector import project
from despd_stream.service.redis.connection import connect
from despd_stream.service.redis.settings import RedisSettings
from despd_stream.service.redis.writer import RedisWriter
from scripts.deployment import until
from tests.views.web.samples import density


async def test_a_redis_out_of_memory_is_a_problem_until_it_takes_results_again(deployment, own_redis):
    cluster, settings, reports = Cluster(deployment.kafka_settings), RedisSettings(url=own_redis.url), []
    await ensure_topics(cluster)
    health = SimpleNamespace(
        busy=lambda *_: None, fail=lambda *_: reports.append("fail"), clear=lambda _: reports.append("clear")
    )
    async with connect(settings, connections=2) as client:
        context = SimpleNamespace(
            settings=SimpleNamespace(kafka=cluster.settings),
            cluster=cluster,
            redis=RedisWriter(client, settings),
            health=health,
            echoes=Echoes(),
        )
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
