"""The former home of `despd_stream.measures.curve`."""

from despd_stream.measures.curve import accumulate, cell_of, distribution, expected_payoffs, moments, publish, quantiles

__all__ = ["accumulate", "cell_of", "distribution", "expected_payoffs", "moments", "publish", "quantiles"]
