"""Synthetic markets whose true surface is known: Black's prices on a trading clock."""

from datetime import date, datetime

import numpy as np
from scipy.stats import norm

from despd_stream import Chain
from despd_stream.market.calendar import NEW_YORK, from_ns, to_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.venues import US
from despd_stream.messages.results import DensityResult, FitSummary
from despd_stream.surface.clock import TradingClock

PRODUCTS = ProductTable()
NOW = to_ns(datetime(2025, 3, 3, 16, tzinfo=NEW_YORK))
DAILY_MOVE = 0.01
DAILIES = [day for day in (date(2025, 3, number) for number in range(4, 32)) if day.weekday() < 5]
MONEYNESS = np.linspace(0.3, 1.7, 1401)


def settlement(expiry, root="SPXW"):
    return from_ns(PRODUCTS.settlement_ns(root, expiry))


def deviation(expiry, closed_day=0.1):
    clock = TradingClock.usual(US)._replace(closed_day=closed_day)
    return DAILY_MOVE * np.sqrt(clock.days(NOW, to_ns(settlement(expiry))))


def black(strike, is_call, scale, forward=5000.0):
    sign, d = np.where(is_call, 1, -1), np.log(forward / strike) / scale + scale / 2
    return sign * (forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - scale)))


def chain(expiry, scale=None, scores=None, root="SPXW", now=NOW):
    scale, scores = scale or deviation(expiry), np.linspace(-4, 4, 41) if scores is None else np.array(scores)
    strike, is_call = np.tile(5000 * np.exp(scale * scores), 2), np.repeat([True, False], len(scores))
    price = black(strike, is_call, scale)
    return Chain(strike, is_call, np.maximum(price - 0.05, 0), price + 0.05, PRODUCTS.years(root, expiry, now))


def density(expiry, scale=None, crash=0.0, root="SPXW", now=NOW, forward=5000.0, **fields):
    """A lognormal density. With probability `crash` it is four times as wide, which no bid reaches."""
    scale = scale or deviation(expiry)
    x = forward * np.exp(scale * 2 * np.sinh(np.linspace(-3, 3, 241)))
    parts = ((1 - crash, scale), (crash, 4 * scale))
    pdf = sum(weight * norm.pdf(np.log(x / forward), -(width**2) / 2, width) / x for weight, width in parts)
    summary = FitSummary(converged=True, warm=False, iterations=9, lambda_=1, ed=5, seconds=0, inside=1, quotes={})
    message = DensityResult(
        id=f"density:{root}:{expiry}:{now}",
        as_of=from_ns(now),
        root=root,
        expiry=expiry,
        x=x.tolist(),
        pdf=pdf.tolist(),
        forward=forward,
        discount=1.0,
        years=PRODUCTS.years(root, expiry, now),
        percentiles={"5": 0, "95": 0},
        percentile_se={},
        mean=forward,
        sd=forward * scale,
        skewness=0,
        kurtosis=3,
        status="ok",
        warnings=[],
        fit=summary,
    )
    return message.model_copy(update={"bid_range": forward * np.exp([-2.5 * scale, 2.5 * scale])} | fields)


def worst_crossing(densities):
    """The most ticks by which a later density's option is cheaper than any earlier one's."""
    prices = [each.price(each.forward * MONEYNESS, MONEYNESS > 1) / each.discount / each.forward for each in densities]
    return (np.maximum.accumulate(prices) - prices).max() * 5000 / 0.05
