from datetime import date, timedelta

import numpy as np
import pytest

from despd_stream import Density, DespdError, fit, fit_surface
from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND
from despd_stream.messages.results import RESULT
from despd_stream.surface.building import surface_of_results
from tests.surface.markets import (
    DAILIES,
    DAILY_MOVE,
    NOW,
    PRODUCTS,
    black,
    chain,
    density,
    deviation,
    settlement,
    worst_crossing,
)

FRIDAY, MONDAY, TUESDAY = date(2025, 3, 14), date(2025, 3, 17), date(2025, 3, 18)
LEVELS = [0.05, 0.5, 0.95]


def surface_of(densities):
    return surface_of_results(densities, PRODUCTS)


def scale_of(horizon):
    return horizon.measure("atm_vol") * np.sqrt(horizon.years)


def test_expiries_that_are_in_order_come_back_unchanged():
    densities = [density(day) for day in DAILIES]
    surface = surface_of(densities)
    for message in densities:
        at = surface.at(message.expiry)
        assert at.quantile(LEVELS) == pytest.approx(Density.from_message(message).quantile(LEVELS), abs=0.02)
        assert (at.status, at.warnings, at.rests_on) == ("ok", (), (f"SPXW {message.expiry}",))


@pytest.mark.parametrize("closed_day", [0.03, 0.3])
def test_a_hidden_monday_is_rebuilt_on_the_clock_that_the_other_weekends_teach(closed_day):
    surface = surface_of([density(day, deviation(day, closed_day)) for day in DAILIES if day != MONDAY])
    strike = np.arange(4600.0, 5400.0, 50.0)
    truth = black(strike, strike > 5000, deviation(MONDAY, closed_day))
    assert surface.at(MONDAY).price(strike, strike > 5000) == pytest.approx(truth, abs=0.15)
    assert surface.at(MONDAY).rests_on == (f"SPXW {FRIDAY}", f"SPXW {TUESDAY}")


@pytest.mark.parametrize("seed", range(4))
def test_tails_that_cross_are_put_in_order_and_the_quoted_prices_barely_move(seed):
    crashes = np.random.default_rng(seed).choice([0, 0.0005, 0.002], len(DAILIES))
    densities = [density(day, crash=crash) for day, crash in zip(DAILIES, crashes, strict=True)]
    published = [Density.from_message(each) for each in densities]
    surface = surface_of(densities)

    horizons = [surface.at(f"{hours}h") for hours in range(3, 24 * 27, 7)]

    assert worst_crossing(published) > 2
    assert worst_crossing(horizons) < 0.25
    assert all(each.mean == pytest.approx(each.forward, rel=1e-7) and each.x[0] >= 0 for each in horizons)
    for day, own in zip(DAILIES, published, strict=True):
        assert surface.at(day).quantile(LEVELS) == pytest.approx(own.quantile(LEVELS), abs=0.01 * own.sd)


@pytest.mark.parametrize("lag_seconds", [0, 60])
@pytest.mark.parametrize("factor", [0.8, 0.955, 1.04, 1.3])
def test_an_expiry_that_missed_a_change_of_volatility_does_not_bend_its_neighbours(factor, lag_seconds):
    odd = date(2025, 3, 19)
    sound = [density(day) for day in DAILIES if day != odd]
    surface = surface_of([*sound, density(odd, factor * deviation(odd), now=NOW - lag_seconds * NS_PER_SECOND)])

    for message in sound:
        own = Density.from_message(message)
        assert surface.at(message.expiry).quantile(LEVELS) == pytest.approx(own.quantile(LEVELS), abs=0.02 * own.sd)
    assert worst_crossing([surface.at(day) for day in DAILIES]) < 0.25
    assert any(f"SPXW {odd} is left out" in text for text in surface.warnings) == (abs(factor - 1) > 0.1)


def test_a_degraded_expiry_gives_way_to_close_neighbours_and_otherwise_degrades_its_horizons():
    doubtful = {"status": "degraded", "doubts": ["contradictory"]}
    surface = surface_of(
        [density(FRIDAY), density(MONDAY, **doubtful), density(TUESDAY), density(DAILIES[-1], **doubtful)]
    )

    assert surface.warnings == (f"left out of the surface as degraded: SPXW {MONDAY}",)
    assert surface.at(MONDAY).status == "ok"
    assert surface.at("20d").status == "degraded"
    assert surface.at("20d").warnings == ("it rests on SPXW 2025-03-31, whose density is degraded",)


def test_a_thin_expiry_takes_its_level_from_its_own_quotes_and_its_shape_from_its_neighbours():
    scale = 1.02 * deviation(MONDAY)
    thin = chain(MONDAY, scale, scores=np.linspace(-0.1, 0.1, 5))
    at = fit_surface({("SPXW", day): chain(day) for day in (FRIDAY, TUESDAY)} | {("SPXW", MONDAY): thin}).at(MONDAY)

    strike = np.arange(4600.0, 5400.0, 50.0)
    assert at.price(strike, strike > 5000) == pytest.approx(black(strike, strike > 5000, scale), abs=0.1)
    assert at.status == "ok"
    assert "shape comes from the expiries beside it" in at.warnings[0]


def test_a_thin_expiry_whose_level_contradicts_its_neighbours_is_left_out():
    thin = density(MONDAY, 1.5 * deviation(MONDAY), bid_range=(4990, 5010))
    surface = surface_of([density(FRIDAY), thin, density(TUESDAY)])
    assert surface.warnings == (f"left out of the surface as too thinly quoted: SPXW {MONDAY}",)
    assert scale_of(surface.at(MONDAY)) == pytest.approx(deviation(MONDAY), rel=0.002)


def test_before_the_first_expiry_a_morning_hour_holds_more_variance_than_one_at_midday():
    surface = fit_surface({("SPXW", DAILIES[0]): chain(DAILIES[0])})
    variances = [scale_of(surface.at(f"2025-03-04T{hour}:30")) ** 2 for hour in ("09", "10", "12", "13")]

    assert variances[1] - variances[0] > 2 * (variances[3] - variances[2]) > 0
    assert scale_of(surface.at(DAILIES[0])) == pytest.approx(DAILY_MOVE, rel=0.002)


def test_a_horizon_long_before_the_only_expiry_is_degraded_and_its_forward_nears_the_spot():
    at = surface_of([density(date(2025, 9, 19), forward=5100.0, underlying=5000.0)]).at("2d")
    assert (at.status, at.warnings) == ("degraded", ("no expiry is near it: the next is SPXW 2025-09-19",))
    assert at.forward == pytest.approx(5001, abs=0.1)


def test_an_event_shows_as_the_move_of_its_span_and_degrades_the_dates_within_that_span():
    fridays = [date(2025, 3, 7) + timedelta(weeks=week) for week in range(6)]
    surface = surface_of([density(day, np.hypot(deviation(day), 0.07 * (day > FRIDAY))) for day in fridays])

    moves = surface.moves()

    assert moves["end"].to_list() == fridays
    assert moves["excess"].to_list() == pytest.approx([0, 0, 0.07, 0, 0, 0], abs=0.003)
    assert moves["ratio"].to_list() == pytest.approx([1, 1, np.sqrt(1 + 49 / 5.2), 1, 1, 1], rel=0.02)
    assert [surface.at(day).status for day in (FRIDAY, TUESDAY, fridays[2], "20d")] == ["ok", "degraded", "ok", "ok"]


def test_options_on_futures_are_mixed_but_not_put_in_order():
    days = date(2025, 3, 19), date(2025, 4, 16)
    surface = surface_of([density(days[0], 0.3, root="VIX", forward=20), density(days[1], 0.2, root="VIX", forward=22)])
    assert scale_of(surface.at(settlement(days[0], "VIX"))) == pytest.approx(0.3, rel=0.01)
    assert 0.2 < scale_of(surface.at("30d")) < 0.3
    assert 20 < surface.at("30d").forward < 22
    assert surface.moves().is_empty()


def test_a_market_that_never_closes_has_variance_on_a_weekend_too():
    root, days = "BTC.DERIBIT", (date(2025, 3, 7), date(2025, 3, 14))
    surface = surface_of([density(day, 0.5 * PRODUCTS.years(root, day, NOW) ** 0.5, root=root) for day in days])
    friday, sunday, tuesday = (scale_of(surface.at(date(2025, 3, day))) ** 2 for day in (7, 9, 11))
    assert 0.5 < (sunday - friday) / (tuesday - sunday) < 1


def test_the_message_of_a_horizon_gives_the_same_density():
    surface = surface_of([density(FRIDAY), density(date(2025, 4, 17))])
    message = RESULT.validate_json(surface.result("30d", ["below(-2%)"], [5, 97.5]).model_dump_json())
    again = Density.from_message(message)

    assert (message.horizon, message.years) == ("30d", pytest.approx(30 / 365))
    assert again.measure("below(-2%)") == pytest.approx(message.measures["below(-2%)"], abs=1e-5)
    assert again.measure("p97.5") == pytest.approx(message.percentiles["97.5"], abs=0.01)


@pytest.mark.parametrize(
    ("horizon", "cause"),
    [("-1d", "not after"), ("2025-03-01", "not after"), ("15d", "beyond the last"), ("soon", "cannot be read")],
)
def test_a_bad_horizon_gets_the_cause_the_range_and_the_forms(horizon, cause):
    with pytest.raises(DespdError, match=cause) as raised:
        surface_of([density(FRIDAY)]).at(horizon)
    assert "from 2025-03-03 16:00 to 2025-03-14 16:00 EDT" in str(raised.value)
    assert "a date (2026-10-09)" in str(raised.value)


def test_chains_that_make_no_surface_are_refused_with_the_cause():
    own = {("SPXW", FRIDAY): fit(chain(FRIDAY))}
    with pytest.raises(DespdError, match="these quotes are of NDX, SPX"):
        fit_surface(own | {("NDXP", MONDAY): chain(MONDAY)})
    with pytest.raises(DespdError, match="quoted on different days"):
        fit_surface(own | {("SPXW", MONDAY): chain(MONDAY, now=NOW + NS_PER_DAY)})
    with pytest.raises(DespdError, match="no expiry"):
        fit_surface({})
    with pytest.raises(TypeError, match="as read_chains returns"):
        fit_surface(list(own.values()))
    assert "not fitted: SPXW 2025-03-17" in fit_surface(own | {("SPXW", MONDAY): chain(MONDAY, scores=[0])}).warnings[0]
