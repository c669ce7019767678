from datetime import date

import numpy as np
import pytest
from scipy.stats import norm

from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import from_ns
from despd_stream.messages.results import ClosedResult, NoFitResult
from despd_stream.tracking import calibration
from despd_stream.tracking.aggregator import Aggregator
from tests.tracking.builders import MINUTE, PRODUCTS, SECOND, SETTLES, START, at, density_result, final_pits

NEAR, NEXT = date(2025, 3, 28), date(2025, 4, 4)


def figures(results, kind):
    aggregator = Aggregator(TrackingSettings(), PRODUCTS)
    produced = [figure for result in results for figure in aggregator.add(result)] + aggregator.flush()
    assert aggregator.flush() == []
    return [figure for figure in produced if figure.type == kind]


def test_vix30_interpolates_the_total_variance_of_the_fridays_around_30_days():
    near, following = density_result(NEAR, volatility=0.1), density_result(NEXT, volatility=0.2)
    others = [density_result(day, volatility=0.9) for day in (date(2025, 3, 21), date(2025, 4, 2), date(2025, 4, 11))]

    [index] = figures([near, following, *others], "index")

    total = np.interp(30 / 365, [near.years, following.years], [0.01 * near.years, 0.04 * following.years])
    assert index.value == pytest.approx(100 * np.sqrt(total * 365 / 30))
    assert index.expiries == [NEAR, NEXT]


def test_vix30_takes_the_morning_settled_root_on_a_third_friday():
    now, third_friday = at("2025-02-24 10:00"), date(2025, 3, 21)
    densities = [density_result(third_friday, now, "SPX"), density_result(third_friday, now, volatility=0.9)]

    [index] = figures([*densities, density_result(NEAR, now)], "index")

    assert index.value == pytest.approx(20)


@pytest.mark.parametrize(
    "unusable",
    [
        density_result(NEXT, status="degraded"),
        density_result(NEXT, START - 6 * MINUTE),
        NoFitResult(id="thin", as_of=from_ns(START), root="SPXW", expiry=NEXT, reason="too few quotes"),
    ],
    ids=["degraded", "stale", "no fit"],
)
def test_unusable_term_gives_no_vix30_and_stays_out_of_the_term_structure(unusable):
    results = [unusable, density_result(NEAR), density_result(date(2025, 4, 11))]

    assert figures(results, "index") == []
    [warning] = figures(results, "term_structure")[0].warnings
    assert warning.startswith("left out of the surface as") and warning.endswith(str(NEXT))


def test_figures_come_once_a_second_and_see_every_maturity_of_their_moment():
    times = [START + quarter * SECOND // 4 for quarter in range(40)]
    densities = [
        density_result(expiry, ts, volatility=0.1 + place / 1000)
        for place, ts in enumerate(times)
        for expiry in (NEAR, NEXT)
    ]

    values = [index.value for index in figures(densities, "index")]

    assert values == pytest.approx([10 + place / 10 for place in range(3, 40, 4)])


def test_repeated_and_older_densities_change_nothing():
    densities = [density_result(NEAR), density_result(NEXT)]
    aggregator = Aggregator(TrackingSettings(), PRODUCTS)
    for density in densities:
        aggregator.add(density)
    assert {each.type for each in aggregator.flush()} == {"index", "horizon", "term_structure"}

    for density in [*densities, density_result(NEAR, START - SECOND, volatility=0.5)]:
        assert aggregator.add(density) + aggregator.flush() == []


def test_constant_horizons_reach_to_the_last_expiry_and_are_the_term_structures_percentiles():
    densities = [density_result(date(2025, 3, 14)), density_result(date(2025, 5, 16))]
    [structure], horizons = figures(densities, "term_structure"), figures(densities, "horizon")

    deviation = 0.2 * np.sqrt(30 / 365)
    expected = 5000 * np.exp(deviation * norm.ppf([0.05, 0.5, 0.95]) - deviation**2 / 2)
    assert [each.horizon for each in horizons] == ["7d", "30d", "60d"]
    assert structure.horizons == {each.horizon[:-1]: each.percentiles for each in horizons}
    assert list(structure.horizons["30"].values()) == pytest.approx(expected, rel=0.002)
    assert [move.end for move in structure.moves] == [each.expiry for each in densities]


def test_surfaces_come_every_five_seconds_and_are_the_same_when_deferred():
    densities = [density_result(expiry, START + step * SECOND) for step in range(12) for expiry in (NEAR, NEXT)]
    deferring = Aggregator(TrackingSettings(), PRODUCTS, defer_surfaces=True)

    at_once = [figure for density in densities for figure in deferring.add(density)] + deferring.flush()
    compute = deferring.take_surfaces()
    deferring.add(density_result(NEAR, START + MINUTE, volatility=0.1))

    structures = figures(densities, "term_structure")
    assert [each.as_of for each in structures] == [from_ns(START + step * SECOND) for step in (4, 9, 11)]
    assert {each.type for each in at_once} == {"index"}
    assert compute() == [*figures(densities, "horizon")[-2:], structures[-1]]


@pytest.mark.parametrize(
    ("root", "variance_ratio", "flagged"),
    [("SPXW", 1.2, False), ("SPXW", 0.99, False), ("SPXW", 0.85, True), ("VIX", 0.85, False)],
)
def test_calendar_arbitrage_is_flagged_when_total_variance_falls_beyond_tolerance(root, variance_ratio, flagged):
    near, far_years = density_result(NEAR, root=root), PRODUCTS.years(root, NEXT, START)
    volatility = 0.2 * np.sqrt(variance_ratio * near.years / far_years)

    [structure] = figures(
        [near, density_result(NEXT, root=root, volatility=volatility, forward=5100)], "term_structure"
    )

    assert structure.calendar_arbitrage == flagged
    assert any("2025-04-04" in warning for warning in structure.warnings) == flagged


def test_calibration_counts_each_pit_once_and_prefers_the_correction_in_any_order():
    pits = final_pits([0.2, 0.4, 0.6, 0.8, 0.5, 0.3])
    corrected = pits[0].model_copy(update={"z": 0.99, "normal": 2.33, "revision": 1})
    running = pits[1].model_copy(update={"id": "running", "final": False})

    [forwards] = figures([*pits, corrected, *pits, running], "calibration")
    [backwards] = figures([corrected, *pits[::-1]], "calibration")

    assert forwards == backwards
    assert (forwards.count, forwards.coverage) == (6, 5 / 6)


def test_calibration_of_each_rule_comes_out_with_the_next_figures():
    aggregator = Aggregator(TrackingSettings(), PRODUCTS)
    for result in [density_result(NEXT), *final_pits([0.2], rule="first"), *final_pits([0.4], rule="week")]:
        assert aggregator.add(result) == []

    results = aggregator.add(density_result(NEXT, START + SECOND))

    assert [(result.rule, result.count) for result in results] == [("first", 1), ("week", 1)]


def test_last_vix30_is_not_lost_to_a_settlement_that_follows_at_once():
    closed = ClosedResult(id="closed", as_of=from_ns(SETTLES), root="SPXW", expiry=NEAR, reason="settled")

    assert len(figures([density_result(NEAR), density_result(NEXT), closed], "index")) == 1


def test_calibration_keeps_only_the_newest_pits_past_its_limit(monkeypatch):
    monkeypatch.setattr(calibration, "MAX_PITS", 3)

    [result] = figures(final_pits([0.01, 0.01, 0.5, 0.5, 0.5]), "calibration")

    assert (result.count, result.coverage) == (3, 1.0)


def test_an_absurd_density_costs_only_its_own_underlying_its_surface():
    absurd = [density_result(day, root="NDXP").model_copy(update={"pdf": [0.0] * 201}) for day in (NEAR, NEXT)]

    with np.errstate(all="ignore"):
        ndx, spx = figures([*absurd, density_result(NEAR), density_result(NEXT)], "term_structure")

    assert (ndx.horizons, list(spx.horizons)) == ({}, ["7", "30"])
    assert "could not be computed" in ndx.warnings[0]


def test_a_closing_among_the_densities_of_one_moment_gives_no_partial_surface():
    closed = ClosedResult(id="closed", as_of=from_ns(START), root="SPXW", expiry=date(2025, 2, 28), reason="settled")
    results = [density_result(NEAR), closed, density_result(NEXT)]

    assert [each.horizon for each in figures(results, "horizon")] == ["7d", "30d"]
