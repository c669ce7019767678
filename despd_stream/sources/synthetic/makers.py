"""Market makers, who decide how the quotes of one maturity follow its true prices."""

import math

import numpy as np

from despd_stream.sources.synthetic.quotes import quote
from despd_stream.sources.synthetic.truth import Floats

_SHARE_REQUOTED = 0.1
# In seconds: how long a quote rests when nothing forces it to move, and how long it takes to move when forced.
_MEAN_REST, _MEAN_LAG = 300.0, 1.0
_LEAST_SHARE_LATE = 0.05


class PromptMaker:
    """Every quote holds its true price at every step."""

    def __init__(self, contracts: int, random: np.random.Generator) -> None:
        self._random = random
        self._lean = random.uniform(-1, 1, contracts)

    def requote(self, price: Floats, seconds: float) -> tuple[Floats, Floats]:
        """Return the bids and asks that stand `seconds` after the last ones."""
        moved = self._random.uniform(size=self._lean.size) < _SHARE_REQUOTED
        self._lean[moved] = self._random.uniform(-1, 1, moved.sum())
        return quote(price, self._lean)


class RestingMaker:
    """A quote rests, repeating its error, until the true price leaves its spread. Some then move too late."""

    def __init__(self, contracts: int, random: np.random.Generator) -> None:
        self._random = random
        self._bid = self._ask = np.full(contracts, np.nan)

    def requote(self, price: Floats, seconds: float) -> tuple[Floats, Floats]:
        """Return the bids and asks that stand `seconds` after the last ones."""
        restless, late, lean = self._random.uniform(size=(3, price.size))
        due = (price < self._bid) | (price > self._ask) | (restless > math.exp(-seconds / _MEAN_REST))
        moves = np.isnan(self._bid) | (due & (late > max(math.exp(-seconds / _MEAN_LAG), _LEAST_SHARE_LATE)))
        bid, ask = quote(price, 2 * lean - 1)
        self._bid, self._ask = np.where(moves, bid, self._bid), np.where(moves, ask, self._ask)
        return self._bid, self._ask
