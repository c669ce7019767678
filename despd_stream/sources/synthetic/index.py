"""The path of the synthetic index through one day."""

import numpy as np

from despd_stream.sources.synthetic.truth import Floats

_DAILY_NOISE = 0.004
# The share of the sell-off reached at each share of the day: calm, a first leg down, a rebound, a second leg.
_SELL_OFF_TIMES = (0.0, 0.25, 0.42, 0.62, 0.88, 1.0)
_SELL_OFF_DEPTHS = (0.0, -0.05, 0.7, 0.1, 1.0, 0.9)


def index_path(opening: float, steps: int, sell_off: float, random: np.random.Generator) -> Floats:
    """The level at each step, and lastly at the close."""
    walk = np.append(0.0, np.cumsum(random.normal(0, _DAILY_NOISE / np.sqrt(steps), steps)))
    if sell_off:
        progress = np.linspace(0, 1, steps + 1)
        # Tied down at the close, the noise cannot undo the sell-off, whatever the seed.
        walk -= progress * walk[-1]
        walk += np.log1p(-sell_off) * np.interp(progress, _SELL_OFF_TIMES, _SELL_OFF_DEPTHS)
    return np.asarray(np.round(opening * np.exp(walk), 2))
