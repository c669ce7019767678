"""What a fit remembers of the quotes up to its own, and how fast that goes out of date."""

import base64
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.solver.prediction import ROWS, StandingQuotes, Transition, predict
from despd_stream.estimator.solver.problem import Problem
from despd_stream.estimator.solver.step import Prior

_VERSION = 1
# The stored names of the numbers, in the order of the fields.
_NUMBERS = ("years", "forward", "offset", "width", "smoothing", "noise", "strain", "lag")
_FEWEST = 4
_SECONDS_PER_YEAR = 365 * 86_400

# The density changes with the news, which is measured by the squared move of the forward in widths. Time brings some
# even if the forward is back where it was: this share of what it brings on average.
_QUIET_NEWS = 0.3
# Variances for one unit of news, a month from expiry. They grow with the fourth root of the time left.
_RESHAPING, _WIDENING = 0.15, 0.1
# Towards the close a density stops shrinking by the clock, as the closing auction still lies ahead.
_CLOSING_SECONDS = 3600.0
_FADING_SECONDS = 3600.0
_LONGEST_SECONDS = 4 * 3600.0
_SHORTEST_SECONDS = 0.1


def can_remember(options: FitOptions) -> bool:
    """Tell whether the method allows memory: η must mean the same at every snapshot, and errors be independent."""
    return options.support == "adaptive" and options.weights == "spread"


class Memory(NamedTuple):
    """The state of the Kalman filter: a fit's η at `position`, and the evidence for it.

    That evidence is the `prior` that the fit was given, and its own `standing` quotes. Its mean was `forward`, which
    lay `offset` widths from its centre. Bids have lain as far as `reach` widths below and above. The next fit allows
    its quotes a `lag` of so many widths from the outset.
    """

    position: Floats
    eta: Floats
    prior: Prior
    standing: StandingQuotes
    reach: tuple[float, float]
    years: float
    forward: float
    offset: float
    width: float
    lambda_: float
    sigma2: float
    stale_share: float
    lag: float

    def applies_at(self, years: float) -> bool:
        """Tell whether a snapshot with this time to expiry is later than the memory, but not by many hours."""
        return 0 <= self._seconds_until(years) <= _LONGEST_SECONDS

    def reach_at(self, years: float) -> tuple[float, float]:
        """Return `reach`, the range of earlier bids, decayed for the time that has passed by a later snapshot."""
        kept = math.exp(-self._seconds_until(years) / _LONGEST_SECONDS)
        return kept * self.reach[0], kept * self.reach[1]

    def predict(self, problem: Problem, inflation: float) -> tuple[Prior, Floats, Floats]:
        """Run the predict step for a later snapshot, in a market that drifts `inflation` times as fast as usual."""
        reading, observations, years = problem.reading, problem.observations, problem.reading.chain.years
        seconds, shrink = max(self._seconds_until(years), _SHORTEST_SECONDS), math.sqrt(years / self.years)
        news = _QUIET_NEWS * seconds / _SECONDS_PER_YEAR / years
        news += ((observations.centre - self.forward) / observations.width) ** 2
        drift = inflation * news * (12 * years) ** 0.25 / self.sigma2
        drift *= 1 + (_CLOSING_SECONDS / _SECONDS_PER_YEAR / years) ** 2
        transition = Transition(
            seconds, self.forward, self.offset, shrink, shrink * self.width / observations.width,
            _RESHAPING * drift, _WIDENING * drift, math.exp(-seconds / _FADING_SECONDS),
        )  # fmt: skip
        given = self.prior[:], problem.support[:], transition[:]
        return predict(given, self.position, self.eta, self.standing, reading.contracts)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values for JSON. They are exact, so a fit from the stored memory is the same to the last bit."""
        triangle = self.prior.information[np.triu_indices(len(self.prior.score))]
        arrays = {"position": self.position, "eta": self.eta, "information": triangle, "score": self.prior.score}
        stored = {name: _encode(values, "<f8") for name, values in arrays.items()}
        stored["standing"] = _encode(self.standing, "<f4")
        numbers = dict(zip(_NUMBERS, map(float, self[5:]), strict=True))
        return {"v": _VERSION, **stored, "reach": [float(side) for side in self.reach], **numbers}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "Memory":
        if stored.get("v") != _VERSION:
            raise ValueError(f"a memory of version {stored.get('v')!r} cannot be read; this release has {_VERSION}")
        position, eta, score = (_decode(stored[name], "<f8") for name in ("position", "eta", "score"))
        size = len(score)
        if not (len(position) == len(eta) >= _FEWEST and size in (0, len(eta)) and (np.diff(position) > 0).all()):
            raise ValueError("a memory needs rising positions, and as many values of eta and of the score")
        information, (rows, columns) = np.empty((size, size)), np.triu_indices(size)
        information[rows, columns] = information[columns, rows] = _decode(stored["information"], "<f8")
        standing, (below, above) = _decode(stored["standing"], "<f4").reshape(ROWS, -1), map(float, stored["reach"])
        if not all(0 < stored[name] < math.inf for name in ("years", "width", "smoothing", "noise")):
            raise ValueError("a memory needs a positive time to expiry, width, lambda and noise")
        numbers = {"lag": 0.0, **stored}  # Release 0.2.0 stored no lag.
        fields = (float(numbers[name]) for name in _NUMBERS)
        return Memory(position, eta, Prior(information, score), standing, (below, above), *fields)

    def _seconds_until(self, years: float) -> float:
        return (self.years - years) * _SECONDS_PER_YEAR


def _encode(values: Floats | StandingQuotes, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _decode(text: str, kind: str) -> Any:
    return np.frombuffer(base64.b64decode(text, validate=True), kind).copy()
