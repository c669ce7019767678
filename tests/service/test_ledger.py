import asyncio
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.producer import open_producer
from despd_stream.service.kafka.topics import ensure_topics
from despd_stream.service.ledger import Ledger, ResultCache
from scripts.deployment import until
from tests.views.web.samples import FAR, FURTHER, NEAR, density, settled


def test_own_results_are_known_for_a_while_and_all_others_are_parsed():
    result_cache, results = ResultCache(), [density(second) for second in range(1000)]
    values = [result.model_dump_json().encode() for result in results]
    for result, value in zip(results, values, strict=True):
        result_cache.add(result, value)
    records = [
        SimpleNamespace(key=b"key", value=value, topic="results", partition=0, offset=0, timestamp=7)
        for value in (*values, None, b"{}")
    ]
    parsed = result_cache.parse(records)
    assert parsed == [(result, value, 7) for result, value in zip(results, values, strict=True)]
    assert parsed[-1][0] is results[-1]
    assert parsed[0][0] is not results[0]


async def test_a_maturity_leaves_the_ledger_once_another_has_closed_keep_days_after_it(deployment):
    cluster, old, recent = Cluster(deployment.kafka_settings), f"SPXW:{NEAR}", f"SPXW:{FAR}"
    await ensure_topics(cluster)
    lasting = [f"alert/alert:{old}:first:0", f"pit/pit:{old}:first:0/0", f"home/{old}/to/1", "home/widths"]
    others = [f"home/{old}/2", f"anchor/{old}/first", f"home/{recent}/3"]
    await deployment.send([(key, b"{}") for key in lasting + others], "ledger")

    async def keys():
        newest = {record.key.decode(): record.value for record in await deployment.records("ledger")}
        return {key for key, value in newest.items() if value}

    async def is_deleted():
        return not [key for key in await keys() - set(lasting) if str(NEAR) in key]

    async with open_producer(cluster) as producer:
        ledger = Ledger(cluster, producer)
        for result in (density(0), settled(60), density(0, FAR), settled(8 * 86_400, FAR)):
            await ledger.record(result, result.model_dump_json().encode())
        await producer.acknowledged()
        before = await keys()
        assert {f"density/{old}", f"density/{recent}"} <= before
        expiring = asyncio.create_task(ledger.expire_closed(timedelta(days=7)))
        await until(is_deleted, "the old maturity to be deleted")
        expiring.cancel()
        await asyncio.wait([expiring])
    assert await keys() == {key for key in before if str(FAR) in key} | set(lasting)


async def test_a_closing_dated_ahead_and_one_that_was_deleted_expire_no_other_records(deployment):
    cluster, now = Cluster(deployment.kafka_settings), datetime.now(UTC)
    await ensure_topics(cluster)

    def closing(expiry, days):
        result = settled(0, expiry).model_copy(update={"as_of": now + timedelta(days=days)})
        return f"closed/{result.id}/0", result.model_dump_json().encode()

    fed_again, old = closing(NEAR, -30), closing(NEAR - timedelta(days=1), -30)
    kept = [(f"anchor/SPXW:{NEAR}/first", b"{}"), closing(FAR, -1), closing(FURTHER, 3650)]
    await deployment.send([fed_again, (fed_again[0], None), *kept, old], "ledger")

    async def deletions():
        return [record.key.decode() for record in await deployment.records("ledger") if record.value is None][1:]

    async with open_producer(cluster) as producer:
        expiring = asyncio.create_task(Ledger(cluster, producer).expire_closed(timedelta(days=7)))
        await until(deletions, "the old closing to be deleted")
        expiring.cancel()
        await asyncio.wait([expiring])
        await producer.acknowledged()
    assert await deletions() == [old[0]]
