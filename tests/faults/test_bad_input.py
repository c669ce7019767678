import json
import random

from aiokafka.partitioner import DefaultPartitioner

from scripts.deployment import until
from tests.faults.traffic import as_records, key_of


async def test_duplicate_late_and_shuffled_ticks_change_nothing(trial):
    await trial.start()
    batches, chance, disordered = trial.take(1), random.Random(0), []
    for index, batch in enumerate(batches):
        disordered.append(batch[:1] + chance.sample(batch[1:], len(batch) - 1))
        if chance.random() < 0.3:
            disordered += [batch, batches[chance.randint(max(index - 50, 0), index)]]
    await trial.deployment.send(as_records(disordered))
    await trial.finish()


async def test_a_tick_dated_years_ahead_is_refused_and_its_maturity_goes_on(trial):
    await trial.start()
    await trial.send(0.2)
    quote = trial.traffic.batches[1][-1]
    await trial.deployment.send(as_records([[quote | {"ts": "2031-05-02T10:00:00-04:00"}]]))
    await trial.finish()
    (letter,) = await trial.deployment.messages("dead_letters")
    assert letter["code"] == "wrong_date"
    assert "2031-05-02" in letter["payload"]


async def test_unreadable_records_are_dead_lettered_with_reasons_and_the_rest_is_processed(trial):
    instance = await trial.start()
    batches = trial.take(0.5)
    quote = batches[0][-1]
    bad_values = [
        b'{"type": "quote", ',
        b"\xff\xfe\x00",
        b"[" * 400_000,
        None,
        *(json.dumps(quote | {"bid": bid}).encode() for bid in (float("nan"), float("inf"), -1.0)),
        json.dumps(quote | {"root": "X" * 100}).encode(),
    ]
    # The whole first book shares its record with a bad element.
    first = [*batches[0][:5], quote | {"right": "X"}, *batches[0][5:]]
    await trial.deployment.send([*((key_of(quote), value) for value in bad_values), *as_records([first, *batches[1:]])])
    await trial.finish()

    letters = await trial.deployment.messages("dead_letters")
    assert [letter["offset"] for letter in letters] == list(range(len(bad_values) + 1))
    assert all(letter["reason"] for letter in letters)
    assert [letter["truncated"] for letter in letters[:3]] == [False, False, True]
    assert json.loads(letters[-1]["payload"]) == quote | {"right": "X"}
    assert await instance.metric("despd_rejects_total") == len(letters)


async def test_floods_of_bad_elements_share_dead_letters_and_the_good_ones_are_processed(trial):
    instance = await trial.start()
    first, *rest = trial.take(0.5)
    floods = [[0] * 20_000] * 5 + [[first[-1] | {"ts": "2025-05-02T09:31:00"}] * 2000]
    values = [*floods, [*[0] * 500, *first]]
    await trial.deployment.send(
        [*((key_of(first[0]), json.dumps(each).encode()) for each in values), *as_records(rest)]
    )
    await trial.finish()

    letters, returned = await trial.deployment.messages("dead_letters"), [[] for _ in values]
    for letter in letters:
        payload = json.loads(letter["payload"])
        returned[letter["offset"]] += payload if letter["count"] > 1 else [payload]
    assert returned == [*floods, [0] * 500]
    assert len(letters) < 15 * len(values)
    assert await instance.metric("despd_rejects_total") == sum(map(len, returned))


async def test_a_maturity_split_over_two_partitions_is_reported_and_fitted_once(trial):
    deployment = trial.deployment
    instances = [deployment.serve(), deployment.serve()]
    maturity = key_of(trial.traffic.batches[1][0])
    home = DefaultPartitioner()(maturity.encode(), [0, 1, 2, 3], [0, 1, 2, 3])
    own = [batch for batch in trial.traffic.batches if key_of(batch[0]) == maturity]
    # Neighbouring partitions go to different instances. One stray tick comes first, and must not take the maturity.
    await deployment.send(as_records([own[0][-1:]]), partition=home ^ 1)
    await deployment.checkpointed()
    await trial.send(0.2)
    await deployment.checkpointed()
    await deployment.send(as_records(own[:3]), partition=home ^ 1)

    async def reported():
        return sum([await instance.metric("despd_split_maturities") for instance in instances]) == 1

    await until(reported, "the split to be reported")
    await trial.finish()

    letters = await deployment.messages("dead_letters")
    assert {(letter["code"], letter["partition"]) for letter in letters} == {("wrong_partition", home ^ 1)}
    assert [json.loads(letter["payload"]) for letter in letters if letter["payload"]] == own[:3]
    density = json.loads(await deployment.redis.hget(deployment.key(f"maturity:{maturity}"), "density"))
    assert density["status"] == "degraded"
    assert f"partitions [{home ^ 1}]" in density["warnings"][-1]


async def test_a_backlog_shows_as_skipped_snapshots_and_costs_no_alert(trial):
    await trial.send(1)
    instance = await trial.start()
    await trial.finish()
    assert await instance.metric("despd_skipped_snapshots_total") > 0
