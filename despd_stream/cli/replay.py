"""`despd replay`."""

from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, Settlements, with_read_options
from despd_stream.cli.options import Config, Out, Port, Speed, Workers, refuse_overwriting
from despd_stream.sources.files.options import ReadOptions


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    out: Out = None,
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
    from despd_stream.config.loading import load_settings
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.files.source import open_quotes
    from despd_stream.standalone.replay import play

    settings = load_settings(config, {"pipeline.workers": workers, "web.port": port})
    refuse_overwriting(out, [*files, settlements, config])
    with open_quotes(files, read_options, ProductTable(settings.products), settlements) as source:
        for line in source.report.lines():
            typer.echo(line, err=True)
        play(source.batches(), source.total_rows, settings, speed, out, dashboard, linger=True)
