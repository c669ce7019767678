"""Early-exercise premiums along the strikes, in the form that is kept between snapshots."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.jit import kernel


class Premiums(NamedTuple):
    """The premiums of a call and a put as `shares` of the forward, at each `moneyness`, log(strike / forward).

    They were found at this `forward` and `years`, when σ√τ at the money was `deviation` and the quotes left a `misfit`
    to parity. With `is_european` the quotes ruled early exercise out.
    """

    moneyness: Floats
    shares: Floats
    forward: float
    years: float
    rate: float
    deviation: float
    misfit: float
    is_european: bool

    def at(self, strikes: Floats, forward: float) -> Floats:
        """Return the premiums of calls in row 0, and of puts in row 1."""
        return between_nodes(self.moneyness, self.shares, strikes, forward)

    def to_dict(self) -> dict[str, Any]:
        """Return the premiums as plain Python numbers and lists, which any JSON encoder accepts."""
        return {name: np.asarray(each).tolist() for name, each in self._asdict().items()}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "Premiums":
        moneyness, shares = np.array(stored["moneyness"], np.float64), np.array(stored["shares"], np.float64)
        if not (moneyness.ndim == 1 and len(moneyness) > 1 and shares.shape == (2, len(moneyness))):
            raise ValueError("early-exercise premiums need one call and one put at each of two or more strikes")
        forward, years, rate, deviation, misfit = (float(stored[name]) for name in Premiums._fields[2:7])
        return Premiums(moneyness, shares, forward, years, rate, deviation, misfit, bool(stored["is_european"]))


@kernel
def between_nodes(moneyness: Floats, shares: Floats, strikes: Floats, forward: float) -> Floats:
    """Interpolate each row of `shares`, times the forward, at ascending strikes.

    A kink would become a spike in the density, so the curve is cubic. It runs through the square roots, which follow a
    vanishing premium more closely.
    """
    rows, last = len(shares), len(moneyness) - 1
    roots, slopes = np.sqrt(shares), np.zeros(shares.shape)
    for row in range(rows):
        for j in range(last + 1):
            left, right = max(j - 1, 0), min(j + 1, last)
            before = (roots[row, left + 1] - roots[row, left]) / (moneyness[left + 1] - moneyness[left])
            after = (roots[row, right] - roots[row, right - 1]) / (moneyness[right] - moneyness[right - 1])
            if before * after > 0:
                share = (moneyness[j] - moneyness[left]) / (moneyness[right] - moneyness[left])
                slopes[row, j] = before + share * (after - before)
    values, j = np.empty((rows, len(strikes))), 0
    for i in range(len(strikes)):
        place = math.log(strikes[i] / forward)
        while j < last - 1 and moneyness[j + 1] < place:
            j += 1
        span = moneyness[j + 1] - moneyness[j]
        t = min(max((place - moneyness[j]) / span, 0.0), 1.0)
        for row in range(rows):
            rise = roots[row, j + 1] - roots[row, j]
            bend = (1 - t) * (span * slopes[row, j] - rise) - t * (span * slopes[row, j + 1] - rise)
            values[row, i] = forward * (roots[row, j] + t * rise + t * (1 - t) * bend) ** 2
    return values
