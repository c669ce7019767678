"""What one fit hands to the next as its starting point."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from despd_stream.estimator.arrays import Floats
from despd_stream.estimator.quotes.premiums import Premiums

_VERSION = 1


class WarmStart(NamedTuple):
    """A fit's η and λ, with each coefficient's `position` in widths from the forward.

    In those coordinates η barely moves when the index moves or time passes. `stale_share` is the share of quotes that
    the fit found stale, and `premiums` are its prices of early exercise.
    """

    position: Floats
    eta: Floats
    lambda_: float
    stale_share: float = 0.0
    premiums: Premiums | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain numbers and lists, which any JSON encoder accepts."""
        stored = {"v": _VERSION, "position": self.position.tolist(), "eta": self.eta.tolist()}
        stored |= {"lambda": float(self.lambda_), "strain": float(self.stale_share)}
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
