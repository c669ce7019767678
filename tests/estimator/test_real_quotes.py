from datetime import date

import numpy as np
import pytest

from benchmarks.real_chains import FOUR_WEEKS, REAL_DAY, chains
from despd_stream import FitOptions, fit, read_chains
from tests.estimator.chains import distance, peaks

pytestmark = pytest.mark.usefixtures("real_data")


@pytest.mark.parametrize("expiry", [date(2018, 1, 5), FOUR_WEEKS, date(2018, 2, 9)], ids=str)
def test_warm_and_cold_fits_agree_along_the_real_day(expiry):
    warm, gaps = None, []
    for chain in chains(REAL_DAY, expiry):
        warm = fit(chain, warm)
        gaps.append(distance(warm, fit(chain)))
    assert len(gaps) > 380
    assert np.mean(np.array(gaps) < 0.02) >= 0.99


def test_the_papers_chain_gives_the_same_body_by_every_support():
    (chain,) = chains("spx_2013-04-19.csv")
    default = fit(chain)
    assert (default.status, default.inside) == ("ok", 1.0)
    np.testing.assert_allclose(default.quantile([0.05, 0.5, 0.95]), [1374, 1567, 1660], atol=0.03 * default.sd)
    for support in ("uniform", "gauss_legendre"):
        assert distance(fit(chain, options=FitOptions(preset="paper", support=support)), default) < 0.1


@pytest.mark.parametrize("name", [REAL_DAY, "spxw_2018_jan_feb_daily.csv", "spxw_2019-06-26_1545.csv"])
def test_real_quotes_are_repriced_inside_their_spreads(name):
    inside = scored = 0
    for chain in chains(name):
        density = fit(chain)
        price = density.price(chain.strike, chain.is_call)
        counted = (chain.bid > 0) & (chain.ask >= chain.bid) & (chain.is_call == (chain.strike > density.forward))
        inside += np.sum(counted & (price >= chain.bid - 0.005) & (price <= chain.ask + 0.005))
        scored += np.sum(counted)
    assert inside >= 0.99 * scored > 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_ok_density_of_march_2020_has_a_second_peak(real_data):
    fits = {
        expiry: fit(chain) for (_, expiry), chain in read_chains(real_data / "layouts/cboe_quotedata_2020.dat").items()
    }
    assert fits[date(2020, 12, 18)].status == "ok"
    assert fits[date(2020, 12, 18)].inside > 0.97
    assert {peaks(result) for result in fits.values() if result.status == "ok"} == {1}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_us_steel_keeps_its_two_peaks(real_data):
    facts = {"as_of": "2025-01-28", "expiry": "2025-12-19", "right": "call"}
    (chain,) = read_chains(real_data / "markets/ussteel_2025-01-28.csv", **facts).values()
    assert peaks(fit(chain)) == 2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_liquid_expiries_of_nifty_are_ok(real_data):
    march = read_chains(real_data / "markets/nse_nifty_2022-03-28.json.gz")
    august = read_chains(real_data / "markets/option-chain-ED-NIFTY-04-Aug-2026.csv", as_of="2026-07-31")
    fits = [fit(chain) for chain in (*(march[key] for key in sorted(march)[:5]), *august.values())]
    assert [(result.status, peaks(result)) for result in fits] == [("ok", 1)] * 6
