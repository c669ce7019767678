"""Synthetic chains for the estimator's tests."""

import numpy as np

from despd_stream import Chain
from despd_stream.sources.synthetic.quotes import quote, synthetic_chain

BODY = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def make(**settings):
    """An index-like chain and its true density."""
    drawn = synthetic_chain(**settings)
    return Chain(drawn.strike, drawn.is_call, drawn.bid, drawn.ask, drawn.years), drawn.truth


def quoted(truth, strikes, years=0.05, seed=0):
    strike, is_call = np.tile(strikes, 2), np.repeat([True, False], len(strikes))
    lean = np.random.default_rng(seed).uniform(-1, 1, len(strike))
    return Chain(strike, is_call, *quote(truth.price(strike, is_call), lean), years)


def changed(chain, keep=slice(None), **fields):
    """A copy with some fields replaced, and only the quotes in `keep`."""
    fields = {name: getattr(chain, name) for name in Chain.__slots__} | fields
    return Chain(**{name: value[keep] if np.ndim(value) else value for name, value in fields.items()})


def distance(one, other):
    """The largest gap between the 5th to 95th percentiles of two densities, in standard deviations."""
    return np.abs(one.quantile(BODY) - other.quantile(BODY)).max() / other.sd


def peaks(density):
    """The number of local maxima that reach a fiftieth of the highest."""
    values = density.values
    return int(((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]) & (values[1:-1] > values.max() / 50)).sum())
