"""`despd replay`."""

from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, Settlements, with_read_options
from despd_stream.cli.options import Config, Port, Speed, Workers
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="RESULTS.jsonl", envvar="DESPD_OUT", help="Write every result here.")
    ] = None,
    settlements: Settlements = None,
    speed: Speed = None,
    workers: Workers = None,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", envvar="DESPD_DASHBOARD", help="Serve the dashboard, until Ctrl-C.")
    ] = False,
    port: Port = None,
    config: Config = None,
) -> None:
    """Turn files of quotes into densities, alerts and PITs, with no servers."""
    from despd_stream.cli.playback import play
    from despd_stream.market.products import ProductTable
    from despd_stream.service.configuration import load_settings
    from despd_stream.sources.files.source import open_quotes

    settings = load_settings(config, {"pipeline.workers": workers, "web.port": port})
    for path in (*files, settlements, config):
        if out and path and out.exists() and path.exists() and out.samefile(path):
            raise DespdError(f"--out {out} would overwrite an input")
    with open_quotes(files, read_options, ProductTable(settings.products), settlements) as source:
        for line in source.report.lines():
            typer.echo(line, err=True)
        play(source.batches(), source.total_rows, settings, speed, out, dashboard, linger=True)
