"""`despd report`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    results: Annotated[Path, typer.Argument(help="Results as JSON Lines, from `despd replay --out`; may be gzipped.")],
    out: Annotated[Path, typer.Option(help="The HTML file to write.")] = Path("report.html"),
    vix_closes: Annotated[
        Path | None, typer.Option("--vix-closes", "--vix", help="A date,close file of VIX, to draw beside vix30.")
    ] = None,
) -> None:
    """Turn a file of results into one self-contained HTML page."""
    from despd_stream.sources.files.closes import read_closes
    from despd_stream.sources.files.report import Report
    from despd_stream.views.report.page import write_report

    closes_report = Report()
    closes = read_closes(vix_closes, closes_report) if vix_closes else {}
    for line in closes_report.lines():
        typer.echo(line, err=True)
    for problem in write_report(results, out, closes):
        typer.echo(f"Left out of the report: {problem}", err=True)
    typer.echo(f"Wrote {out}")
