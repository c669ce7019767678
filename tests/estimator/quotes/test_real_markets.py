"""American exercise on real quotes: SPY against its European twin, and a share on the eve of earnings."""

import numpy as np
import pytest

from despd_stream import fit, read_chains

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PERCENTILES = [0.05, 0.25, 0.5, 0.75, 0.95]


def rate(result):
    return -np.log(result.discount) / result.years


def test_spy_gives_the_densities_and_rates_of_spx(real_data):
    spy, spx = (read_chains(real_data / f"markets/{name}_2026-07-28.csv.gz") for name in ("spy", "spx"))
    compared = 0
    for (_, expiry), chain in spy.items():
        american, twin = fit(chain), spx.get(("SPXW", expiry)) or spx.get(("SPX", expiry))
        assert american.discount <= 1
        assert american.status == "ok" or chain.years < 30 / 365
        if twin and chain.years >= 30 / 365:
            european, compared = fit(twin), compared + 1
            gaps = american.quantile(PERCENTILES) / american.forward - european.quantile(PERCENTILES) / european.forward
            assert np.abs(gaps).max() * european.forward / european.sd <= (0.015 if chain.years < 1 else 0.04), expiry
            assert chain.years < 0.25 or rate(american) == pytest.approx(rate(european), abs=0.01), expiry
    assert compared == 20


def test_unh_keeps_its_two_peaks(real_data):
    chains = read_chains(real_data / "markets/unh_2026-07-15.json")
    result = fit(chains[min(chains)])
    x, pdf = result.x[1:-1], result.values
    peaks = x[(pdf[1:-1] > np.maximum(pdf[:-2], pdf[2:])) & (pdf[1:-1] > pdf.max() / 5)]
    assert result.status == "ok"
    assert result.forward == pytest.approx(420.7, abs=0.5)
    assert len(peaks) == 2
    assert peaks[0] < 410 < 430 < peaks[1]
