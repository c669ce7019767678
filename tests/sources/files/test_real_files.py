"""Vendors' own files, where they are at hand."""

import json
from datetime import date

import polars as pl
import pytest
from typer.testing import CliRunner

from despd_stream import read_chains
from despd_stream.cli.app import app
from despd_stream.estimator.fitting import fit
from despd_stream.market.calendar import from_ns
from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import parse_symbol
from despd_stream.sources.files.chains import last_snapshots
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes
from tests.sources.files.dbn_files import metadata, quote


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


# The flags, then the root of the nearest expiry, its days left and its forward, and the count of unexpired maturities.
MARKETS = {
    "kospi200_ticks_2011-02-16.csv.gz": ({}, "KOSPI", 22.25, 264.7, 4),
    "deribit_btc_book_summary_2023-12-23.json": ({}, "BTC.DERIBIT", 0.826, 43_707, 11),
    "deribit_btc_website_2025-08-30.csv": (
        {"as_of": "2025-08-30", "expiry": "2025-12-26"},
        *("BTC.DERIBIT", 118, 111_400, 1),
    ),
    "option-chain-ED-NIFTY-04-Aug-2026.csv": ({"as_of": "2026-07-31"}, "NIFTY", 4, 24_370, 1),
    "nse_nifty_2022-03-28.json.gz": ({}, "NIFTY", 3.196, 17_022, 21),
    "eurostoxx50_2023-07.csv": ({"as_of": "2023-07-09"}, "OESX", 13.771, 4287, 13),
    "spy_2026-07-28.csv.gz": ({}, "SPY", 1, 741, 34),
    "spx_2026-07-28.csv.gz": ({}, "SPXW", 1, 7429, 59),
    "SPY_0dte_2026-07-22.csv.gz": ({}, "SPY", 11.6 / 1440, 748, 1),
    "aapl_2025-10-06.csv": ({}, "AAPL", 4, 256.84, 21),
    "unh_2026-07-15.json": ({}, "UNH", 2.112, 420.6, 18),
    "ussteel_2025-01-28.csv": (
        {"as_of": "2025-01-28", "expiry": "2025-12-19", "right": "call"},
        *("USSTEEL", 325, None, 1),
    ),
    "wti_2025-09-08.csv": ({"as_of": "2025-09-08", "expiry": "2025-12-16"}, "WTI", 99.042, 61.69, 1),
    "cboe_rut_2023-09-20.json.gz": ({}, "RUTW", 2, 1806, 25),
    "tda_spy_2020-01-29.json": ({}, "SPY", 1.99, 326.2, 1),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MARKETS)
def test_each_markets_file_gives_a_density_with_the_right_root_and_time_left(real_data, name):
    flags, root, days, forward, count = MARKETS[name]
    chains = read_chains(real_data / "markets" / name, strict=True, **flags)
    (found, _), chain = next(iter(chains.items()))
    assert (found, len(chains)) == (root, count)
    assert chain.years * 365 == pytest.approx(days, abs=0.001)
    assert fit(chain).forward == (pytest.approx(forward, rel=0.01) if forward else pytest.approx(37, abs=2))


def test_deribits_forwards_are_those_that_it_publishes(real_data):
    path = real_data / "markets" / "deribit_btc_book_summary_2023-12-23.json"
    rows = json.loads(path.read_bytes())["result"]
    published = {parse_symbol(row["instrument_name"])[:2]: row["underlying_price"] for row in rows}
    assert {key: fit(chain).forward for key, chain in read_chains(path).items()} == pytest.approx(published, rel=0.003)


def replay(path, out, *flags):
    result = CliRunner().invoke(app, ["replay", str(path), "--out", str(out), *flags], catch_exceptions=False)
    assert result.exit_code == 0
    densities = (result for result in map(json.loads, out.read_bytes().splitlines()) if result["type"] == "density")
    return [density | {"fit": density["fit"] | {"seconds": 0}} for density in densities]


def test_the_kospi_ticks_give_densities_throughout(real_data, tmp_path):
    densities = replay(real_data / "markets" / "kospi200_ticks_2011-02-16.csv.gz", tmp_path / "out.jsonl")
    assert len(densities) > 300


def test_the_real_day_as_dbn_gives_the_densities_of_its_csv(real_data, tmp_path):
    path = real_data / "spxw_2018-01-05_1min.csv.gz"
    types = {"quote_datetime": pl.Datetime, "expiration": pl.Date} | dict.fromkeys(("strike", "bid", "ask"), pl.Float64)
    day = pl.read_csv(path, infer_schema=False, schema_overrides=types)
    thousandths = (pl.col("strike") * 1000).cast(pl.Int64).cast(pl.String).str.zfill(8)
    symbol = pl.concat_str(pl.col("root").str.pad_end(6), pl.col("expiration").dt.strftime("%y%m%d"), "option_type")
    ts = pl.col("quote_datetime").dt.replace_time_zone("America/New_York").dt.epoch("ns")
    rows = day.select(symbol + thousandths, ts, "bid", "ask").sort("quote_datetime").rows()
    ids = {symbol: number for number, symbol in enumerate({row[0] for row in rows})}
    head = metadata([(symbol, date(2018, 1, 5), number) for symbol, number in ids.items()])
    (tmp_path / "day.dbn").write_bytes(head + b"".join(quote(ids[symbol], *rest) for symbol, *rest in rows))
    # OPRA carries no index level.
    no_index = [f"--column={name}=" for name in ("underlying", "underlying_bid", "underlying_ask")]
    from_csv = replay(path, tmp_path / "csv.jsonl", *no_index)
    assert len(from_csv) > 1000
    assert replay(tmp_path / "day.dbn", tmp_path / "dbn.jsonl") == from_csv
