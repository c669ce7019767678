"""How well the surface reprices real quotes, and how far its horizons cross. docs/accuracy.md gives the figures.

A quote counts if it is out of the money and has a bid. It is inside if the price is within half a cent of its spread.
"""

import warnings
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np

from benchmarks import real_chains
from benchmarks.surface_speed import densities_of
from benchmarks.table import Row
from despd_stream import Chain, Density, Fit, NoFitError, Surface, fit, fit_surface, read_chains
from despd_stream.estimator.arrays import Floats
from despd_stream.market.calendar import from_ns
from despd_stream.market.products import ProductTable
from despd_stream.measures.horizons import HorizonError
from despd_stream.sources.files.chains import last_snapshots
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes
from despd_stream.surface.building import surface_of_results

Fits = Mapping[tuple[str, date], Fit]

_PRODUCTS = ProductTable()
_MONEYNESS = np.concatenate((np.linspace(0.01, 0.8, 160), np.linspace(0.801, 1.2, 800), np.geomspace(1.201, 12, 200)))
_CRASH = "markets/deribit_2026-02_crash.csv.gz"
_NDX = "markets/ndx_2026-08-18.csv.gz"
_OTHERS = {
    "SPY": ("markets/spy_2026-07-28.csv.gz", {}),
    "AAPL": ("markets/aapl_2025-10-06.csv", {}),
    "UNH": ("markets/unh_2026-07-15.json", {}),
    "RUT": ("markets/cboe_rut_2023-09-20.json.gz", {}),
    "NIFTY": ("markets/nse_nifty_2022-03-28.json.gz", {}),
    "Euro Stoxx 50": ("markets/eurostoxx50_2023-07.csv", {"root": "OESX", "as_of": "2023-07-07"}),
    "BTC in 2023": ("markets/deribit_btc_book_summary_2023-12-23.json", {}),
}


def fits_of(name: str, **flags: object) -> Fits:
    with warnings.catch_warnings(action="ignore"):
        return _fit_all(read_chains(real_chains.path(name), **flags))


def _fit_all(chains: Mapping[tuple[str, date], Chain]) -> Fits:
    fits = {}
    for maturity, chain in chains.items():
        try:
            fits[maturity] = fit(chain)
        except NoFitError:
            continue
    return fits


def every_snapshot(name: str) -> list[Fits]:
    """Return the fits of each underlying at each time of a file."""
    with open_quotes([real_chains.path(name)], ReadOptions(), _PRODUCTS) as source:
        batches = list(source.batches())
    times = np.unique(np.concatenate([batch.ts for batch in batches]))
    found = []
    for ts in times[np.diff(times, append=2**62) > 600e9].tolist():
        snapshots = last_snapshots(batches, _PRODUCTS, lambda _, ts=ts: ts)
        trading = [each for each in snapshots if each.chain and ts < _PRODUCTS.last_trading_ns(*each.maturity)]
        fits = _fit_all({each.maturity: each.chain for each in trading})
        for underlying in {_PRODUCTS.get(root).underlying for root, _ in fits}:
            found.append({key: each for key, each in fits.items() if _PRODUCTS.get(key[0]).underlying == underlying})
    return found


def settlement(maturity: tuple[str, date]) -> datetime:
    return from_ns(_PRODUCTS.settlement_ns(*maturity))


def inside(density: Density, chain: Chain, forward: float) -> Floats:
    """Return the number of quotes that a density reprices inside their spreads, and the number that count."""
    counts = (chain.bid > 0) & (chain.ask >= chain.bid) & (chain.is_call == (chain.strike > forward))
    price = density.price(chain.strike, chain.is_call)
    return np.array([(counts & (price >= chain.bid - 0.005) & (price <= chain.ask + 0.005)).sum(), counts.sum()])


def listed(surface: Surface, fits: Fits) -> Floats:
    """Return the quotes inside by the surface, those inside by the fits, and those that count."""
    total = np.zeros(3)
    for maturity, own in fits.items():
        total[1:] += inside(own, own.chain, own.forward)
        try:
            total[0] += inside(surface.at(settlement(maturity)), own.chain, own.forward)[0]
        except HorizonError:
            continue
    return total


def worst_crossing(surface: Surface, fits: Fits) -> float:
    """Return the most ticks by which any horizon's call is cheaper than an earlier one's, at expiries and between."""
    ends = sorted({surface.as_of, *(end for end in map(settlement, fits) if surface.as_of < end <= surface.last)})
    prices, ticks = [], []
    product = _PRODUCTS.get(next(iter(fits))[0])
    for start, end in pairwise(ends):
        for moment in (start + (end - start) * share for share in (0.001, 0.02, 0.5, 0.98, 0.999, 1)):
            density = surface.at(moment)
            strikes = density.forward * _MONEYNESS
            prices.append(density.price(strikes, _MONEYNESS > 1) / (density.forward * density.discount))
            ticks.append((product.tick or 0.01) / (1 if product.premium == "coin" else density.forward))
    return float(((np.maximum.accumulate(prices) - prices).max(axis=1) / ticks).max())


def five_strikes(own: Fit, is_spread_out: bool) -> Chain:
    """Keep the five strikes nearest to the forward, or those nearest to five percentiles from the 10th to the 90th."""
    chain, strikes = own.chain, np.unique(own.chain.strike[own.chain.bid > 0])
    if is_spread_out:
        chosen = strikes[np.abs(strikes[:, None] - own.quantile([0.1, 0.3, 0.5, 0.7, 0.9])).argmin(axis=0)]
    else:
        chosen = strikes[np.abs(strikes - own.forward).argsort()[:5]]
    kept = np.isin(chain.strike, chosen)
    return Chain(*(each[kept] for each in (chain.strike, chain.is_call, chain.bid, chain.ask)), chain.years, tick=0.05)


def rebuilt(fits: Fits) -> Floats:
    """Hide each inner expiry in turn: wholly, and but for five strikes, near or spread out. Count its quotes inside."""
    total = np.zeros((3, 2))
    for maturity in sorted(fits, key=settlement)[1:-1]:
        own, others = fits[maturity], {key: each for key, each in fits.items() if key != maturity}
        for row, kept in enumerate(({}, {maturity: five_strikes(own, False)}, {maturity: five_strikes(own, True)})):
            total[row] += inside(fit_surface(others | kept).at(settlement(maturity)), own.chain, own.forward)
    return total


def _late_expiry() -> Row:
    """Hold back each expiry of a stream with shocks by a minute, and find the largest move of another's percentile."""
    stream = "simulate|--resting|--shocks=2|--maturities=12|--strikes=80|--steps=60|--step-seconds=5|--seed=3"
    densities = densities_of(stream, "replay|synthetic.jsonl.gz")
    times, worst = sorted({each.as_of for each in densities}), 0.0
    for now in times[len(times) // 4 :: len(times) // 15]:
        fresh, late = (
            {(each.root, each.expiry): each for each in densities if each.as_of <= until}
            for until in (now, now - timedelta(minutes=1))
        )
        prompt = surface_of_results(fresh.values(), _PRODUCTS)
        for held in late:
            surface = surface_of_results((fresh | {held: late[held]}).values(), _PRODUCTS)
            for maturity in fresh.keys() - {held}:
                if fresh[maturity].status == "ok":
                    before, after = (each.at(settlement(maturity)) for each in (prompt, surface))
                    moved = after.quantile([0.05, 0.5, 0.95]) - before.quantile([0.05, 0.5, 0.95])
                    worst = max(worst, np.abs(moved).max() / before.sd)
    return Row("Simulated: most that an expiry a minute late moves another", f"{worst:.4f} SD", "0.02", worst < 0.02)


def _judge(name: str, snapshots: Sequence[Fits], is_spx: bool = False) -> list[Row]:
    surfaces = [(fit_surface(fits), fits) for fits in snapshots]
    crossing = max(worst_crossing(*each) for each in surfaces)
    counts = sum(listed(*each) for each in surfaces)
    share, own = counts[:2] / counts[2]
    least = 0.999 if is_spx else own - 0.02
    rows = [
        Row(f"{name}: worst crossing", f"{crossing:.2f} ticks", "0.25", crossing <= 0.25),
        Row(f"{name}: inside at expiries", f"{share:.2%}; the fits {own:.2%}", f"{least:.1%}", share >= least),
    ]
    if is_spx:
        hidden = sum(map(rebuilt, snapshots))
        cases = ("left out", 0.68), ("cut to the five nearest strikes", 0.9), ("cut to five spread strikes", 0.9)
        for (case, least), share in zip(cases, hidden[:, 0] / hidden[:, 1], strict=True):
            rows.append(Row(f"{name}: an expiry {case}", f"{share:.1%} inside", f"{least:.0%}", share >= least))
    return rows


def measure() -> list[Row]:
    rows = _judge("SPX, 2026-07-28", [fits_of("markets/spx_2026-07-28.csv.gz")], is_spx=True)
    days = sorted(real_chains.path("spx_2019_daily").iterdir())
    rows += _judge(f"SPX, {len(days)} days of 2019", [fits_of(str(day)) for day in days], is_spx=True)
    for name, file in (("NDX", _NDX), ("Deribit's crash", _CRASH)):
        snapshots = every_snapshot(file)
        rows += _judge(f"{name}, {len(snapshots)} surfaces", snapshots)
    for name, (file, flags) in _OTHERS.items():
        rows += _judge(name, [fits_of(file, **flags)])
    first = fit_surface(fits_of(_OTHERS["UNH"][0])).priced_moves[0]
    result = f"{first.move:.2%}, or {first.excess:.2%} without the ordinary days"
    return [
        *rows,
        _late_expiry(),
        Row("UNH: the move over its earnings", result, "7% to 8%", 0.07 <= first.excess <= 0.08),
    ]
