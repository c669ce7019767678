"""How often a fit calls itself `ok`, and how often its bands then hold the true percentiles."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from benchmarks.study.design import PROBABILITIES
from despd_stream import Fit
from despd_stream.estimator.arrays import Flags, Floats
from despd_stream.sources.synthetic.truth import TrueDensity

COLUMNS = ("ok", "Coverage 5/50/95")


class Verdict(NamedTuple):
    """`error` is the largest of the percentiles', in standard deviations."""

    is_ok: bool
    covered: Flags
    error: float


def judge(result: Fit, truth: TrueDensity) -> Verdict:
    misses = np.abs(result.quantile(PROBABILITIES) - _percentiles(truth))
    lower, upper = result.quantile_band(PROBABILITIES)
    return Verdict(result.status == "ok", misses <= (upper - lower) / 2, misses.max() / truth.sd)


def summary(verdicts: Sequence[Verdict]) -> tuple[str, str]:
    """The cells under `COLUMNS`."""
    covered = [verdict.covered for verdict in verdicts if verdict.is_ok]
    share = f"{len(covered) / len(verdicts):.0%}" if verdicts else ""
    return share, "/".join(f"{each:.0%}" for each in np.mean(covered, axis=0)) if covered else ""


@lru_cache(maxsize=1)
def _percentiles(truth: TrueDensity) -> Floats:
    return truth.quantile(PROBABILITIES)
