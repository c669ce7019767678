"""`despd fit`: the densities of one moment, as tables and pictures."""

import math
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, with_read_options
from despd_stream.cli.options import Config, refuse_overwriting
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions


def _check_plot(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise typer.BadParameter("must end in .png, .svg or .pdf")
    return path


def _check_level(level: float | None) -> float | None:
    if level is not None and not math.isfinite(level):
        raise typer.BadParameter("must be a price")
    return level


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    at: Annotated[
        str | None, typer.Option(metavar="WHEN", help="Fit the quotes that stood at this date or time, not the last.")
    ] = None,
    above: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", callback=_check_level, help="Print the chance of settling above this level."),
    ] = None,
    below: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", callback=_check_level, help="The same below it; with --above, between the two."),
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
            help="Draw each density with its band, and prices and residuals against bid and ask. PNG, SVG or PDF.",
        ),
    ] = None,
    config: Config = None,
) -> None:
    """Fit the last snapshot of each maturity in a file and print the densities. --expiry picks one."""
    from despd_stream.cli.fit_results import Question, as_json_list, fit_snapshot, messages
    from despd_stream.cli.fit_tables import print_tables
    from despd_stream.config.loading import load_settings
    from despd_stream.jit import is_compiled
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.files.chains import last_snapshots, parse_until
    from despd_stream.sources.files.dates import parse_flag
    from despd_stream.sources.files.source import open_quotes
    from despd_stream.views.tables.writing import check_ending, is_standard_output, open_results

    if above is not None and below is not None and above > below:
        raise DespdError(f"no level is both above {above:.10g} and below {below:.10g}; for two tails, ask twice")
    if as_json and is_standard_output(out):
        raise DespdError("--json and --out - would both write to standard output; choose one")
    if out:
        check_ending(out)
        refuse_overwriting(out, [*files, config])
    settings = load_settings(config, {})
    products = ProductTable(settings.products)
    until = parse_until(at, read_options.date_order, read_options.zone) if at else None
    with open_quotes(files, read_options, products) as source:
        for line in source.report.lines():
            typer.echo(line, err=True)
        snapshots = last_snapshots(source.batches(), products, until)
    if not snapshots:
        raise DespdError(f"there are no quotes at or before {at}" if at else "there are events, but no quotes")
    if read_options.expiry:
        wanted = parse_flag("--expiry", read_options.expiry, read_options.date_order)[0]
        listed = ", ".join(dict.fromkeys(str(snapshot.maturity[1]) for snapshot in snapshots))
        snapshots = [
            each for each in snapshots if each.maturity[1] == products.venue(each.maturity[0]).actual_expiry(wanted)
        ]
        if not snapshots:
            raise DespdError(f"no quotes for the expiry {wanted} on that trade date; its expiries are {listed}")

    if not is_compiled():
        typer.echo("Compiling the estimator. This takes about a minute, once.", err=True)
    outcomes = [fit_snapshot(snapshot, settings.fit, products) for snapshot in snapshots]
    question = None if above is None and below is None else Question(above, below)
    results = messages(outcomes, settings, products) if as_json or out else []
    if as_json:
        typer.echo(as_json_list(outcomes, results, question))
    else:
        print_tables(outcomes, question, to_error=is_standard_output(out))
    panels = [(each.title, each.fit.chain, each.fit) for each in outcomes if each.fit is not None]
    if not panels:
        raise DespdError("no maturity could be fitted")
    if out:
        with open_results(out) as write:
            write(results)
        if not is_standard_output(out):
            typer.echo(f"Wrote {out}", err=True)
    if plot:
        from despd_stream.views.plot import write_plot

        write_plot(plot, panels)
        typer.echo(f"Wrote {plot}", err=True)
