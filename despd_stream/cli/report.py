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
    from despd_stream.adapters.files.closes import read_closes
    from despd_stream.adapters.report.page import write_report

    for problem in write_report(results, out, read_closes(vix_closes) if vix_closes else {}):
        typer.echo(f"Left out of the report: {problem}", err=True)
    typer.echo(f"Wrote {out}")
