import numpy as np
import pytest

from despd_stream.estimator.chain import Chain
from despd_stream.estimator.fitting import fit
from despd_stream.sources.synthetic.truth import TrueDensity
from despd_stream.views.plot import draw_fits


def test_the_picture_shows_the_fitted_density_and_marks_a_stale_quote():
    strike, is_call = np.tile(np.arange(4200.0, 5600.0, 25.0), 2), np.repeat([False, True], 56)
    price = TrueDensity.skewed(5010, years=0.05, volatility=0.2, rate=0.03).price(strike, is_call)
    price[(strike == 4800) & ~is_call] += 8
    chain = Chain(strike, is_call, np.maximum(price - 0.3, 0), price + 0.3, years=0.05)
    result = fit(chain)

    figure = draw_fits([("synthetic", result)])

    lines = {line.get_label(): line.get_data() for axes in figure.axes for line in axes.lines}
    x, height = lines["density"]
    assert height == pytest.approx(result.pdf(x))
    assert np.transpose(lines["fit, outside"]).tolist() == [[4800, pytest.approx(-8, abs=0.3)]]
