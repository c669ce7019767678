"""Fits a snapshot and builds its message. This runs on the pool's threads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from despd_stream.config.pipeline import PipelineSettings
from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.memory import Memory
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.quotes.parity import forward_in_order
from despd_stream.estimator.result import Fit
from despd_stream.estimator.rounding import round_significant
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import Band, DensityResult, FitSummary, FittedQuotes, NoFitResult
from despd_stream.messages.ticks import Maturity
from despd_stream.pipeline.book import BookQuotes
from despd_stream.pipeline.monitor import BookCondition, BookDoubt
from despd_stream.pipeline.moves import moves_since
from despd_stream.pipeline.steps import BookSnapshot
from despd_stream.tracking.vix import fitted_variance, is_end_of_week

Estimator = Callable[[Chain, WarmStart | None, FitOptions, Memory | None], Fit]

_DIGITS_OF_MEMORY = 4
_DIGITS_OF_QUOTES = 6
# A coin chain's strike that is a smaller share of the forward than this says nothing about it.
_LEAST_STRIKE_SHARE = 0.01
# Premiums in coin are not discounted, which is as if no time were left.
_UNDISCOUNTED_YEARS = 1e-7


class Start(NamedTuple):
    """What a fit takes from earlier ones."""

    previous: WarmStart | None = None
    memory: Memory | None = None


class FitOutcome(NamedTuple):
    """The message of one snapshot, with its fit and what later fits take from it if there was one."""

    message: DensityResult | NoFitResult
    fit: Fit | None = None
    warm_start: WarmStart | None = None
    memory: Memory | None = None


@dataclass(frozen=True)
class DensityMaker:
    """Turns snapshots into `density` and `no_fit` results. It keeps no state, so all threads share one."""

    estimator: Estimator
    options: FitOptions
    products: ProductTable
    settings: PipelineSettings

    def forward(self, maturity: Maturity, years: float, quotes: BookQuotes) -> float | None:
        """Return the forward by put-call parity alone. Early exercise is left in, which draws it towards the spot."""
        product = self.products.get(maturity[0])
        if product.premium == "cash":
            return forward_in_order(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, product.tick, years)
        # In coin, call − put = 1 − strike / forward. The median solution is near enough to turn the prices into cash.
        strike, is_call, bid, ask, _ = quotes
        puts = np.flatnonzero((strike[:-1] == strike[1:]) & (ask[:-1] > 0) & (ask[1:] > 0))
        mids = (bid + ask) / 2
        shares = 1 - mids[puts + 1] + mids[puts]
        if not (is_usable := shares > _LEAST_STRIKE_SHARE).any():
            return None
        unit = float(np.median(strike[puts][is_usable] / shares[is_usable]))
        tick = product.tick and product.tick * unit
        return forward_in_order(strike, is_call, bid * unit, ask * unit, tick, _UNDISCOUNTED_YEARS)

    def make(
        self,
        maturity: Maturity,
        snapshot: BookSnapshot,
        book: BookCondition,
        years: float,
        start: Start,
        level: float | None,
    ) -> FitOutcome:
        """Fit the quotes of a snapshot that count, and return the result with what later fits take from it."""
        product = self.products.get(maturity[0])
        chain = Chain(
            *book.quotes[:4],
            years,
            tick=product.tick,
            exercise=product.exercise,
            spot=snapshot.spot,
            premium=product.premium,
            age=book.age,
            moves=moves_since(book.path, book.age),
        )
        try:
            fit = self.estimator(chain, start.previous, self.options, start.memory)
        except NoFitError as error:
            reason = "; ".join([str(error), *(text for _, text in book.doubts), *book.notes])
            return FitOutcome(self.no_fit(maturity, snapshot, reason))
        # What a frozen or half-filled book says must not inform later densities.
        is_remembered = snapshot.is_keyframe and self.settings.memory and not book.doubts
        message = self.describe(maturity, snapshot, fit, level, book.doubts, book.notes)
        return FitOutcome(message, fit, fit.warm_start, fit.remembered if is_remembered else None)

    def describe(
        self,
        maturity: Maturity,
        snapshot: BookSnapshot,
        fit: Fit,
        level: float | None,
        doubts: Sequence[BookDoubt] = (),
        notes: Sequence[str] = (),
    ) -> DensityResult:
        """Return a fit's message. `doubts` and `notes` are about its book."""
        names, probabilities = self._percentiles
        summary = fit.summary(probabilities)
        warning = self.products.warning(*maturity)
        measures, errors = _finite(*fit.measures_with_se(self.settings.measures))
        return DensityResult(
            **self._header("density", maturity, snapshot),
            x=summary.x.tolist(),
            pdf=summary.pdf.tolist(),
            band=Band(lower=summary.lower.tolist(), upper=summary.upper.tolist()) if self.settings.bands else None,
            forward=fit.forward,
            discount=fit.discount,
            years=fit.chain.years,
            underlying=level,
            percentiles=dict(zip(names, summary.quantiles.tolist(), strict=True)),
            percentile_se=dict(zip(names, summary.errors.tolist(), strict=True)),
            measures=measures,
            measure_se=errors,
            bid_range=fit.bid_range,
            mean=fit.mean,
            sd=fit.sd,
            skewness=fit.skewness,
            kurtosis=fit.kurtosis,
            vix_variance=fitted_variance(fit.chain, fit) if is_end_of_week(maturity[1]) else None,
            status="degraded" if doubts else fit.status,
            doubts=sorted({*fit.doubts, *(kind for kind, _ in doubts)}),
            unjudged=[],
            warnings=[*(text for _, text in doubts), *fit.warnings, *notes, *([warning] if warning else [])],
            fit=FitSummary(
                converged=fit.converged,
                warm=fit.warm,
                iterations=fit.iterations,
                lambda_=fit.lambda_,
                ed=fit.ed,
                seconds=fit.seconds,
                inside=fit.inside,
                memory=round(fit.memory, _DIGITS_OF_MEMORY),
                quotes=fit.counts,
            ),
            quotes=_quotes(fit) if snapshot.shows_quotes else None,
        )

    def no_fit(self, maturity: Maturity, snapshot: BookSnapshot, reason: str) -> NoFitResult:
        return NoFitResult(**self._header("no_fit", maturity, snapshot), reason=reason)

    def failure(self, maturity: Maturity, ts: int, stage: str, error: BaseException) -> NoFitResult:
        """Return the `no_fit` that reports an exception in one stage of a maturity's work."""
        return NoFitResult(
            id=f"no_fit:{maturity_key(*maturity)}:{ts}:{stage}",
            as_of=self.products.venue(maturity[0]).local(ts),
            root=maturity[0],
            expiry=maturity[1],
            reason=f"an internal error occurred in the {stage} stage: {error!r}",
        )

    @cached_property
    def _percentiles(self) -> tuple[list[str], Floats]:
        return [f"{each:g}" for each in self.settings.percentiles], np.array(self.settings.percentiles) / 100

    def _header(self, kind: str, maturity: Maturity, snapshot: BookSnapshot) -> dict[str, Any]:
        # Two snapshots can share their newest quote's time, so the id also stands for the prices.
        return {
            "id": f"{kind}:{maturity_key(*maturity)}:{snapshot.as_of}:{snapshot.checksum:08x}",
            "as_of": self.products.venue(maturity[0]).local(snapshot.as_of),
            "root": maturity[0],
            "expiry": maturity[1],
        }


def _finite(measures: dict[str, float], errors: dict[str, float]) -> tuple[dict[str, float], dict[str, float]]:
    """Leave out any measure whose value or error is not a finite number, which JSON cannot hold."""
    if math.isfinite(sum(measures.values()) + sum(errors.values())):
        return measures, errors
    kept = [name for name in measures if math.isfinite(measures[name] + errors[name])]
    return {name: measures[name] for name in kept}, {name: errors[name] for name in kept}


def _quotes(fit: Fit) -> FittedQuotes:
    """Return the out-of-the-money quotes as they were fitted."""
    chain = fit.chain
    shown = (chain.is_call == (chain.strike > fit.forward)) & (chain.ask > 0)
    bid, ask = (round_significant(np.fmax(side[shown], 0.0), _DIGITS_OF_QUOTES) for side in (chain.bid, chain.ask))
    return FittedQuotes(strike=chain.strike[shown].tolist(), bid=bid.tolist(), ask=ask.tolist())
