"""What `fit` returns."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from despd_stream.estimator import diagnosis, uncertainty
from despd_stream.estimator.arrays import Floats, Integers
from despd_stream.estimator.density import EstimatedDensity, contracts, shaped_like
from despd_stream.estimator.memory import Memory
from despd_stream.estimator.publishing import Summary, publish, summarise
from despd_stream.estimator.quotes.assumed_rate import AssumedRate
from despd_stream.estimator.quotes.restating import Restated
from despd_stream.estimator.quotes.screening import REASONS, Quotes
from despd_stream.estimator.solver.problem import method_of
from despd_stream.estimator.solver.revision import revise
from despd_stream.estimator.solver.search import Attempt
from despd_stream.estimator.uncertainty import Z_95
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

    def __init__(
        self,
        restated: Restated,
        quotes: Quotes,
        dropped: Integers,
        attempt: Attempt,
        discount: float,
        assumed: AssumedRate | None,
    ) -> None:
        self.chain = chain = restated.chain
        self.discount, self.years = discount, chain.years
        self._publish(quotes, attempt)
        guided = method_of(attempt.task.options).guided
        doubts: list[str] = []
        notes: list[str] = []
        if guided and (self._tally.misses_many or self._tally.peaks > 1):
            attempt, doubts, notes = revise(attempt, self._tally.misses_many)
            self._publish(quotes, attempt)

        solution = attempt.solution
        self._restated = restated
        self._size, self._rows, self._dropped, self._attempt = len(chain), quotes.row, dropped, attempt
        self.converged, self.warm, self.iterations = solution.converged, attempt.warm, attempt.iterations
        self.lambda_, self.ed, self.rho = solution.smoothing, solution.ed + solution.past_ed, solution.rho
        self.memory = max(solution.past_ed, 0.0) / self.ed if solution.past_ed else 0.0
        self.eta, self.covariance = solution.eta, solution.covariance
        self.seconds = 0.0

        self._assumed = assumed
        rate_doubts, rate_notes = assumed.remarks(self, chain.years) if assumed else ([], [])
        # A guided method knows the noise from the spreads. The paper's has only the residuals to tell it.
        freedom = math.inf if guided else self._tally.used - self._tally.bounds - self.ed
        found = diagnosis.doubts(self._tally, self.sd, self.converged, freedom)
        found += [("peaks", text) for text in doubts]
        found += [("assumed_rate", text) for text in rate_doubts]
        found += [("early_exercise", text) for text in restated.doubts]
        self.doubts, self.quoted_range = frozenset(kind for kind, _ in found), self._tally.quoted_range
        self.inside = self._tally.inside / self._tally.scored if self._tally.scored else 1.0
        self.status: Literal["ok", "degraded"] = "degraded" if found else "ok"
        self.warnings = (*(text for _, text in found), *notes, *rate_notes, *restated.notes)

    def _publish(self, quotes: Quotes, attempt: Attempt) -> None:
        """Take the attempt's density as this one, and hold it against the quotes."""
        solution, observations, given = attempt.solution, attempt.observations, self.chain.forward
        # As far as bids that are remembered have reached, the density is no extrapolation.
        below, above = attempt.reach if solution.past_ed else (0.0, 0.0)
        self.x, self.values, self._cumulative, self._moments, self._tally = publish(
            quotes, attempt.support, solution.values, solution.tangent, solution.covariance, solution.robustness,
            observations.tolerance, observations.centre, given or math.nan, self.discount,
            (below * observations.width, above * observations.width),
        )  # fmt: skip
        self.forward = given or self.mean

    def __repr__(self) -> str:
        return f"Fit({self.status}, forward={self.forward:.6g}, sd={self.sd:.4g}, inside={self.inside:.1%})"

    @property
    def warm_start(self) -> WarmStart:
        """All that the next fit needs of this one, in a form that can be stored."""
        return WarmStart(
            self._attempt.support.position, self.eta, self.lambda_, self._attempt.strain, self._restated.premiums
        )

    @property
    def remembered(self) -> Memory | None:
        """All that a later fit needs of this one as its `memory`, in a form that can be stored; None if it has none."""
        return self._attempt.remember()

    @property
    def counts(self) -> dict[str, int]:
        """The number of quotes `used`, and of those dropped or treated specially, by reason; zeros are left out."""
        tally = self._tally
        special = dict(zip(REASONS, self._dropped.tolist(), strict=True))
        exercised = self._restated.exercised
        special.update(no_ask=special["no_ask"] - exercised, early_exercise=exercised)
        special.update(outlier=tally.outliers, down_weighted=tally.down_weighted, no_bid=tally.bounds)
        return {"used": tally.used} | {reason: count for reason, count in special.items() if count}

    @property
    def weights(self) -> Floats:
        """The trust in each quote of the chain, from 0 (dropped) to 1."""
        return self._in_chain_order(self._attempt.solution.robustness, 0.0)

    @property
    def residuals(self) -> Floats:
        """Standardised residuals, mid less model, for each quote of the chain; NaN where it had no say."""
        return self._in_chain_order(self._attempt.solution.residuals, np.nan)

    def _in_chain_order(self, values: Floats, missing: float) -> Floats:
        ordered = np.full(self._size, missing)
        ordered[self._rows] = values
        return ordered

    def quantile_se(self, p: ArrayLike) -> Any:
        """The standard error of `quantile(p)`, which allows for smoothing bias and for extrapolation."""
        levels = np.array(self.quantile(p))
        return shaped_like(levels, self.summary(np.array(p, np.float64).ravel()).errors)

    def influence_se(self, influence: Floats) -> Floats:
        """Return the standard errors of quantities that are read from the density, by the delta method.

        Each row of `influence` is one quantity's influence function ψ at the nodes `x`: a small change δf of the
        density changes the quantity by ∫ψ·δf. For an expectation, ψ is the pay-off. A constant in ψ has no effect.
        """
        attempt = self._attempt
        return uncertainty.influence_errors(attempt.support, attempt.solution.tangent, self.covariance, influence)

    def summary(self, probabilities: Floats) -> Summary:
        """All the arrays of a density's message, with the quantiles at these probabilities."""
        support, tangent = self._attempt.support, self._attempt.solution.tangent
        summary = summarise(support, self.x, self.values, self._cumulative, tangent, self.covariance, probabilities)
        if self._assumed:
            return summary._replace(errors=np.hypot(summary.errors, self._assumed.quantile_errors(self, probabilities)))
        return summary

    def quantile_band(self, p: ArrayLike) -> tuple[Any, Any]:
        """Lower and upper limits for `quantile(p)`."""
        level, reach = self.quantile(p), Z_95 * self.quantile_se(p)
        return level - reach, level + reach

    def pdf_band(self, x: ArrayLike | None = None) -> tuple[Any, Any]:
        """Lower and upper limits for the density, by default at its nodes."""
        attempt = self._attempt
        lower, upper = uncertainty.density_band(attempt.support, self.values, attempt.solution.tangent, self.covariance)
        if x is None:
            return lower, upper
        levels = np.array(x, dtype=np.float64)
        lower, upper = (np.interp(levels.ravel(), self.x, limit, left=0.0, right=0.0) for limit in (lower, upper))
        return shaped_like(levels, lower), shaped_like(levels, upper)

    def price_band(self, strike: ArrayLike, is_call: ArrayLike) -> tuple[Any, Any]:
        """Lower and upper limits for `price(strike, is_call)`."""
        strikes, calls = contracts(strike, is_call)
        support, observations = self._attempt.support, self._attempt.observations
        errors = uncertainty.price_errors(
            support,
            self._attempt.solution.tangent,
            self.covariance,
            strikes.ravel() - observations.centre,
            calls.ravel(),
        )
        prices, reach = self.price(strikes.ravel(), calls.ravel()), Z_95 * self.discount * errors
        return shaped_like(strikes, np.maximum(prices - reach, 0.0)), shaped_like(strikes, prices + reach)
