"""What memory is worth: steadier percentiles, quotes that go missing, and the error against a known density."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date

import numpy as np

from benchmarks.real_chains import FOUR_WEEKS, REAL_DAY, chains
from benchmarks.study import streams
from benchmarks.study.design import rise
from benchmarks.table import Row
from despd_stream import Chain, Fit, fit
from despd_stream.estimator.arrays import Flags

SAME_DAY = date(2018, 1, 5)
# Counts of the real day's snapshots, which come each minute from 09:31.
UNTIL_15_30, UNTIL_15_45 = 360, 375
WITHDRAWN_MINUTES = 20
STREAMS = 20

MOST_JITTER, LEAST_INSIDE, LEAST_OK, LEAST_HIDDEN_INSIDE = 0.0055, 0.99, 0.97, 0.9
MOST_SETTLED_RISE, MOST_RISE_AFTER_FALL = 0.025, 0.055

_HALF_A_CENT = 0.005


def track(snapshots: Iterable[Chain], remember: bool = True, last: Fit | None = None) -> Iterator[Fit]:
    """Fit each snapshot as a keyframe."""
    for chain in snapshots:
        last = fit(chain, last, memory=last if remember else None)
        yield last


def jitter(fits: Sequence[Fit]) -> float:
    """The median move of the 5th and 95th percentiles, measured from the forward, over the distance between them."""
    edges = np.array([each.quantile([0.05, 0.95]) - each.forward for each in fits])
    return float(np.median(np.abs(np.diff(edges, axis=0)) / np.diff(edges, axis=1)[1:]))


def repriced(density: Fit, chain: Chain) -> Flags:
    """For each quote out of the money with a bid, whether the density prices it inside bid and ask."""
    scored = (chain.is_call == (chain.strike > density.forward)) & (chain.bid > 0)
    prices = density.price(chain.strike[scored], chain.is_call[scored])
    return np.asarray((chain.bid[scored] - _HALF_A_CENT <= prices) & (prices <= chain.ask[scored] + _HALF_A_CENT))


def same_day(day: Sequence[Chain], remember: bool = True) -> tuple[float, float, float]:
    """Jitter up to 15:30, and up to 15:45 the shares of quotes inside and of densities that are `ok`."""
    fits = list(track(day[:UNTIL_15_45], remember))
    inside = np.concatenate([repriced(each, each.chain) for each in fits]).mean()
    return jitter(fits[:UNTIL_15_30]), inside, float(np.mean([each.status == "ok" for each in fits]))


def hidden_inside(day: Sequence[Chain], remember: bool = True) -> list[float]:
    """Each half hour, withdraw all but the five strikes nearest the forward. Score the others as that ends."""
    fits, shares = list(track(day, remember)), []
    for start in range(30, len(day) - WITHDRAWN_MINUTES, 30):
        strikes, later = np.unique(day[start].strike), day[start + 1 :][:WITHDRAWN_MINUTES]
        shown = strikes[np.abs(strikes - fits[start].forward).argsort()[:5]]
        *_, last = track((_only(chain, np.isin(chain.strike, shown)) for chain in later), remember, fits[start])
        shares.append(float(repriced(last, _only(later[-1], ~np.isin(later[-1].strike, shown))).mean()))
    return shares


def mixture_errors(count: int, remember: bool = True) -> tuple[float, float]:
    """The median RISE once settled, and in the two snapshots after the fall."""
    errors = []
    for seed in range(count):
        moments = list(streams.mixture(seed))[: streams.FALL + 2]
        fits = track((moment.chain for moment in moments), remember)
        errors.append([rise(each, moment.truth) for each, moment in zip(fits, moments, strict=True)])
    settled, fallen = np.array(errors)[:, streams.SETTLED : streams.FALL], np.array(errors)[:, streams.FALL :]
    return float(np.median(settled)), float(np.median(fallen))


def _only(chain: Chain, kept: Flags) -> Chain:
    return Chain(
        chain.strike[kept], chain.is_call[kept], chain.bid[kept], chain.ask[kept], chain.years, tick=chain.tick
    )


def _row(measure: str, figures: Sequence[float], form: str, *, most: float | None = None, least: float = 0.0) -> Row:
    remembering, alone = figures
    target = f"at least {least:{form}}" if most is None else f"at most {most:{form}}"
    met = remembering >= least if most is None else remembering <= most
    return Row(measure, f"{remembering:{form}} (alone {alone:{form}})", target, met)


def measure() -> list[Row]:
    day, month = chains(REAL_DAY, SAME_DAY), chains(REAL_DAY, FOUR_WEEKS)
    moves, inside, ok = zip(same_day(day), same_day(day, remember=False), strict=True)
    hidden = [float(np.mean(hidden_inside(month, remember))) for remember in (True, False)]
    settled, fallen = zip(mixture_errors(STREAMS), mixture_errors(STREAMS, remember=False), strict=True)
    return [
        _row("Same-day expiry: jitter", moves, ".2%", most=MOST_JITTER),
        _row("Same-day expiry: quotes inside bid/ask", inside, ".1%", least=LEAST_INSIDE),
        _row("Same-day expiry: densities that are ok", ok, ".1%", least=LEAST_OK),
        _row("Four weeks, five strikes shown: others inside", hidden, ".1%", least=LEAST_HIDDEN_INSIDE),
        _row("Synthetic mixture: RISE once settled", settled, ".3f", most=MOST_SETTLED_RISE),
        _row("Synthetic mixture: RISE just after a fall", fallen, ".3f", most=MOST_RISE_AFTER_FALL),
    ]
