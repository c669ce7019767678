"""The study's rivals must be able to find the truth, or beating them would prove nothing."""

import numpy as np
import pytest
from scipy.stats import genextreme

from benchmarks.study import rivals
from benchmarks.study.design import GRID, Design, rise
from despd_stream import Density

DESIGN = Design(23, "tight", 1.0)


def test_the_rivals_recover_the_density_from_exact_prices():
    assert rise(rivals.Convolution(DESIGN).oracle_fit(DESIGN.true_price)) < 0.02
    assert rise(rivals.SmoothingSpline(DESIGN).fit(DESIGN.true_price)) < 0.1
    assert rise(rivals.constrained_least_squares(DESIGN, DESIGN.true_price)) < 0.05


def test_a_gev_tail_continues_a_gev_body():
    law = genextreme(-0.1, loc=490, scale=10)
    joined = rivals.with_gev_tails(Density(GRID, law.pdf(GRID), 500.0, 1.0), np.arange(480.0, 525, 5))
    assert joined.pdf([540.0, 560.0]) == pytest.approx(law.pdf([540.0, 560.0]), rel=0.05)
