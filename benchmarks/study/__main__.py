"""Print the study's tables as Markdown."""

import argparse
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from benchmarks import peers, real_chains
from benchmarks.study import feeds, measures, rivals, stale, tracking, weekly
from benchmarks.study.coverage import COLUMNS, judge, summary
from benchmarks.study.design import GRID, TRUTH, YEARS, Design, errors, rise
from despd_stream import Chain, Density, Fit, FitOptions, fit
from despd_stream.estimator.arrays import Floats

PAPER = FitOptions(preset="paper")
PARTS = ("design", "tails", "same_day", "feeds", "stale", "measures", "weekly", "quadrature")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--draws", type=int, default=1000, help="draws for the default method")
    parser.add_argument("--rival-draws", type=int, default=200, help="how many of them the other methods get")
    parser.add_argument("--peer-draws", type=int, default=10, help="draws for oipd, at seconds each; 0 for none")
    parser.add_argument("--days", type=int, default=10, help="simulated days of a same-day expiry, for each stream")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"the study has no part named {min(unknown)}")
    draws, few = arguments.draws, max(arguments.draws // 5, 1)
    tables = {
        "design": (
            "The paper's design: median errors",
            [
                "Strikes",
                "Spreads",
                "Noise",
                "Method",
                "RISE",
                "Price RMSE",
                "Mean",
                "SD",
                "Skewness",
                "Kurtosis",
                *COLUMNS,
            ],
            _accuracy(draws, arguments.rival_draws, arguments.peer_draws),
        ),
        "tails": (
            f"Hidden tails: the true mass is {TRUTH.cdf(460):.2%} below 460 and {1 - TRUTH.cdf(525):.2%} above 525",
            ["Spreads", "Noise", "Method", "RISE", "Mass below 460", "Mass above 525", *COLUMNS],
            _hidden_tails(draws, arguments.rival_draws),
        ),
        "same_day": (
            "A same-day expiry with resting quotes: median of the largest error in three percentiles",
            ["Stream", "Period", "Memory", "Error", *COLUMNS],
            tracking.rows(arguments.days),
        ),
        "feeds": ("Faulty feeds, through the whole pipeline", feeds.COLUMNS, feeds.rows()),
        "stale": (
            "Stale quotes: move of the 5th or 95th percentile, in standard deviations",
            ["Stale quotes", "Median", "90th percentile", "The same with ages"],
            _stale_quotes(few),
        ),
        "measures": ("Coverage of the measures' 95% bands", ["Quotes", *measures.NAMES], measures.rows(draws)),
        "weekly": ("Weekly 5 to 95 corridors of SPXW in 2026", weekly.COLUMNS, weekly.rows()),
        "quadrature": (
            "Uniform against Gauss-Legendre nodes on the 2013 chain",
            ["Nodes", "Largest price difference, of the index"],
            _quadrature(),
        ),
    }
    for part in arguments.parts or PARTS:
        _print_table(*tables[part])


def _accuracy(draws: int, rival_draws: int, peer_draws: int) -> Iterable[Sequence[object]]:
    for strikes, spreads, noise in product((23, 7), ("wide", "tight"), (1.0, 0.5)):
        design = Design(strikes, spreads, noise)
        prices, convolution, spline = design.draw(draws), rivals.Convolution(design), rivals.SmoothingSpline(design)
        estimates, fewer = _both_presets(design, prices, rival_draws), prices[:rival_draws]
        estimates["PCA, cross-validated"] = [convolution.cross_validated_fit(price) for price in fewer]
        estimates["PCA, oracle"] = [convolution.oracle_fit(price) for price in fewer]
        estimates["Fengler"] = [spline.fit(price) for price in fewer]
        estimates["Härdle and Hlávka"] = [rivals.constrained_least_squares(design, price) for price in fewer]
        if peer_draws and noise == 1:
            fitted = _oipd(design, prices[:peer_draws])
            estimates[f"oipd ({len(fitted)} fits of {peer_draws})"] = fitted
        for method, densities in estimates.items():
            medians = np.median([errors(density, design) for density in densities] or [[np.nan] * 6], axis=0)
            yield strikes, spreads, noise, method, *(f"{median:.3f}" for median in medians), *_coverage(densities)


def _both_presets(design: Design, prices: Floats, rival_draws: int) -> dict[str, Sequence[Density]]:
    return {
        "default": [fit(design.quoted(price)) for price in prices],
        "paper": [fit(design.bare(price), options=PAPER) for price in prices[:rival_draws]],
    }


def _oipd(design: Design, prices: Floats) -> list[Density]:
    """Return oipd's fits. It needs both rights, so it also gets the calls that parity implies."""
    strike, half = np.tile(design.strike, 2), np.tile(design.spread, 2) / 2
    is_call = np.arange(len(strike)) >= len(design.strike)
    mids = np.hstack([prices, prices + TRUTH.forward - design.strike])
    chains = [Chain(strike, is_call, np.maximum(mid - half, 0), mid + half, YEARS, TRUTH.forward, 1.0) for mid in mids]
    answers = peers.run("oipd", chains, GRID)
    return [Density(GRID, answer.pdf, TRUTH.forward, 1.0) for answer in answers if answer.pdf]


def _coverage(densities: Sequence[Density]) -> tuple[str, str]:
    return summary([judge(density, TRUTH) for density in densities if isinstance(density, Fit)])


def _hidden_tails(draws: int, rival_draws: int) -> Iterable[Sequence[object]]:
    for spreads, noise in product(("wide", "tight"), (1.0, 0.5)):
        design = Design(23, spreads, noise, hide_tails=True)
        estimates = _both_presets(design, design.draw(draws), rival_draws)
        estimates["GEV tails"] = [rivals.with_gev_tails(f, design.strike) for f in estimates["default"][:rival_draws]]
        for method, fits in estimates.items():
            error, left, right = np.median([(rise(f), f.cdf(460), 1 - f.cdf(525)) for f in fits], axis=0)
            yield spreads, noise, method, f"{error:.3f}", f"{left:.2%}", f"{right:.2%}", *_coverage(fits)


def _stale_quotes(draws: int) -> Iterable[Sequence[object]]:
    for name, pattern in stale.PATTERNS.items():
        blind, aged = (stale.percentile_moves(pattern, draws, with_ages) for with_ages in (False, True))
        yield name, *(f"{move:.1%}" for move in (*np.quantile(blind, [0.5, 0.9]), np.quantile(aged, 0.9)))


def _quadrature() -> Iterable[Sequence[object]]:
    (chain,) = real_chains.chains("spx_2013-04-19.csv")
    for share in (0.15, 0.25, 0.5, 0.75):
        nodes = round(share * len(chain))
        uniform = fit(chain, options=FitOptions(preset="paper", nodes=nodes))
        gauss = fit(chain, options=FitOptions(preset="paper", nodes=nodes, support="gauss_legendre"))
        difference = uniform.price(chain.strike, chain.is_call) - gauss.price(chain.strike, chain.is_call)
        yield nodes, f"{np.abs(difference).max() / uniform.forward:.3%}"


def _print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    try:
        for row in rows:
            print(f"| {' | '.join(map(str, row))} |", flush=True)
    except real_chains.NoRealQuotesError as error:
        print(f"\nNot run: {error}")


if __name__ == "__main__":
    main()
