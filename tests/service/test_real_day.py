import json

import pytest


async def test_the_real_day_through_kafka_leaves_the_replays_last_percentiles_in_redis(deployment, real_data, tmp_path):
    file, out = real_data / "spxw_2018-01-05_1min.csv.gz", tmp_path / "replayed.jsonl"
    instance = deployment.serve()
    assert (await deployment.run("feed", file)).returncode == 0
    assert (await deployment.run("replay", file, "--out", out)).returncode == 0
    await instance.ready()
    await deployment.settled()

    replayed = [json.loads(line) for line in out.read_text().splitlines()]
    last = {f"{each['root']}:{each['expiry']}": each for each in replayed if each["type"] == "density"}
    assert len(last) == 3
    assert await deployment.redis.smembers(deployment.key("maturities")) == last.keys()
    for maturity, density in last.items():
        stored = json.loads(await deployment.redis.hget(deployment.key(f"maturity:{maturity}"), "percentiles"))
        assert stored == pytest.approx(density["percentiles"], abs=0.01 * density["sd"])
    assert await instance.metric("despd_fit_seconds_count", start="warm") > 0


async def test_alerts_and_final_pits_of_the_2018_crash_are_the_same_through_kafka(deployment, real_data, tmp_path):
    inputs = real_data / "spxw_2018_jan_feb_daily.csv", "--settlements", real_data / "sp500_closes.csv"
    instance = deployment.serve()
    assert (await deployment.run("feed", *inputs)).returncode == 0
    assert (await deployment.run("replay", *inputs, "--out", tmp_path / "replayed.jsonl")).returncode == 0
    await instance.ready()
    await deployment.checkpointed()

    def promised(results):
        return {each["id"]: each for each in results if each["type"] == "alert" or each.get("final")}

    expected = promised(map(json.loads, (tmp_path / "replayed.jsonl").read_text().splitlines()))
    assert expected
    assert promised(await deployment.messages()) == expected
