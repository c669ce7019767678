"""What `despd fit` prints: a line for each maturity and, for a few maturities, a table of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.fitting import fit
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.result import Fit
from despd_stream.market.calendar import from_ns
from despd_stream.sources.files.chains import Snapshot

_PERCENTILES = np.array([1, 5, 25, 50, 75, 95, 99])
_MOST_DETAILED = 3
_STYLES = {"ok": "green", "degraded": "yellow", "no fit": "red", "expired": "dim"}
_FIGURES = ("Days", "Forward", "5%", "50%", "95%", "SD", "Skew", "Kurt", "Inside")


@dataclass(frozen=True)
class Outcome:
    snapshot: Snapshot
    status: str
    fit: Fit | None = None
    remarks: Sequence[str] = ()

    @property
    def name(self) -> str:
        return "{} {}".format(*self.snapshot.maturity)

    @property
    def title(self) -> str:
        return f"{self.name} as of {_when(self.snapshot.ts)}: {self.status}"


def fit_snapshot(snapshot: Snapshot, options: FitOptions) -> Outcome:
    if snapshot.chain is None:
        return Outcome(snapshot, "expired")
    try:
        result = fit(snapshot.chain, options=options)
    except NoFitError as error:
        return Outcome(snapshot, "no fit", remarks=[str(error)])
    return Outcome(snapshot, result.status, result, result.warnings)


def print_tables(outcomes: Sequence[Outcome]) -> None:
    # A fixed, ample width: a narrow terminal may wrap a line, but no figure is ever cut short.
    console = Console(width=1000, highlight=False, markup=False)
    first, last = (_when(pick(each.snapshot.ts for each in outcomes)) for pick in (min, max))
    console.print(f"\nQuotes as of {first}" + (f" to {last}" if last != first else ""), style="bold")
    console.print(_overview(outcomes))
    if any(each.remarks for each in outcomes):
        console.print()
    for each in outcomes:
        for remark in each.remarks:
            console.print(f"{each.name}: {remark}", style=_STYLES[each.status] if each.status != "ok" else None)
    fitted = [(each.title, each.fit) for each in outcomes if each.fit is not None]
    if len(fitted) > _MOST_DETAILED:
        console.print("\nInside: out-of-the-money quotes repriced within bid and ask. --expiry DATE shows one in full.")
        return
    for title, result in fitted:
        console.print(f"\n{title}", style="bold")
        console.print(_percentiles(result))
        console.print(_diagnostics(result))


def _overview(outcomes: Sequence[Outcome]) -> Table:
    table = _table("Root", "Expiry", *(Column(name, justify="right") for name in _FIGURES), "Status")
    for each in outcomes:
        root, expiry = each.snapshot.maturity
        figures = [""] * len(_FIGURES) if each.fit is None else _figures(each.fit)
        table.add_row(root, str(expiry), *figures, Text(each.status, _STYLES[each.status]))
    return table


def _figures(result: Fit) -> list[str]:
    days = 365 * (result.years or 0)
    levels = (result.forward, *result.quantile([0.05, 0.5, 0.95]), result.sd)
    return [
        f"{days:.1f}" if days >= 1 else f"{days:.3f}",
        *(f"{level:.2f}" for level in levels),
        f"{result.skewness:.2f}",
        f"{result.kurtosis:.1f}",
        f"{result.inside:.1%}",
    ]


def _percentiles(result: Fit) -> Table:
    levels = result.quantile(_PERCENTILES / 100)
    table = _table("Percentile", *(Column(f"{percentile}%", justify="right") for percentile in _PERCENTILES))
    table.add_row("Level", *(f"{level:.2f}" for level in levels))
    table.add_row("Standard error", *(f"{error:.2f}" for error in result.quantile_se(_PERCENTILES / 100)))
    table.add_row("From forward", *(f"{level / result.forward - 1:+.2%}" for level in levels))
    table.add_row("Implied volatility", *(f"{volatility:.1%}" for volatility in result.implied_volatility(levels)))
    return table


def _diagnostics(result: Fit) -> str:
    counts = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in result.counts.items())
    return (
        f"Discount factor {result.discount:.5f}. Quotes: {counts}.\n"
        f"{'Converged' if result.converged else 'Not converged'} after {result.iterations} iterations, "
        f"with lambda {result.lambda_:.3g} and effective dimension {result.ed:.1f}."
    )


def _table(*columns: Column | str) -> Table:
    return Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def _when(ts: int) -> str:
    return f"{from_ns(ts):%Y-%m-%d %H:%M:%S %Z}"
