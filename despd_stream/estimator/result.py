"""The result of `fit`: a density with its uncertainty, its status, and what later fits take from it."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from despd_stream.estimator import diagnosis, uncertainty
from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.density import EstimatedDensity, contracts, shaped_like
from despd_stream.estimator.memory import Memory, can_remember
from despd_stream.estimator.quotes.assumed_rate import AssumedRate
from despd_stream.estimator.quotes.restating import Restated
from despd_stream.estimator.solver.prediction import note_standing
from despd_stream.estimator.solver.runs import Estimate, Solver
from despd_stream.estimator.stale import needed_lag
from despd_stream.estimator.uncertainty import Z_95, CurveSummary, summarise
from despd_stream.estimator.warm_start import WarmStart


class Fit(EstimatedDensity):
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

        fitted = solution.phi, solution.mu, solution.robustness, solution.phi_tilde, solution.covariance
        self.x, self.values, self._cumulative, self._moments, found = diagnosis.publish(
            problem.observations, problem.support, fitted, quotes.row, chain.bid, chain.ask,
            chain.forward or math.nan, self.discount, problem.reach if solution.prior_ed else (0.0, 0.0),
        )  # fmt: skip
        self.forward, self.quoted_range, self._diagnostics = chain.forward or self.mean, found.quoted_range, found
        self.inside = found.inside / found.scored if found.scored else 1.0

        doubts, notes = diagnosis.doubts(estimate, found, self.sd, solver.method.guided), []
        if problem.lag:
            lag = problem.lag * problem.observations.width
            notes.append(f"some quotes seem to lag the market by about {lag:.2g} points, so their spreads were widened")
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
        position, premiums = self._estimate.problem.support.position, self._restated.premiums
        return WarmStart(position, self.eta, self.lambda_, self._estimate.stale_share, premiums)

    @property
    def remembered(self) -> Memory | None:
        """The storable `Memory` to pass to a later fit as `memory`, or None if this fit cannot give one."""
        if not self._can_remember:
            return None
        estimate = self._estimate
        (reading, observations, support, _, reach, lag), solution = estimate.problem, estimate.solution
        stood = np.zeros(len(solution.mu)) if estimate.stood is None else estimate.stood
        standing, reach = note_standing(reading.contracts, observations, solution.mu, solution.robustness, stood, reach)
        return Memory(
            support.position, self.eta, estimate.prior, standing, reach, self.chain.years,
            observations.centre + solution.mean, solution.mean / observations.width, observations.width,
            self.lambda_, solution.sigma2, estimate.stale_share, lag and needed_lag(estimate),
        )  # fmt: skip

    @property
    def counts(self) -> dict[str, int]:
        """The number of quotes `used`, and of those dropped or treated specially, by reason; zeros are left out."""
        found, screening, exercised = (
            self._diagnostics,
            self._estimate.problem.reading.screening,
            self._restated.exercised,
        )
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

    def influence_se(self, influence: Floats) -> Floats:
        """Return the standard errors of quantities that are read from the density, by the delta method.

        Each row of `influence` is one quantity's influence function ψ at the nodes `x`: a small change δf of the
        density changes the quantity by ∫ψ·δf. For an expectation, ψ is the pay-off. A constant in ψ has no effect.
        """
        support, phi_tilde = self._estimate.problem.support, self._estimate.solution.phi_tilde
        return uncertainty.influence_errors(support, phi_tilde, self.covariance, influence)

    def summary(self, probabilities: Floats) -> CurveSummary:
        """Return all the arrays of a density's message, with the quantiles at these probabilities."""
        support, phi_tilde = self._estimate.problem.support, self._estimate.solution.phi_tilde
        summary = summarise(support, self.x, self.values, self._cumulative, phi_tilde, self.covariance, probabilities)
        if self._assumed:
            return summary._replace(errors=np.hypot(summary.errors, self._assumed.quantile_errors(self, probabilities)))
        return summary

    def quantile_band(self, p: ArrayLike) -> tuple[Any, Any]:
        """Return the lower and upper limits for `quantile(p)`."""
        level, reach = self.quantile(p), Z_95 * self.quantile_se(p)
        return level - reach, level + reach

    def pdf_band(self, x: ArrayLike | None = None) -> tuple[Any, Any]:
        """Return the lower and upper limits for the density, by default at its nodes."""
        support, phi_tilde = self._estimate.problem.support, self._estimate.solution.phi_tilde
        lower, upper = uncertainty.density_band(support, self.values, phi_tilde, self.covariance)
        if x is None:
            return lower, upper
        levels = np.array(x, dtype=np.float64)
        lower, upper = (np.interp(levels.ravel(), self.x, limit, left=0.0, right=0.0) for limit in (lower, upper))
        return shaped_like(levels, lower), shaped_like(levels, upper)

    def price_band(self, strike: ArrayLike, is_call: ArrayLike) -> tuple[Any, Any]:
        """Return the lower and upper limits for `price(strike, is_call)`."""
        (strikes, calls), (problem, solution, *_) = contracts(strike, is_call), self._estimate
        offsets = strikes.ravel() - problem.observations.centre
        errors = uncertainty.price_errors(problem.support, solution.phi_tilde, self.covariance, offsets, calls.ravel())
        prices, reach = self.price(strikes.ravel(), calls.ravel()), Z_95 * self.discount * errors
        return shaped_like(strikes, np.maximum(prices - reach, 0.0)), shaped_like(strikes, prices + reach)
