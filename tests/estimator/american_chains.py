"""Synthetic American chains with a known density, priced by QuantLib.

The market is about to learn which of a few lognormal worlds it is in. So each price is a mixture of the worlds' prices,
and the density is the mixture of theirs, with a skew.
"""

from functools import cache

import numpy as np
import QuantLib as ql
from scipy import optimize, stats

from despd_stream import Chain

TODAY = ql.Date(2, 1, 2030)
# The chance of each world, its forward in deviations from the mean, and its volatility as a share of the usual.
WORLDS = np.array([[0.2, -0.6, 1.5], [0.8, 0.15, 0.8]])


def quantlib_price(spot, strike, is_call, days, rate, volatility, steady=0.0, dividends=(), american=True, grid=100):
    """`dividends` are (day, amount), held in escrow."""
    ql.Settings.instance().evaluationDate = TODAY
    count = ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, steady, count)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, count)),
    )
    exercise = ql.AmericanExercise(TODAY, TODAY + days) if american else ql.EuropeanExercise(TODAY + days)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, strike), exercise)
    if dividends:
        schedule = ql.DividendVector([TODAY + day for day, _ in dividends], [amount for _, amount in dividends])
        engine = ql.FdBlackScholesVanillaEngine(
            process, schedule, grid, 2 * grid, 0, ql.FdmSchemeDesc.Douglas(), False, -ql.nullDouble(),
            ql.FdBlackScholesVanillaEngine.Escrowed,
        )  # fmt: skip
    elif american:
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())
    else:
        engine = ql.AnalyticEuropeanEngine(process)
    option.setPricingEngine(engine)
    return option.NPV()


class Market:
    def __init__(self, days, rate, steady=0.0, dividends=(), volatility=0.25, american=True):
        self.years, self.rate = days / 365, rate
        escrow = sum(amount * np.exp(-rate * day / 365) for day, amount in dividends)
        self.spot, growth = 100.0, np.exp((rate - steady) * self.years)
        self.forward, deviation = (self.spot - escrow) * growth, volatility * np.sqrt(self.years)
        self._chances = WORLDS[:, 0]
        self._forwards, self._deviations = self.forward * (1 + WORLDS[:, 1] * deviation), WORLDS[:, 2] * deviation
        self.sd = np.sqrt(self._chances @ (self._forwards**2 * np.exp(self._deviations**2)) - self.forward**2)
        self.strike = np.repeat(np.round(self.forward * np.exp(np.linspace(-3.5, 2.2, 36) * deviation), 2), 2)
        self.is_call = np.tile([True, False], 36)
        worlds = list(zip(self._forwards / growth + escrow, WORLDS[:, 2] * volatility, strict=True))
        self.price = np.array([
            self._chances
            @ [quantlib_price(s, k, bool(c), days, rate, v, steady, dividends, american) for s, v in worlds]
            for k, c in zip(self.strike, self.is_call, strict=True)
        ])  # fmt: skip

    def chain(self, seed=0, rows=slice(None), scale=1.0, **known):
        half = 0.005 + 0.004 * self.price
        mid = self.price + half * np.random.default_rng(seed).uniform(-0.5, 0.5, len(half))
        bid, ask = np.maximum(mid - half, 0) * scale, (mid + half) * scale
        known = {"exercise": "american"} | known
        return Chain(self.strike[rows] * scale, self.is_call[rows], bid[rows], ask[rows], self.years, **known)

    def quantile(self, p):
        def excess(level):
            scores = np.log(level / self._forwards) / self._deviations + self._deviations / 2
            return self._chances @ stats.norm.cdf(scores) - p

        return optimize.brentq(excess, 1e-3, 1e4)

    def worst_miss(self, density):
        """Among five percentiles, in standard deviations."""
        return max(abs(density.quantile(p) - self.quantile(p)) for p in (0.05, 0.25, 0.5, 0.75, 0.95)) / self.sd


MARKETS = {
    "no dividend": {"days": 365, "rate": 0.05},
    "steady yield": {"days": 540, "rate": 0.045, "steady": 0.02},
    "future": {"days": 180, "rate": 0.06, "steady": 0.06, "volatility": 0.35},
    "hard to borrow": {"days": 120, "rate": 0.04, "steady": 0.2, "volatility": 0.6},
    "no interest": {"days": 200, "rate": 0.0, "steady": 0.03},
    "one week": {"days": 7, "rate": 0.05},
    "dividend in a month": {"days": 45, "rate": 0.05, "dividends": ((30, 1.2),)},
    "dividend tomorrow": {"days": 30, "rate": 0.05, "dividends": ((2, 1.0),)},
    "dividend at expiry": {"days": 60, "rate": 0.05, "dividends": ((59, 1.0),)},
    "quarterly dividends": {"days": 400, "rate": 0.04, "dividends": tuple((20 + 91 * i, 1.0) for i in range(5))},
    "yearly dividend": {"days": 270, "rate": 0.03, "dividends": ((120, 5.0),)},
}


@cache
def market(name):
    return Market(**MARKETS[name])
