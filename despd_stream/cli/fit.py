"""`despd fit`: the densities of one moment, at its expiries or at any horizon, as tables and pictures."""

import math
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, with_read_options
from despd_stream.cli.options import Config, refuse_overwriting
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions

# Uncompiled, about this many fits take as long as is worth waiting before the compiler is started.
_MOST_UNCOMPILED_FITS = 30


def _check_plot(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise typer.BadParameter("must end in .png, .svg or .pdf")
    return path


def _check_levels(levels: list[float] | None) -> list[float] | None:
    if not all(map(math.isfinite, levels or ())):
        raise typer.BadParameter("must be a price")
    return levels


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN",
            help="Fit the quotes as they stood at this date or time. By default the last quotes are fitted.",
        ),
    ] = None,
    horizon: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHEN",
            help="Print the density at this horizon, such as 30d, 2h or 2026-10-09, instead of one for each expiry. "
            "May be repeated.",
        ),
    ] = None,
    moves: Annotated[
        bool, typer.Option("--moves", help="Print the move that is priced from each expiry to the next.")
    ] = False,
    measure: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Print this measure, such as atm_vol or 'touch(-5%)'. May be repeated."),
    ] = None,
    above: Annotated[
        list[float] | None,
        typer.Option(
            metavar="LEVEL",
            callback=_check_levels,
            help="Print the chance of settling above this level. May be repeated.",
        ),
    ] = None,
    below: Annotated[
        list[float] | None,
        typer.Option(
            metavar="LEVEL",
            callback=_check_levels,
            help="Print the chance of settling below this level. May be repeated. One --above with one --below gives "
            "the chance between them.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list of the results, and no tables.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write the results to .jsonl, .jsonl.gz, .csv, .parquet or - (standard output)."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.png",
            callback=_check_plot,
            help="Draw each density with its prices and residuals, or with --horizon the surface. PNG, SVG or PDF.",
        ),
    ] = None,
    config: Config = None,
) -> None:
    """Fit the last snapshot of each maturity in a file and print the densities. --expiry picks one."""
    from despd_stream import jit
    from despd_stream.cli.fit_results import ExpiryAnswers, HorizonAnswers, Request, as_json_list, read_snapshots
    from despd_stream.cli.fit_tables import print_answers
    from despd_stream.config.loading import load_settings
    from despd_stream.market.products import ProductTable
    from despd_stream.views.tables.writing import check_ending, is_standard_output, open_results

    request = Request.of(above or [], below or [], measure or [], horizon or [], moves)
    if as_json and is_standard_output(out):
        raise DespdError("--json and --out - would both write to standard output; choose one")
    if out:
        check_ending(out)
    if out and plot and out.resolve() == plot.resolve():
        raise DespdError(f"--out and --plot both name {out}; give each its own file")
    for written in (out, plot):
        refuse_overwriting(written, [*files, config])
    settings = load_settings(config, {})
    products = ProductTable(settings.products)
    snapshots = read_snapshots(files, read_options, products, at, lambda line: typer.echo(line, err=True))

    if len(snapshots) > _MOST_UNCOMPILED_FITS:
        jit.compile_all()
    with jit.postponed():
        expiries = ExpiryAnswers(snapshots, request, settings, products)
        answers = HorizonAnswers(expiries) if request.needs_surface and expiries.fits else expiries
        if as_json:
            typer.echo(as_json_list(answers))
        else:
            print_answers(answers, to_error=is_standard_output(out))
        if not expiries.fits:
            raise DespdError("no maturity could be fitted")
        if out:
            with open_results(out, answers.table_type) as write:
                write([message for message, _ in answers.messages])
            if not is_standard_output(out):
                typer.echo(f"Wrote {out}", err=True)
        if plot:
            answers.plot(plot)
            typer.echo(f"Wrote {plot}", err=True)
