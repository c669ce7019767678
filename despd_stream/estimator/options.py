"""The choices within the estimator."""

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

Preset = Literal["default", "paper"]
SupportKind = Literal["adaptive", "uniform", "gauss_legendre"]
Smoothing = Literal["schall", "aic", "bic", "gcv"]
Weighting = Literal["none", "ratio", "spread", "ar1"]

_SAFEGUARDS = "robust", "zero_bids_as_bounds", "falling_tails"
_PRESETS: dict[str, dict[str, Any]] = {
    "default": {"support": "adaptive", "weights": "spread"} | dict.fromkeys(_SAFEGUARDS, True),
    "paper": {"support": "uniform", "weights": "none"} | dict.fromkeys(_SAFEGUARDS, False),
}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """How to fit. A field left at None takes the preset's value.

    Attributes:
        preset: `default`, or `paper` for the method as published.
        support: `adaptive` B-splines around the forward, the paper's `uniform` grid with one η per node, or its
            `gauss_legendre` nodes with a B-spline basis.
        nodes: Number of nodes of the paper's two supports.
        penalty_order: Order of the differences of η that are penalised, 2 or 3.
        smoothing: How λ is chosen (`schall`, `aic`, `bic` or `gcv`), or a number to fix it.
        weights: `none`, the paper's strike-to-price `ratio`, inverse squared `spread`, or `ar1` for spread
            weights with residuals correlated along the strikes.
        robust: Whether quotes that contradict the others lose their weight.
        zero_bids_as_bounds: Whether a quote with no bid only caps the price, rather than counting at its mid.
        falling_tails: Whether the tails must keep decaying.
        rate: Continuously compounded interest rate, used as far as put-call parity does not reveal the discount.
        max_iterations: Iterations after which a fit is given up as not converged.
    """

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    preset: Preset = "default"
    support: SupportKind | None = None
    nodes: int = 200
    penalty_order: int = 3
    smoothing: Smoothing | float = "schall"
    weights: Weighting | None = None
    robust: bool | None = None
    zero_bids_as_bounds: bool | None = None
    falling_tails: bool | None = None
    rate: float | None = None
    max_iterations: int = 200

    def __post_init__(self) -> None:
        _check_choice("preset", self.preset, get_args(Preset))
        for name, value in _PRESETS[self.preset].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
        _check_choice("support", self.support, get_args(SupportKind))
        _check_choice("weights", self.weights, get_args(Weighting))
        _check_choice("penalty_order", self.penalty_order, (2, 3))
        if isinstance(self.smoothing, str):
            _check_choice("smoothing", self.smoothing, get_args(Smoothing))
        elif not 0 < self.smoothing < math.inf:
            raise ValueError(f"a fixed smoothing parameter must be positive and finite, not {self.smoothing}")
        if not 20 <= self.nodes <= 1000:
            raise ValueError(f"nodes must be from 20 to 1000, not {self.nodes}")
        if self.rate is not None and not -0.2 <= self.rate <= 1:
            raise ValueError(f"rate must be a fraction from -0.2 to 1 (0.05 for 5%), not {self.rate}")
        if self.max_iterations < 1:
            raise ValueError(f"max_iterations must be at least 1, not {self.max_iterations}")


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")
