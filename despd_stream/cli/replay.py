"""`despd replay`."""

from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, Settlements, with_read_options
from despd_stream.cli.options import Config, Out, Port, Speed, Workers, refuse_overwriting
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    out: Out = None,
    settlements: Settlements = None,
    speed: Speed = None,
    workers: Workers = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=1024,
            help="The number of processes that share the maturities. By default there is up to one for each core.",
        ),
    ] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the jobs on the Dask cluster with this scheduler.")
    ] = None,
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
    from despd_stream.standalone.jobs import choose_jobs, cores, prepare_workers
    from despd_stream.standalone.replay import play

    if speed and (dask or (jobs or 1) > 1):
        raise DespdError("--speed plays in one process, so it cannot be combined with --jobs or --dask")
    settings = load_settings(config, {"pipeline.workers": workers, "web.port": port})
    refuse_overwriting(out, [*files, settlements, config])
    if not (speed or dask):
        prepare_workers(files, jobs)
    with open_quotes(files, read_options, ProductTable(settings.products), settlements, jobs or cores()) as source:
        # A file may state the hour of expiry of a root that the settings do not know.
        settings = settings.model_copy(update={"products": source.products.overrides})
        for line in source.report.lines():
            typer.echo(line, err=True)
        start_jobs = choose_jobs(settings, source.total_rows, len(source.maturities), 1 if speed else jobs, dask)
        play(source.batches(), source.total_rows, settings, speed, out, dashboard, linger=True, start_jobs=start_jobs)
