import json
import time
from datetime import date, datetime

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from despd_stream import DespdError, read_results
from despd_stream.service.exporter import collect
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.kafka.topics import ensure_topics
from despd_stream.views.tables.period import Period
from despd_stream.views.tables.spool import Spool
from tests.tracking.builders import DAY, EXPIRY, MINUTE, START, Market, density_result

NEAR, FAR = ([density_result(expiry, START + n * MINUTE) for n in range(5)] for expiry in (EXPIRY, date(2025, 4, 4)))


async def publish(deployment, results, partition=0):
    await ensure_topics(Cluster(deployment.kafka_settings))
    records = [(None, each if isinstance(each, bytes) else each.model_dump_json().encode()) for each in results]
    await deployment.send(records, "results", partition)


async def export(deployment, start=None, end=None):
    spool = Spool(Period.parse(start, end), None)
    notes = await collect(Cluster(deployment.kafka_settings), spool, lambda _: None)
    return [result for batch in spool.batches() for result in batch], notes


async def test_a_range_comes_in_order_of_time_with_the_last_copy_of_each_result(deployment, tmp_path):
    refitted, alerts = NEAR[2].model_copy(update={"sd": 1.0}), Market().moves(5000, 4800).of_type("alert")
    await publish(deployment, [*alerts, *NEAR, b"not a result", refitted])
    await publish(deployment, FAR, partition=2)

    out = tmp_path / "densities.parquet"
    table = await deployment.run("export", "--from", "2025-03-03T10:01", "--to", "2025-03-03T15:03Z", "--out", out)
    lines = await deployment.run("export", "--to", "2025-03-03", "--type", "alert")

    assert "Wrote 6 density results" in table.stderr
    assert "not known results" in table.stderr
    expected = [NEAR[1], FAR[1], refitted, FAR[2], NEAR[3], FAR[3]]
    assert read_results(out).select("id", "sd").rows() == [(each.id, each.sd) for each in expected]
    assert json.loads(lines.stdout) == alerts[0].model_dump(mode="json")


async def test_a_missing_topic_is_named_and_deleted_results_are_noted(deployment):
    await deployment.create_quotes_topic()
    with pytest.raises(DespdError, match="has no topic"):
        await export(deployment)
    await publish(deployment, NEAR)
    async with deployment.admin() as admin:
        await admin.delete_records({TopicPartition(deployment.topic("results"), 0): RecordsToDelete(2)})

    assert await export(deployment) == (
        NEAR[2:],
        ["Kafka's retention has deleted results from before 2025-03-03T10:02:00-0500, so they are missing here"],
    )
    assert await export(deployment, "2025-03-03 10:03") == (NEAR[3:], [])


async def test_results_dated_ahead_of_their_sending_are_found(deployment):
    ahead = density_result(date(2099, 1, 2), time.time_ns() + 30 * DAY)
    await publish(deployment, [ahead])

    assert await export(deployment, str(ahead.as_of.date())) == ([ahead], [])


def test_a_range_with_no_result_at_all_is_refused_and_one_with_no_alert_is_not():
    spool, quiet = (Spool(Period.parse(day, None), "alert") for day in ("2025-03-04", "2025-03-03"))
    for each in (spool, quiet):
        each.add([(density, b"") for density in NEAR])

    quiet.check_found("despd.results")
    assert len(quiet) == 0
    with pytest.raises(DespdError, match="no result in that time range; those read run from 2025-03-03T10:00:00-0500"):
        spool.check_found("despd.results")


@pytest.mark.parametrize("as_of", ["23:59-04:00", "00:00+09:00", "00:00Z"])
def test_a_date_is_that_whole_day_at_each_venue(as_of):
    moment = datetime.fromisoformat(f"2025-05-02T{as_of}")

    assert [moment in Period.parse(f"2025-05-0{day}", f"2025-05-0{day}") for day in (1, 2, 3)] == [False, True, False]


@pytest.mark.parametrize(("ends", "reason"), [(("May", None), "such as"), (("2025-05-03", "2025-05-02"), "later than")])
def test_a_senseless_range_is_refused(ends, reason):
    with pytest.raises(DespdError, match=reason):
        Period.parse(*ends)
