import math

import numpy as np
import pytest

from despd_stream.estimator.density import Density
from despd_stream.messages.results import FittedQuotes
from despd_stream.views.smile import smile
from tests.tracking.builders import EXPIRY, density_result


def test_fit_and_quotes_give_back_the_volatilities_that_priced_them():
    strikes = np.array([1000.0, 4600.0, 4900.0, 5300.0])
    bid, ask = (
        0.9 * Density.from_message(density_result(EXPIRY, volatility=each)).price(strikes, strikes > 5000)
        for each in (0.19, 0.22)
    )
    bid[1] = 0
    quotes = FittedQuotes(strike=strikes.tolist(), bid=bid.tolist(), ask=ask.tolist())

    curves = smile(density_result(EXPIRY, volatility=0.2).model_copy(update={"discount": 0.9, "quotes": quotes}))

    assert curves.fitted == pytest.approx([20] * len(curves.strike), abs=0.05)
    assert curves.quoted_strike == [4600, 4900, 5300]
    assert curves.bid == pytest.approx([math.nan, 19, 19], abs=0.05, nan_ok=True)
    assert curves.ask == pytest.approx([22, 22, 22], abs=0.05)
