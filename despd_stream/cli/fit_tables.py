"""What `despd fit` prints: a line for each maturity and, for a few maturities, a table of each."""

from collections.abc import Iterable, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from despd_stream.cli.fit_results import Outcome, Question
from despd_stream.estimator.result import Fit
from despd_stream.views.prices import chance, decimals

_PERCENTILES = np.array([1, 5, 25, 50, 75, 95, 99])
_MOST_DETAILED = 3
_STYLES = {"ok": "green", "degraded": "yellow", "no fit": "red", "expired": "dim"}
_FIGURES = ("Days", "Forward", "5%", "50%", "95%", "SD", "Skew", "Kurt", "Inside")


def print_tables(outcomes: Sequence[Outcome], question: Question | None, to_error: bool) -> None:
    # A fixed, ample width: a narrow terminal may wrap a line, but no figure is ever cut short.
    console = Console(width=1000, highlight=False, markup=False, stderr=to_error)
    first, last = (pick(outcomes, key=lambda each: each.snapshot.ts).when for pick in (min, max))
    console.print(f"\nQuotes as of {first}" + (f" to {last}" if last != first else ""), style="bold")
    console.print(_overview(outcomes, question))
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
        if question:
            console.print(f"Chance of settling {question}: {chance(question.answer(result))}.")
        console.print(_diagnostics(result))


def _overview(outcomes: Sequence[Outcome], question: Question | None) -> Table:
    names = [*_FIGURES, str(question).capitalize()] if question else _FIGURES
    table = _table("Root", "Expiry", *(Column(name, justify="right") for name in names), "Status")
    for each in outcomes:
        root, expiry = each.snapshot.maturity
        figures = [""] * len(names) if each.fit is None else _figures(each.fit)
        if question and each.fit is not None:
            figures.append(chance(question.answer(each.fit)))
        table.add_row(root, str(expiry), *figures, Text(each.status, _STYLES[each.status]))
    return table


def _figures(result: Fit) -> list[str]:
    days = 365 * (result.years or 0)
    levels = (result.forward, *result.quantile([0.05, 0.5, 0.95]), result.sd)
    return [
        f"{days:.1f}" if days >= 1 else f"{days:.3f}",
        *_prices(levels, result),
        f"{result.skewness:.2f}",
        f"{result.kurtosis:.1f}",
        f"{result.inside:.1%}",
    ]


def _percentiles(result: Fit) -> Table:
    levels = result.quantile(_PERCENTILES / 100)
    table = _table("Percentile", *(Column(f"{percentile}%", justify="right") for percentile in _PERCENTILES))
    table.add_row("Level", *_prices(levels, result))
    table.add_row("Standard error", *_prices(result.quantile_se(_PERCENTILES / 100), result))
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


def _prices(values: Iterable[float], result: Fit) -> list[str]:
    return [f"{value:.{decimals(result.forward)}f}" for value in values]
