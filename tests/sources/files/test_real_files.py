"""Vendors' own files, where they are at hand."""

from datetime import date

import pytest

from despd_stream.estimator.fitting import fit
from despd_stream.market.calendar import from_ns
from despd_stream.market.products import ProductTable
from despd_stream.sources.files.chains import last_snapshots
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes


def fit_quoted_maturities(path, **options):
    with open_quotes([path], ReadOptions(strict=True, **options)) as source:
        snapshots = last_snapshots(source.batches(), ProductTable())
    return [(each, fit(each.chain)) for each in snapshots if each.chain is not None and each.chain.ask.any()]


@pytest.mark.parametrize(
    ("name", "day", "level"),
    [
        ("cboe_quotedata_2018.csv", date(2018, 10, 15), 2751),
        ("cboe_quotedata_2020.dat", date(2020, 3, 20), 2305),
        ("datashop_eod_vix.csv", date(2016, 6, 1), 14.6),
        ("ivolatility.csv", date(2011, 1, 7), 1272),
        ("optionmetrics.csv", date(2020, 12, 1), 3662),
    ],
)
def test_every_quoted_maturity_is_fitted_and_the_nearest_forward_is_the_days_level(real_data, name, day, level):
    nearest, density = fit_quoted_maturities(real_data / "layouts" / name)[0]
    assert from_ns(nearest.ts).date() == day
    assert density.forward == pytest.approx(level, rel=0.005)


def test_yfinances_stale_rows_leave_most_maturities_sound(real_data):
    fits = fit_quoted_maturities(real_data / "layouts" / "yfinance_2026-01-30.csv", as_of="filename")
    sound = [density for _, density in fits if density.status == "ok"]
    assert len(sound) >= 0.85 * len(fits)
    assert min(density.inside for density in sound) >= 0.9
