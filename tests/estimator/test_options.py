import numpy as np
import pytest

from despd_stream import Chain, FitOptions, fit
from tests.estimator.chains import changed, distance, make


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    "choice",
    [
        {"support": "uniform"},
        {"support": "gauss_legendre"},
        {"penalty_order": 2},
        *({"smoothing": criterion} for criterion in ("aic", "bic", "gcv")),
        *({"weights": weights} for weights in ("none", "ratio", "spread", "ar1")),
    ],
    ids=str,
)
def test_every_choice_converges_near_the_truth(preset, choice):
    chain, truth = make()
    result = fit(chain, options=FitOptions(preset=preset, nodes=100, **choice))
    assert result.converged
    assert distance(result, truth) < 0.05


@pytest.mark.parametrize("criterion", ["aic", "bic", "gcv"])
def test_a_criterion_is_lowest_at_the_lambda_it_chooses(criterion):
    chain, _ = make()
    count, plain = len(chain), {"robust": False, "zero_bids_as_bounds": False, "falling_tails": False}

    def value(result):
        miss = (chain.bid + chain.ask - 2 * result.price(chain.strike, chain.is_call)) / (chain.ask - chain.bid)
        complexity = {
            "aic": 2 * result.ed,
            "bic": np.log(count) * result.ed,
            "gcv": -2 * count * np.log(1 - result.ed / count),
        }
        return count * np.log(miss @ miss) + complexity[criterion]

    chosen = fit(chain, options=FitOptions(smoothing=criterion, **plain))
    for factor in (0.3, 3):
        fixed = fit(chain, options=FitOptions(smoothing=factor * chosen.lambda_, **plain))
        assert fixed.lambda_ == factor * chosen.lambda_
        assert value(chosen) < value(fixed)


@pytest.mark.parametrize("rho", [0.0, 0.7])
def test_ar1_weights_estimate_the_correlation_along_the_strikes(rho):
    chain, truth = make(strikes=400)
    noise = np.random.default_rng(3).normal(0, 0.02, len(chain))
    for i in range(1, len(noise)):
        noise[i] += rho * noise[i - 1]
    price = truth.price(chain.strike, chain.is_call) + noise
    result = fit(changed(chain, price > 0.2, bid=price - 0.1, ask=price + 0.1), options=FitOptions(weights="ar1"))
    assert result.rho == pytest.approx(rho, abs=0.1)


@pytest.mark.parametrize(
    ("choice", "complaint"),
    [
        ({"preset": "papre"}, "default, paper"),
        ({"weights": "spreads"}, "weights must be one of"),
        ({"smoothing": 0.0}, "positive"),
        ({"penalty_order": 4}, "2, 3"),
        ({"rate": 5}, "0.05 for 5%"),
    ],
)
def test_a_wrong_option_names_the_right_ones(choice, complaint):
    with pytest.raises(ValueError, match=complaint):
        FitOptions(**choice)


@pytest.mark.parametrize(
    ("field", "complaint"),
    [
        ({"is_call": ["C", "P"]}, "right == 'C'"),
        ({"is_call": [1, -1]}, "True for a call"),
        ({"bid": [1.0]}, "one length"),
        ({"ask": ["1.5", "n/a"]}, "ask must hold numbers"),
        ({"years": 0}, "years must be positive"),
        ({"forward": float("nan")}, "forward must be positive"),
    ],
)
def test_a_malformed_chain_is_refused(field, complaint):
    with pytest.raises(ValueError, match=complaint):
        Chain(**{"strike": [1, 2], "is_call": [True, False], "bid": [1, 1], "ask": [2, 2], "years": 1} | field)
