"""Early-exercise premiums along the strikes, in the form that is kept between snapshots."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats


class Premiums(NamedTuple):
    """At each `moneyness`, log(strike / forward), the premiums of a call and a put as shares of the forward.

    They were found at this `forward` and `years`, when an option at the money was worth `time_value` of the forward and
    the quotes left a `misfit` to parity. With `is_european` the quotes ruled early exercise out.
    """

    moneyness: Floats
    call: Floats
    put: Floats
    forward: float
    years: float
    rate: float
    time_value: float
    misfit: float
    is_european: bool

    def to_dict(self) -> dict[str, Any]:
        return {name: each.tolist() if isinstance(each, np.ndarray) else each for name, each in self._asdict().items()}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "Premiums":
        moneyness, call, put = (np.array(stored[name], np.float64) for name in Premiums._fields[:3])
        if not (moneyness.ndim == 1 and len(moneyness) > 1 and moneyness.shape == call.shape == put.shape):
            raise ValueError("early-exercise premiums need one call and one put at each of two or more strikes")
        forward, years, rate, time_value, misfit = (float(stored[name]) for name in Premiums._fields[3:8])
        return Premiums(moneyness, call, put, forward, years, rate, time_value, misfit, bool(stored["is_european"]))
