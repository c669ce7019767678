"""`despd fit`: the densities of one moment, as tables and pictures."""

from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, with_read_options
from despd_stream.cli.options import Config
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions


def _check_plot(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise typer.BadParameter("must end in .png, .svg or .pdf")
    return path


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    at: Annotated[
        str | None, typer.Option(metavar="WHEN", help="Fit the quotes that stood at this date or time, not the last.")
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
    from despd_stream.cli.fit_tables import fit_snapshot, print_tables
    from despd_stream.estimator.compiled import is_compiled
    from despd_stream.market.products import ProductTable
    from despd_stream.market.venues import US
    from despd_stream.service.configuration import load_settings
    from despd_stream.sources.files.chains import last_snapshots, parse_until
    from despd_stream.sources.files.dates import parse_flag
    from despd_stream.sources.files.source import open_quotes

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
        wanted = US.actual_expiry(parse_flag("--expiry", read_options.expiry, read_options.date_order)[0])
        listed = ", ".join(dict.fromkeys(str(snapshot.maturity[1]) for snapshot in snapshots))
        snapshots = [snapshot for snapshot in snapshots if snapshot.maturity[1] == wanted]
        if not snapshots:
            raise DespdError(f"no quotes for the expiry {wanted} on that trade date; its expiries are {listed}")

    if not is_compiled():
        typer.echo("Compiling the estimator. This takes about a minute, once.", err=True)
    outcomes = [fit_snapshot(snapshot, settings.fit) for snapshot in snapshots]
    print_tables(outcomes)
    fitted = [(each.title, each.snapshot.chain, each.fit) for each in outcomes]
    panels = [(title, fit.chain, fit) for title, chain, fit in fitted if chain is not None and fit is not None]
    if not panels:
        raise DespdError("no maturity could be fitted")
    if plot:
        from despd_stream.views.plot import write_plot

        write_plot(plot, panels)
        typer.echo(f"Wrote {plot}", err=True)
