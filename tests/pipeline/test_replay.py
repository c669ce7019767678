from dataclasses import replace

import pytest

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.options import FitOptions
from despd_stream.market.products import ProductTable
from despd_stream.messages.encoding import events
from despd_stream.messages.ticks import Kind
from despd_stream.pipeline.pacing import Pacer
from despd_stream.pipeline.replay import Replay, ReplayObserver
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from tests.pipeline.harness import DAY, Harness

SECOND = 10**9


class Collector(ReplayObserver):
    def __init__(self):
        self.seen, self.refusals = [], []

    def results(self, results):
        self.seen += results

    def refused(self, refusal):
        self.refusals.append(refusal)

    def lines(self):
        return [result.model_dump_json(exclude={"fit": {"seconds"}}) for result in self.seen]


async def replay(batches, speed=None, workers=1):
    collector = Collector()
    await Replay(
        PipelineSettings(workers=workers),
        collector,
        fit_options=FitOptions(),
        tracking=TrackingSettings(),
        products=ProductTable(),
    ).run(batches, speed)
    return collector


@pytest.fixture(scope="module")
def batches():
    return [step.ticks for step in simulate(Scenario(steps=20, days=3))]


async def test_workers_speed_and_batch_sizes_change_neither_results_nor_their_order(batches):
    cut = [ticks[start : start + 97] for ticks in batches for start in range(0, len(ticks), 97)]
    assert (await replay(cut, speed=1e6, workers=3)).lines() == (await replay(batches)).lines() != []


async def test_alerts_and_final_pits_are_those_of_a_live_pipeline(batches):
    def promised(results):
        return {r.id: r for r in results if r.type == "alert" or (r.type == "pit" and r.final)}

    async with Harness(live=True) as harness:
        await harness.send([event for ticks in batches for event in events(ticks)])
    replayed = promised((await replay(batches)).seen)
    assert {result.type for result in replayed.values()} == {"alert", "pit"}
    assert replayed == promised(harness.results)


async def test_a_maturity_that_never_settles_is_reported_as_the_others_go_on(batches):
    collector = await replay([ticks[ticks.kind != Kind.SETTLEMENT] for ticks in batches])
    closed = {str(result.expiry): result.reason for result in collector.seen if result.type == "closed"}
    assert closed == {"2025-05-02": "unsettled", "2025-05-05": "unsettled"}


async def test_a_last_tick_dated_years_ahead_is_refused_and_closes_nothing(batches):
    wrong = replace(batches[0][:1], ts=batches[0].ts[:1] + 1000 * DAY * SECOND)
    collector = await replay([*batches[:3], wrong])
    assert [refusal.code for refusal in collector.refusals] == ["wrong_date"]
    assert collector.lines() == (await replay(batches[:3])).lines()


def test_pacing_keeps_to_the_speed_and_cuts_a_night_short(monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 100.0)
    pacer = Pacer(speed=60)
    assert [pacer.delay(seconds * SECOND) for seconds in (0, 60, 180, DAY)] == [0, 1, 3, 5]
