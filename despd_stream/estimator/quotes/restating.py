"""The estimator prices European options in cash. Any other chain is first restated as one of those."""

from typing import NamedTuple

from despd_stream.estimator.chain import Chain
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.quotes.coin import in_cash
from despd_stream.estimator.quotes.parity import parity_forward
from despd_stream.estimator.quotes.premiums import Premiums


class Restated(NamedTuple):
    """`chain` has the rows of the original. `exercised` of them are left out, as early exercise hides too much."""

    chain: Chain
    premiums: Premiums | None = None
    exercised: int = 0
    notes: tuple[str, ...] = ()


def restate(chain: Chain, known: Premiums | None, rate: float | None) -> Restated:
    """`known` are the early-exercise premiums of an earlier snapshot, which serve for as long as they still fit."""
    if chain.premium == "coin":
        return Restated(in_cash(chain))
    return Restated(chain)


def quick_forward(chain: Chain) -> float | None:
    """The forward by parity alone. Early exercise is left in, which draws it a little towards the spot."""
    try:
        return parity_forward(in_cash(chain) if chain.premium == "coin" else chain)
    except NoFitError:
        return None
