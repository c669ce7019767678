import math
from datetime import date
from statistics import NormalDist

import pytest

from despd_stream.market.calendar import from_ns
from despd_stream.views.report.thirty_days import ThirtyDays
from tests.tracking.builders import DAY, MINUTE, at, density_result

NOW = at("2025-04-01 16:00")
IN_10, IN_20, IN_24, IN_50, IN_80 = (date(2025, *day) for day in ((4, 11), (4, 21), (4, 25), (5, 21), (6, 20)))


def readings(densities):
    series = ThirtyDays()
    for density in densities:
        series.add(density)
    return series.readings()


def lognormal_fall(volatility):
    deviation = volatility * math.sqrt(30 / 365)
    return NormalDist().cdf(math.log(0.9) / deviation + deviation / 2)


@pytest.mark.parametrize("order", [1, -1])
def test_variance_is_interpolated_between_the_nearest_good_maturities(order):
    volatilities = {IN_10: 0.9, IN_20: 0.2, IN_50: 0.3, IN_80: 0.9}
    densities = [density_result(expiry, NOW, volatility=each) for expiry, each in volatilities.items()]
    densities.append(density_result(IN_24, NOW, volatility=0.9, status="degraded"))
    expected = math.sqrt((2 / 3 * 0.2**2 * 20 + 1 / 3 * 0.3**2 * 50) / 30)

    [reading] = readings(densities[::order])

    assert reading.volatility == pytest.approx(expected, rel=2e-3)
    assert reading.fall == pytest.approx(lognormal_fall(expected), rel=0.02)
    assert reading.skewness == pytest.approx(3 * expected * math.sqrt(30 / 365), rel=0.1)


def test_one_maturity_serves_within_a_week_of_30_days_and_then_leaves_a_gap():
    near, later = readings([density_result(IN_24, NOW), density_result(IN_24, NOW + 2 * DAY)])

    assert (near.volatility, near.fall) == pytest.approx((0.2, lognormal_fall(0.2)), rel=0.02)
    assert math.isnan(later.volatility)
    assert readings([density_result(IN_20, NOW)]) == []


def test_a_long_series_is_thinned_evenly():
    density = density_result(IN_24, NOW)
    series = readings(density.model_copy(update={"as_of": from_ns(NOW + step * MINUTE)}) for step in range(1400))

    assert [reading.as_of for reading in series] == [from_ns(NOW + step * MINUTE) for step in range(0, 1400, 4)]
