"""Synthetic densities, PITs and a tracker's surroundings, with figures that are easy to check by hand."""

from datetime import date, datetime, timedelta
from statistics import NormalDist

import numpy as np

from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.estimator.density import Density
from despd_stream.market.calendar import NEW_YORK, from_ns, to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import DensityResult, FitSummary, PitResult
from despd_stream.tracking.tracker import Tracker

SECOND = 10**9
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE
PRODUCTS = ProductTable()


def at(text):
    return to_ns(datetime.fromisoformat(text).replace(tzinfo=NEW_YORK))


START = at("2025-03-03 10:00")
EXPIRY = date(2025, 3, 28)
SETTLES = at("2025-03-28 16:00")


class NormalFit(Density):
    """Stands in for a fit. Its measures have the standard error `error`, and its percentiles `error` deviations."""

    def __init__(self, mean, sd, doubts, error):
        scores = np.linspace(-7, 7, 201)
        super().__init__(mean + sd * scores, np.exp(-(scores**2) / 2), mean, 1.0, years=25 / 365)
        self.doubts, self.status, self.error = frozenset(doubts), "degraded" if doubts else "ok", error

    def quantile_se(self, p):
        return np.full(np.shape(p), self.error * self.sd)

    def measures_with_se(self, names):
        return self.measures(names), dict.fromkeys(names, self.error)


def normal_fit(mean=5000.0, sd=100.0, status="ok", doubts=(), error=0.0):
    """By default its corridor runs from 4835.5 to 5164.5, with a reentry margin of 16.4."""
    return NormalFit(float(mean), sd, doubts or ["contradictory"] * (status != "ok"), error)


class Market:
    """Drives a tracker as the pipeline does, and keeps what it returns."""

    def __init__(self, *rules, root="SPXW", expiry=EXPIRY, now=START):
        self.settings = TrackingSettings(rules=rules or (Rule(name="first"),))
        self.maturity = root, expiry
        self.tracker = Tracker(root, expiry, self.settings, PRODUCTS)
        self.now = now
        self.results = []

    def restart(self, state):
        self.tracker = Tracker(*self.maturity, self.settings, PRODUCTS, state)

    def edit(self, *rules):
        self.settings = TrackingSettings(rules=rules)
        self.results += self.tracker.on_rules(rules)
        return self

    def keyframes(self, *means, every=MINUTE, **fit):
        for mean in means:
            self.quotes(mean, after=every)
            self.results += self.tracker.on_keyframe(self.now, normal_fit(mean, **fit))
        return self

    def prints(self, *prices, every=SECOND, carried=False):
        for price in prices:
            self.now += every
            self.results += self.tracker.on_level(self.now, float(price), carried)
        return self

    def quotes(self, forward, index=None, after=SECOND, strikes=None, filling=False, **fit):
        self.now += after
        if index:
            self.results += self.tracker.on_level(self.now, float(index), True)
        self.results += self.tracker.on_snapshot(self.now, float(forward), strikes)
        if self.tracker.wants_anchor(self.now):
            self.results += self.tracker.on_anchor_fit(self.now, normal_fit(forward, **fit), filling)
        return self

    def moves(self, *levels, every=SECOND):
        for level in levels:
            self.quotes(level, level, every)
        return self

    def settle(self, price, ts=SETTLES):
        self.results += self.tracker.on_settlement(ts, float(price))
        return self

    def of_type(self, kind):
        return [result for result in self.results if result.type == kind]

    @property
    def alerts(self):
        return [(alert.event, alert.side) for alert in self.of_type("alert")]


def density_result(expiry, ts=START, root="SPXW", volatility=0.2, forward=5000.0, status="ok"):
    """A lognormal density."""
    years = PRODUCTS.years(root, expiry, ts)
    scale, scores = volatility * np.sqrt(years), np.linspace(-7, 7, 201)
    x = forward * np.exp(scale * scores - scale**2 / 2)
    pdf = np.exp(-(scores**2) / 2) / (x * scale * np.sqrt(2 * np.pi))
    density = Density(x, pdf / np.trapezoid(pdf, x), forward, 1.0)
    return DensityResult(
        id=f"density:{root}:{expiry}:{ts}",
        as_of=from_ns(ts),
        root=root,
        expiry=expiry,
        x=x.tolist(),
        pdf=density.values.tolist(),
        forward=forward,
        discount=1.0,
        years=years,
        percentiles={str(percent): density.quantile(percent / 100) for percent in (5, 50, 95)},
        percentile_se={},
        mean=density.mean,
        sd=density.sd,
        skewness=density.skewness,
        kurtosis=density.kurtosis,
        vix_variance=volatility**2,
        status=status,
        warnings=[],
        fit=FitSummary(converged=True, warm=False, iterations=9, lambda_=1, ed=5, seconds=0, inside=1, quotes={}),
    )


def final_pits(zs, horizon_days=7, rule="week"):
    """One settlement a week."""
    settlements = [from_ns(SETTLES) + timedelta(weeks=week) for week in range(len(zs))]
    return [
        PitResult(
            id=f"pit:{rule}:{settled.date()}",
            as_of=settled,
            root="SPXW",
            expiry=settled.date(),
            rule=rule,
            anchor_as_of=settled - timedelta(days=horizon_days),
            level=5000.0,
            z=z,
            normal=NormalDist().inv_cdf(z),
            final=True,
        )
        for z, settled in zip(zs, settlements, strict=True)
    ]
