"""The result of `fit`: a density with its uncertainty, its status, and what later fits take from it."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from despd_stream.estimator import diagnosis, uncertainty
from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.density import Density, contracts, shaped_like
from despd_stream.estimator.memory import Memory, can_remember
from despd_stream.estimator.quotes.assumed_rate import AssumedRate
from despd_stream.estimator.quotes.restating import Restated
from despd_stream.estimator.solver.prediction import note_standing
from despd_stream.estimator.solver.runs import Estimate, Solver
from despd_stream.estimator.stale import needed_lag
from despd_stream.estimator.uncertainty import Z_95, CurveSummary, summarise
from despd_stream.estimator.warm_start import WarmStart
from despd_stream.measures.common import bid_range
from despd_stream.measures.reading import read_measures_with_errors


class Fit(Density):
    """A fitted density, with its uncertainty and the story of its fit. Bands are pointwise, at 95%.

    Attributes:
        chain: The quotes as they were fitted: in cash, and less any premium for early exercise.
        status: `ok`, or `degraded` if the density should not be trusted.
        doubts: The kinds of reason for which it is degraded; empty if it is `ok`.
        quoted_range: The lowest and the highest strike in use or remembered. Beyond them the density is extrapolated.
        warnings: Why it is degraded, and anything else that was assumed.
        inside: Share of the out-of-the-money quotes with a bid that are repriced inside bid and ask.
        converged: Whether η and λ settled.
        warm: Whether the density was reached from the previous fit.
        iterations: Iterations spent, including those of starts that were given up.
        lambda_: The smoothing parameter λ.
        ed: The effective dimension.
        memory: The share of that dimension which rests on earlier quotes; 0 for a snapshot fitted alone.
        rho: The residuals' correlation under `ar1` weights, else 0.
        eta: The coefficients η of the logarithm of the density.
        covariance: The covariance matrix of η, with its likely bias included. Only differences of η are determined.
        seconds: Time that the fit took.
    """

    def __init__(self, restated: Restated, estimate: Estimate, solver: Solver) -> None:
        problem, solution = estimate.problem, estimate.solution
        chain, _, quotes, _, parity = problem.reading
        self._restated, self._estimate, self._can_remember = restated, estimate, can_remember(solver.options)
        self.chain, self.discount, self.years, self.seconds = chain, parity.discount, chain.years, 0.0
        self.converged, self.warm, self.iterations = solution.converged, estimate.warm, solver.iterations
        self.lambda_, self.ed, self.rho = solution.lambda_, solution.ed + solution.prior_ed, solution.rho
        self.memory = max(solution.prior_ed, 0.0) / self.ed if solution.prior_ed else 0.0
        self.eta, self.covariance = solution.eta, solution.covariance
        self._support, self._phi_tilde = problem.support, solution.phi_tilde

        fitted = solution.phi, solution.mu, solution.robustness, solution.phi_tilde, solution.covariance
        self.x, self.values, self._cumulative, self._moments, found = diagnosis.publish(
            problem.observations[:], problem.support[:], fitted, quotes.row, chain.bid, chain.ask,
            chain.forward or math.nan, self.discount, problem.reach if solution.prior_ed else (0.0, 0.0),
        )  # fmt: skip
        self.forward, self.quoted_range, self._diagnostics = chain.forward or self.mean, found.quoted_range, found
        self.inside = found.inside / found.scored if found.scored else 1.0

        doubts, notes = diagnosis.doubts(estimate, found, self.sd, solver.method.guided), []
        if problem.lag:
            lag = problem.lag * problem.observations.width
            notes.append(f"some quotes seem to lag the market by about {lag:.2g} points, so their spreads were widened")
        if diagnosis.has_unquoted_peak(estimate, found):
            notes.append("a second peak lies beyond the strikes, so its shape is extrapolated")
        if estimate.stale:
            notes.append(f"{estimate.stale} quotes are left out as stale, because newer quotes contradict them")
        self._assumed = AssumedRate.of(chain, quotes, parity, solver.options.rate)
        if self._assumed:
            rate_doubts, rate_notes = self._assumed.remarks(self, chain.years)
            doubts += [("assumed_rate", text) for text in rate_doubts]
            notes += rate_notes
            if estimate.stale:
                doubts.append(("contradictory", "no strike has both a call and a put that are up to date"))
        doubts += [("early_exercise", text) for text in restated.doubts]
        kinds, texts = zip(*doubts, strict=True) if doubts else ((), ())
        self.doubts: frozenset[diagnosis.Doubt] = frozenset(kinds)
        self.status: Literal["ok", "degraded"] = "degraded" if doubts else "ok"
        self.warnings: tuple[str, ...] = (*texts, *notes, *restated.notes)

    def __repr__(self) -> str:
        return f"Fit({self.status}, forward={self.forward:.6g}, sd={self.sd:.4g}, inside={self.inside:.1%})"

    @property
    def warm_start(self) -> WarmStart:
        """The warm start to pass to the next fit as `previous`, in a form that can be stored."""
        position, premiums = self._support.position, self._restated.premiums
        return WarmStart(position, self.eta, self.lambda_, self._estimate.stale_share, premiums)

    @property
    def remembered(self) -> Memory | None:
        """The storable `Memory` to pass to a later fit as `memory`, or None if this fit cannot give one."""
        if not self._can_remember:
            return None
        estimate = self._estimate
        (reading, observed, support, _, reach, lag), solution = estimate.problem, estimate.solution
        stood = np.zeros(len(solution.mu)) if estimate.stood is None else estimate.stood
        standing, reach = note_standing(observed[:], reading.contracts, solution.mu, solution.robustness, stood, reach)
        return Memory(
            support.position, self.eta, estimate.prior, standing, reach, self.chain.years,
            observed.centre + solution.mean, solution.mean / observed.width, observed.width,
            self.lambda_, solution.sigma2, estimate.stale_share, lag and needed_lag(estimate),
        )  # fmt: skip

    @property
    def counts(self) -> dict[str, int]:
        """The number of quotes `used`, and of those dropped or treated specially, by reason; zeros are left out."""
        found, exercised = self._diagnostics, self._restated.exercised
        screening = self._estimate.problem.reading.screening
        special = {
            "invalid": screening.invalid, "no_ask": screening.no_ask - exercised, "crossed": screening.crossed,
            "locked": screening.locked, "stale": self._estimate.stale, "early_exercise": exercised,
            "outlier": found.outliers, "down_weighted": found.down_weighted, "no_bid": found.bounds,
        }  # fmt: skip
        return {"used": found.used} | {reason: count for reason, count in special.items() if count}

    @property
    def weights(self) -> Floats:
        """The trust in each quote of the chain, from 0 (dropped) to 1."""
        return self._in_chain_order(self._estimate.solution.robustness, 0.0)

    @property
    def residuals(self) -> Floats:
        """Standardised residuals, mid less model, for each quote of the chain; NaN where it had no say."""
        return self._in_chain_order(self._estimate.solution.residuals, np.nan)

    def _in_chain_order(self, values: Floats, missing: float) -> Floats:
        ordered = np.full(len(self.chain), missing)
        ordered[self._estimate.problem.reading.quotes.row] = values
        return ordered

    def quantile_se(self, p: ArrayLike) -> Any:
        """Return the standard error of `quantile(p)`, which allows for smoothing bias and for extrapolation."""
        return shaped_like(np.array(self.quantile(p)), self.summary(np.array(p, np.float64).ravel()).errors)

    @property
    def bid_range(self) -> tuple[float, float]:
        """The lowest and the highest strike with a bid out of the money. Beyond them the density is extrapolated."""
        return bid_range(self.chain.strike, self.chain.is_call, self.chain.bid, self.chain.ask, self.forward)

    def measure_se(self, name: str) -> float:
        """Return the standard error of `measure(name)`, which allows for smoothing bias and for extrapolation."""
        return self.measures_with_se([name])[1][name]

    def measures_with_se(self, names: Sequence[str]) -> tuple[dict[str, float], dict[str, float]]:
        """Return several measures and their standard errors, both keyed by the names as written."""
        return read_measures_with_errors(self, names, self._estimate.solution.freedom)

    def _common_errors(self, quoted: tuple[float, float], count: int) -> Floats:
        curve = self.x, self.values, self._cumulative, self.forward, self.years
        return uncertainty.common_errors(self._support[:], self._phi_tilde, self.covariance, curve, quoted, count)

    def _gradient_se(self, gradients: Floats) -> Floats:
        return uncertainty.sum_errors(self._support[:], self._phi_tilde, self.covariance, gradients)

    def summary(self, probabilities: Floats) -> CurveSummary:
        """Return all the arrays of a density's message, with the quantiles at these probabilities."""
        curve = self.x, self.values, self._cumulative
        summary = summarise(self._support[:], *curve, self._phi_tilde, self.covariance, probabilities)
        if self._assumed:
            return summary._replace(errors=np.hypot(summary.errors, self._assumed.quantile_errors(self, probabilities)))
        return summary

    def quantile_band(self, p: ArrayLike) -> tuple[Any, Any]:
        """Return the lower and upper limits for `quantile(p)`."""
        level, reach = self.quantile(p), Z_95 * self.quantile_se(p)
        return level - reach, level + reach

    def pdf_band(self, x: ArrayLike | None = None) -> tuple[Any, Any]:
        """Return the lower and upper limits for the density, by default at its nodes."""
        lower, upper = uncertainty.density_band(self._support, self.values, self._phi_tilde, self.covariance)
        if x is None:
            return lower, upper
        levels = np.array(x, dtype=np.float64)
        lower, upper = (np.interp(levels.ravel(), self.x, limit, left=0.0, right=0.0) for limit in (lower, upper))
        return shaped_like(levels, lower), shaped_like(levels, upper)

    def price_band(self, strike: ArrayLike, is_call: ArrayLike) -> tuple[Any, Any]:
        """Return the lower and upper limits for `price(strike, is_call)`."""
        strikes, calls = contracts(strike, is_call)
        offsets = strikes.ravel() - self._estimate.problem.observations.centre
        errors = uncertainty.price_errors(self._support, self._phi_tilde, self.covariance, offsets, calls.ravel())
        prices, reach = self.price(strikes.ravel(), calls.ravel()), Z_95 * self.discount * errors
        return shaped_like(strikes, np.maximum(prices - reach, 0.0)), shaped_like(strikes, prices + reach)
