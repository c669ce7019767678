"""What one fit hands to the next."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.quotes.premiums import Premiums

_VERSION = 1


class WarmStart(NamedTuple):
    """η and λ, with each coefficient's distance from the forward in at-the-money standard deviations.

    In those coordinates η barely moves when the index moves or time passes. `strain` is the share of quotes that
    looked stale and have been looked into, so that the same few need not be looked into at every snapshot.
    """

    position: Floats
    eta: Floats
    smoothing: float
    strain: float = 0.0
    premiums: Premiums | None = None

    def to_dict(self) -> dict[str, Any]:
        position, eta = self.position.tolist(), self.eta.tolist()
        numbers = {"lambda": float(self.smoothing), "strain": float(self.strain)}
        stored = {"v": _VERSION, "position": position, "eta": eta} | numbers
        return stored | {"premiums": self.premiums.to_dict()} if self.premiums else stored

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "WarmStart":
        if stored.get("v") != _VERSION:
            raise ValueError(f"a warm start of version {stored.get('v')!r} cannot be read; this release has {_VERSION}")
        position, eta = np.array(stored["position"], np.float64), np.array(stored["eta"], np.float64)
        sound = position.ndim == 1 and position.shape == eta.shape and len(eta) > 1 and np.isfinite(eta).all()
        if not (sound and (np.diff(position) > 0).all() and 0 < stored["lambda"] < math.inf):
            raise ValueError("a warm start needs rising positions, as many finite values of eta, and a positive lambda")
        premiums = Premiums.from_dict(stored["premiums"]) if "premiums" in stored else None
        return WarmStart(position, eta, float(stored["lambda"]), float(stored.get("strain", 0.0)), premiums)
