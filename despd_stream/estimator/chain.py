"""The quotes of one maturity at one moment."""

import copy
import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from despd_stream.estimator.arrays import Flags, Floats

Exercise = Literal["european", "american", "unknown"]
Premium = Literal["cash", "coin"]

_STYLES, _UNITS = get_args(Exercise), get_args(Premium)


class Chain:
    """Calls and puts of one maturity, in any order. The arrays are copied.

    Args:
        strike: Strike prices.
        is_call: True for a call and False for a put.
        bid: Bids; 0 or NaN where there is none.
        ask: Asks; 0 or NaN where there is none.
        years: Time to settlement.
        forward: The forward price, if known. It becomes the density's mean. By default the quotes decide it.
        discount: The discount factor, if known. By default it comes from put-call parity.
        tick: The smallest price step. No spread counts as narrower than this.
        exercise: `european`, `american`, or `unknown` for American unless the quotes rule that out.
        spot: The price of the underlying, if known. It helps to tell the interest rate of an American chain.
        premium: `cash`, or `coin` for inverse options, whose prices and tick are fractions of the underlying.
        age: Seconds since each quote was last confirmed, if known. Where quotes conflict, the newer ones prevail.
        moves: Two rows that hold, for each quote, the least and the greatest relative move of the forward
            (F now / F then − 1) since a moment at which the quote may last have been right. The fit widens each
            quote by what such a move does to its price. Zeros mean that the quote is up to date.

    Unusable quotes are no error here: `fit` sets them aside and counts them.
    """

    __slots__ = (
        "age", "ask", "bid", "discount", "exercise", "forward", "is_call", "moves", "premium", "spot", "strike",
        "tick", "years",
    )  # fmt: skip

    def __init__(
        self,
        strike: ArrayLike,
        is_call: ArrayLike,
        bid: ArrayLike,
        ask: ArrayLike,
        years: float,
        forward: float | None = None,
        discount: float | None = None,
        tick: float | None = None,
        exercise: Exercise = "european",
        spot: float | None = None,
        premium: Premium = "cash",
        age: ArrayLike | None = None,
        moves: ArrayLike | None = None,
    ) -> None:
        self.strike = _numbers("strike", strike)
        self.is_call = call_flags(is_call)
        self.bid = _numbers("bid", bid)
        self.ask = _numbers("ask", ask)
        if not (self.strike.ndim == 1 and self.strike.shape == self.is_call.shape == self.bid.shape == self.ask.shape):
            shapes = ", ".join(str(column.shape) for column in (self.strike, self.is_call, self.bid, self.ask))
            raise ValueError(f"strike, is_call, bid and ask must be flat arrays of one length, not of shapes {shapes}")
        self.age = None if age is None else _numbers("age", age)
        if self.age is not None and not (self.age.shape == self.strike.shape and np.isfinite(self.age).all()):
            raise ValueError(f"age must hold a finite number for each of the {len(self)} quotes")
        self.moves = None if moves is None else np.ascontiguousarray(_numbers("moves", moves))
        if self.moves is not None and self.moves.shape != (2, len(self)):
            raise ValueError(f"moves must have two rows of {len(self)} numbers, not the shape {self.moves.shape}")
        self.years = _positive("years", years)
        self.forward = None if forward is None else _positive("forward", forward)
        self.discount = None if discount is None else _positive("discount", discount)
        self.tick = None if tick is None else _positive("tick", tick)
        self.spot = None if spot is None else _positive("spot", spot)
        if exercise not in _STYLES:
            raise ValueError(f"exercise must be one of {', '.join(_STYLES)}, not {exercise!r}")
        if premium not in _UNITS:
            raise ValueError(f"premium must be one of {', '.join(_UNITS)}, not {premium!r}")
        if premium == "coin" and exercise == "american":
            raise ValueError("American exercise is not modelled for premiums in coin")
        self.exercise, self.premium = exercise, premium

    def with_prices(self, bid: Floats, ask: Floats, discount: float | None = None, unit: float = 1.0) -> "Chain":
        """Return the same contracts as European options in cash, at these prices times `unit`."""
        chain = copy.copy(self)
        chain.bid, chain.ask, chain.tick = bid * unit, ask * unit, self.tick and self.tick * unit
        chain.discount, chain.exercise, chain.premium = discount or self.discount, "european", "cash"
        return chain

    def __len__(self) -> int:
        return len(self.strike)

    def __repr__(self) -> str:
        calls = int(self.is_call.sum())
        return f"Chain({calls} calls, {len(self) - calls} puts, years={self.years:.6g})"


def call_flags(is_call: ArrayLike) -> Flags:
    """Return the flags as booleans. Refuse text and numbers other than 0 and 1, which NumPy would read as True."""
    flags = np.array(is_call)
    if flags.dtype != np.bool_:
        if flags.dtype.kind in "US" or not ((flags == 0) | (flags == 1)).all():
            raise ValueError("is_call must be True for a call and False for a put; for text, pass right == 'C'")
        flags = flags.astype(np.bool_)
    return flags


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None


def _positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)
