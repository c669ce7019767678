"""What `despd fit` prints: a line for each maturity or horizon and, if they are few, the tables of each."""

from collections.abc import Iterable, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from despd_stream.cli.fit_results import ExpiryAnswers, HorizonAnswers, Request
from despd_stream.estimator.density import Density
from despd_stream.estimator.result import Fit
from despd_stream.views.prices import chance, decimals, measure_error, measure_value

_PERCENTILES = np.array([1, 5, 25, 50, 75, 95, 99])
_MOST_DETAILED = 3
_STYLES = {"ok": "green", "degraded": "yellow", "no fit": "red", "expired": "dim"}
_FIGURES = ("Days", "Forward", "5%", "50%", "95%", "SD", "L-skew", "L-kurt")


def print_answers(answers: ExpiryAnswers | HorizonAnswers, to_error: bool) -> None:
    # A fixed, ample width: a narrow terminal may wrap a line, but no figure is ever cut short.
    console = Console(width=1000, highlight=False, markup=False, stderr=to_error)
    if isinstance(answers, ExpiryAnswers):
        _print_expiries(console, answers)
    else:
        _print_horizons(console, answers)


def _print_expiries(console: Console, answers: ExpiryAnswers) -> None:
    first, last = (pick(answers.fitted, key=lambda each: each.snapshot.ts).when for pick in (min, max))
    console.print(f"\nQuotes as of {first}" + (f" to {last}" if last != first else ""), style="bold")
    headings = [*_FIGURES, "Inside", *_asked_headings(answers.request)]
    table = _table("Root", "Expiry", *_numbers(headings), "Status")
    for each in answers.fitted:
        cells = [""] * len(headings)
        if each.fit is not None:
            cells = [*_figures(each.fit), f"{each.fit.inside:.1%}", *_asked(each.fit, answers.request)]
        table.add_row(*map(str, each.snapshot.maturity), *cells, Text(each.status, _STYLES[each.status]))
    console.print(table)
    _print_remarks(console, [(each.name, each.status, each.remarks) for each in answers.fitted])
    if len(answers.fits) > _MOST_DETAILED:
        console.print(
            "\nInside is the share of out-of-the-money quotes that the fit reprices within bid and ask. Add --expiry "
            "DATE to see one expiry in full."
        )
        return
    for title, result in answers.fits:
        _print_details(console, title, result, answers)
        console.print(_diagnostics(result))


def _print_horizons(console: Console, answers: HorizonAnswers) -> None:
    surface, densities = answers.surface, answers.densities
    console.print(f"\n{surface.underlying} as of {surface.as_of:%Y-%m-%d %H:%M:%S %Z}", style="bold")
    if densities:
        table = _table("Horizon", "Ends", *_numbers([*_FIGURES, *_asked_headings(answers.request)]), "Status")
        for each in densities:
            cells = [*_figures(each), *_asked(each, answers.request)]
            table.add_row(each.horizon, f"{each.ends:%Y-%m-%d %H:%M}", *cells, Text(each.status, _STYLES[each.status]))
        console.print(table)
    remarks = [(each.horizon, each.status, each.warnings) for each in densities]
    _print_remarks(console, [*remarks, (surface.underlying, "ok", surface.warnings)])
    for each in densities if len(densities) <= _MOST_DETAILED else ():
        _print_details(console, f"{surface.underlying} at {each.horizon}: {each.status}", each, answers)
        console.print(f"It rests on {', '.join(each.rests_on)}.")
    if answers.request.moves:
        _print_moves(console, answers)


def _print_moves(console: Console, answers: HorizonAnswers) -> None:
    if not answers.surface.priced_moves:
        console.print("\nNo moves are priced between expiries, because each expiry follows its own future.")
        return
    table = _table("From", "To", *_numbers(["Trading days", "Move", "Ratio", "Excess"]))
    for span in answers.surface.priced_moves:
        cells = f"{span.days:.1f}", f"{span.move:.2%}", f"{span.ratio:.2f}", f"{span.excess:.2%}"
        table.add_row(str(span.start), str(span.end), *cells)
    console.print("\nPriced moves", style="bold")
    console.print(table)
    console.print(
        "Move is one standard deviation over the span. Ratio compares it with the move of as many ordinary days. "
        "Excess is the move that is left when those days are taken out."
    )


def _print_remarks(console: Console, remarks: Sequence[tuple[str, str, Sequence[str]]]) -> None:
    """Print each subject's remarks, in the colour of its status."""
    if any(texts for _, _, texts in remarks):
        console.print()
    for subject, status, texts in remarks:
        for text in texts:
            console.print(f"{subject}: {text}", style=_STYLES[status] if status != "ok" else None)


def _print_details(console: Console, title: str, density: Density, answers: ExpiryAnswers | HorizonAnswers) -> None:
    console.print(f"\n{title}", style="bold")
    console.print(_percentiles(density))
    console.print()
    console.print(_measures(density, list(dict.fromkeys((*answers.measures, "skewness", "kurtosis")))))
    for question in answers.request.questions:
        console.print(f"Chance of settling {question}: {chance(question.answer(density))}.")
    if any(name.lower().startswith("touch") for name in answers.measures):
        console.print(f"The measure touch follows the forward, which is {density.forward:.6g}, and not the spot price.")


def _figures(density: Density) -> list[str]:
    days = 365 * (density.years or 0)
    return [
        f"{days:.1f}" if days >= 1 else f"{days:.3f}",
        *_prices((density.forward, *density.quantile([0.05, 0.5, 0.95]), density.sd), density),
        *(f"{value:.3f}" for value in density.measures(["l_skewness", "l_kurtosis"]).values()),
    ]


def _asked_headings(request: Request) -> list[str]:
    return [*request.measures, *(str(question).capitalize() for question in request.questions)]


def _asked(density: Density, request: Request) -> list[str]:
    measures = (measure_value(*each, density.forward) for each in density.measures(request.measures).items())
    return [*measures, *(chance(question.answer(density)) for question in request.questions)]


def _percentiles(density: Density) -> Table:
    levels = density.quantile(_PERCENTILES / 100)
    table = _table("Percentile", *_numbers(f"{percentile}%" for percentile in _PERCENTILES))
    table.add_row("Level", *_prices(levels, density))
    if isinstance(density, Fit):
        table.add_row("Standard error", *_prices(density.quantile_se(_PERCENTILES / 100), density))
    table.add_row("From forward", *(f"{level / density.forward - 1:+.2%}" for level in levels))
    table.add_row("Implied volatility", *(f"{volatility:.1%}" for volatility in density.implied_volatility(levels)))
    return table


def _measures(density: Density, names: Sequence[str]) -> Table:
    values, errors = density.measures_with_se(names) if isinstance(density, Fit) else (density.measures(names), {})
    table = _table("Measure", *_numbers(names))
    table.add_row("Value", *(measure_value(*each, density.forward) for each in values.items()))
    if errors:
        table.add_row("Standard error", *(measure_error(*each, density.forward) for each in errors.items()))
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


def _numbers(headings: Iterable[str]) -> list[Column]:
    return [Column(heading, justify="right") for heading in headings]


def _prices(values: Iterable[float], density: Density) -> list[str]:
    return [f"{value:.{decimals(density.forward)}f}" for value in values]
