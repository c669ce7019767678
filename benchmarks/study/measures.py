"""How often the 95% bands of the measures hold their true values, among the densities that are `ok`."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from benchmarks.memory import track
from benchmarks.study import streams
from benchmarks.study.design import TRUTH, Design
from despd_stream import Chain, Density, Fit, fit
from despd_stream.estimator.uncertainty import Z_95
from despd_stream.measures.names import DEFAULT_MEASURES
from despd_stream.sources.synthetic.quotes import synthetic_chain
from despd_stream.sources.synthetic.truth import TrueDensity

NAMES = (*DEFAULT_MEASURES, "skewness", "kurtosis")

_DESIGNS = {
    "23 strikes, wide": Design(23, "wide", 1.0),
    "23 strikes, tight": Design(23, "tight", 1.0),
    "7 strikes, wide": Design(7, "wide", 1.0),
    "7 strikes, tight": Design(7, "tight", 1.0),
    "hidden tails, tight": Design(23, "tight", 1.0, hide_tails=True),
}


def rows(draws: int) -> Iterator[Sequence[object]]:
    for name, design in _DESIGNS.items():
        yield name, *_coverage((fit(design.quoted(price)), TRUTH) for price in design.draw(draws))
    for name, days in (("index chain, 30 days", 30), ("index chain, 1 day", 1)):
        drawn = (synthetic_chain(days / 365, seed=seed) for seed in range(max(draws // 5, 1)))
        yield name, *_coverage((fit(Chain(c.strike, c.is_call, c.bid, c.ask, c.years)), c.truth) for c in drawn)
    day = list(streams.same_day(0, shocks=6, step_seconds=60))
    fits = track(moment.chain for moment in day)
    yield "same-day stream with memory", *_coverage(zip(fits, (moment.truth for moment in day), strict=True))


def _coverage(pairs: Iterable[tuple[Fit, TrueDensity]]) -> list[str]:
    covered = []
    for result, truth in pairs:
        if result.status == "ok":
            (found, errors), true = result.measures_with_se(NAMES), _true_measures(truth, result.chain.years)
            covered.append([abs(found[name] - true[name]) <= Z_95 * errors[name] for name in NAMES])
    return [f"{share:.0%}" for share in np.mean(covered, axis=0)]


@lru_cache(maxsize=1)
def _true_measures(truth: TrueDensity, years: float) -> dict[str, float]:
    x = truth.forward * np.exp(truth.sd / truth.forward * np.linspace(-20, 10, 3001))
    return Density(x, truth.pdf(x), truth.forward, truth.discount, years).measures(NAMES)
