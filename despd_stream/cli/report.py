"""`despd report`, which turns results into one HTML page."""

from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.options import Config, refuse_overwriting


def command(
    results: Annotated[
        list[Path],
        typer.Argument(metavar="RESULTS...", help="Results as JSON Lines, from `despd replay --out`; may be gzipped."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The HTML file to write.")] = Path("report.html"),
    vix_closes: Annotated[
        Path | None,
        typer.Option(
            "--vix-closes",
            "--vix",
            metavar="CLOSES.csv",
            help="A table of VIX's dates and closes, to draw beside vix30.",
        ),
    ] = None,
    config: Config = None,
) -> None:
    """Turn files of results into one self-contained HTML page."""
    from despd_stream.config.loading import load_settings
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.files.closes import read_closes
    from despd_stream.sources.files.report import Report
    from despd_stream.views.report.page import write_report

    refuse_overwriting(out, [*results, vix_closes, config])
    settings = load_settings(config, {}) if config else None
    products, rules = (
        ProductTable(settings.products if settings else None),
        settings.tracking.rules if settings else None,
    )
    closes_report = Report()
    closes = read_closes(vix_closes, closes_report) if vix_closes else {}
    for line in closes_report.lines():
        typer.echo(line, err=True)
    for problem in write_report(results, out, closes, products, rules):
        typer.echo(f"Left out of the report: {problem}", err=True)
    typer.echo(f"Wrote {out}")
