"""How often a fit calls itself `ok`, and how often its bands then hold the true percentiles."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from benchmarks.study.design import PROBABILITIES
from despd_stream import Fit
from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.estimator.uncertainty import Z_95
from despd_stream.sources.synthetic.truth import TrueDensity

COLUMNS = ("ok", "Coverage 5/50/95")


class Verdict(NamedTuple):
    """How one density stands to the truth. `error` is the largest of three percentiles', in standard deviations."""

    is_ok: bool
    covered: Flags
    error: float


def judge(result: Fit, truth: TrueDensity) -> Verdict:
    figures = result.summary(PROBABILITIES)
    return judge_percentiles(result.status, figures.quantiles, figures.errors, truth)


def judge_percentiles(status: str, levels: Floats, errors: Floats, truth: TrueDensity) -> Verdict:
    misses = np.abs(levels - true_percentiles(truth))
    return Verdict(status == "ok", misses <= Z_95 * errors, misses.max() / truth.sd)


def summary(verdicts: Sequence[Verdict]) -> tuple[str, str]:
    """Return the cells under `COLUMNS`."""
    covered = [verdict.covered for verdict in verdicts if verdict.is_ok]
    share = f"{len(covered) / len(verdicts):.0%}" if verdicts else ""
    return share, "/".join(f"{each:.0%}" for each in np.mean(covered, axis=0)) if covered else ""


@lru_cache(maxsize=1)
def true_percentiles(truth: TrueDensity) -> Floats:
    """Return the true 5th, 50th and 95th percentiles. A grid and one Newton step are much quicker than bisection."""
    grid = truth.forward * np.exp(truth.sd / truth.forward * np.linspace(-4, 3, 141))
    levels = np.interp(PROBABILITIES, truth.cdf(grid), grid)
    return np.asarray(levels - (truth.cdf(levels) - PROBABILITIES) / truth.pdf(levels))
