"""Restates American and coin chains as European options in cash, which are all that the estimator prices."""

from typing import NamedTuple

from despd_stream.estimator.chain import Chain
from despd_stream.estimator.quotes.coin import in_cash
from despd_stream.estimator.quotes.parity import read
from despd_stream.estimator.quotes.premiums import Premiums
from despd_stream.estimator.quotes.screening import FEWEST_BIDS

_ONE_SIDED = "one side of an American chain does not reveal the dividends; a large one would move the percentiles"
_GUESSED = "early exercise may be worth more than the spreads, and its price is a guess without both calls and puts"


class Restated(NamedTuple):
    """A European `chain` with the original's rows, of which `exercised` are left out for their large premiums."""

    chain: Chain
    premiums: Premiums | None = None
    exercised: int = 0
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def restate(chain: Chain, known: Premiums | None, rate: float | None) -> Restated:
    """Restate a chain as European options priced in cash, converting coin prices or removing early exercise.

    The `known` early-exercise premiums of an earlier snapshot are reused for as long as they fit the quotes.
    """
    if chain.premium == "coin":
        return Restated(in_cash(chain))
    if chain.exercise == "european":
        return Restated(chain)
    # Importing a module of kernels takes time, which European chains need not spend.
    from despd_stream.estimator.quotes.american import as_european, find_premiums, follow, is_guesswork

    quotes, screening, parity = read(chain, rate, widen=False)
    forward = follow(known, chain, quotes) if known else None
    if forward is None:
        known = find_premiums(chain, quotes, parity, rate) if screening.bids >= FEWEST_BIDS else None
    if known is None:
        return Restated(chain)
    if known.is_european:
        return Restated(chain, known, notes=("the quotes rule out early exercise, so they are taken as European",))
    forward = forward or known.forward
    european, left_out = as_european(chain, quotes, known, forward)
    if parity.pairs < 2 and is_guesswork(quotes, known, forward):
        return Restated(european, known, left_out, doubts=(_GUESSED,))
    is_one_sided = quotes.is_call.all() or not quotes.is_call.any()
    return Restated(european, known, left_out, (_ONE_SIDED,) if is_one_sided else ())
