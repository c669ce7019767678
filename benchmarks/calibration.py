"""Calibration of the whole chain: synthetic quotes, the estimator, a tracker, and the tests on its final PITs."""

from datetime import date, timedelta

import numpy as np

from benchmarks.table import Row
from despd_stream import Chain, fit
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import CalibrationResult
from despd_stream.sources.synthetic.quotes import synthetic_chain
from despd_stream.tracking.calibration import calibrate
from despd_stream.tracking.tracker import Tracker

CONTRACTS = 500
SIGNIFICANCE = 0.05
_FIRST_EXPIRY = date(2015, 1, 9)


def simulate_calibration(volatility_ratio: float, contracts: int = CONTRACTS, seed: int = 0) -> CalibrationResult:
    """Anchor each of a run of weekly contracts at the previous settlement, and settle it from its true density.

    A settlement's log return is stretched by `volatility_ratio`.
    """
    random, products = np.random.default_rng(seed), ProductTable()
    settings = TrackingSettings(rules=(Rule(name="first"),))
    pits = []
    for week in range(contracts):
        expiry = _FIRST_EXPIRY + timedelta(weeks=week)
        anchored, settles = (products.settlement_ns("SPXW", day) for day in (expiry - timedelta(weeks=1), expiry))
        forward, volatility = random.uniform(2000, 6000), random.uniform(0.1, 0.4)
        years = products.years("SPXW", expiry, anchored)
        quotes = synthetic_chain(years, forward=forward, volatility=volatility, seed=int(random.integers(2**32)))
        tracker = Tracker("SPXW", expiry, settings, products)
        tracker.on_anchor_fit(anchored, fit(Chain(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, years)))
        settlement = forward * (float(quotes.truth.quantile(random.uniform())) / forward) ** volatility_ratio
        pits += [result for result in tracker.on_settlement(settles, settlement) if result.type == "pit"]
    return calibrate(pits)


def measure() -> list[Row]:
    rows = []
    for ratio, should_pass in ((1.0, True), (1.5, False)):
        result = simulate_calibration(ratio)
        p_values = result.ks_p_value, result.berkowitz_p_value
        rows.append(
            Row(
                f"PITs of {result.count} synthetic contracts, settled at {ratio} times their volatility",
                f"coverage {result.coverage:.1%}, KS p {p_values[0]:.2g}, Berkowitz p {p_values[1]:.2g}",
                f"both {'above' if should_pass else 'below'} {SIGNIFICANCE}",
                all((p_value > SIGNIFICANCE) == should_pass for p_value in p_values),
            )
        )
    return rows
