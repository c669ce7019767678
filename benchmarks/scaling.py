"""How the time grows with the strikes of a chain, and with the maturities of a replay. The quotes are synthetic."""

import asyncio
import time

from benchmarks.fit_speed import time_fits
from benchmarks.table import Row
from despd_stream import Chain, FitOptions
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.products import ProductTable
from despd_stream.pipeline.replay import Replay, ReplayObserver
from despd_stream.sources.synthetic.quotes import synthetic_chain
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate

MOST_TIME_RATIO = 12


def _refit_seconds(strikes: int) -> float:
    drawn = [synthetic_chain(strikes=strikes, seed=seed) for seed in range(100)]
    return time_fits([Chain(c.strike, c.is_call, c.bid, c.ask, c.years) for c in drawn], warm=True)[0]


def _replay_seconds(maturities: int) -> float:
    """The median of three replays of ten seconds' quotes, from ticks in memory to results."""
    scenario = Scenario(maturities=maturities, strikes=250, steps=40, step_seconds=0.25, sell_off=0)
    batches, seconds = [step.ticks for step in simulate(scenario)], []
    for _ in range(3):
        replay = Replay(
            PipelineSettings(),
            ReplayObserver(),
            fit_options=FitOptions(),
            tracking=TrackingSettings(),
            products=ProductTable(),
        )
        began = time.perf_counter()
        asyncio.run(replay.run(batches))
        seconds.append(time.perf_counter() - began)
    return sorted(seconds)[1]


def _row(name: str, few: float, many: float) -> Row:
    result = f"{many / few:.1f} x the time ({1e3 * many:,.2f} ms against {1e3 * few:,.2f})"
    return Row(name, result, f"at most {MOST_TIME_RATIO} x", many <= MOST_TIME_RATIO * few)


def measure() -> list[Row]:
    return [
        _row("Warm refit of 2,500 strikes against 250", _refit_seconds(250), _refit_seconds(2500)),
        _row("Replay of 300 maturities against 30", _replay_seconds(30), _replay_seconds(300)),
    ]
