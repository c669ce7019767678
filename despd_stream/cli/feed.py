"""`despd feed`."""

import asyncio
import logging
import time
from functools import partial
from typing import Annotated

import typer

from despd_stream.cli.file_options import Files, Settlements, with_read_options
from despd_stream.cli.options import Config, Kafka, Speed
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions

# This many of the longest events still fit one record.
_LARGEST_BATCH = 4000


@with_read_options
def command(
    files: Files,
    read_options: ReadOptions,
    kafka: Kafka = None,
    settlements: Settlements = None,
    speed: Speed = None,
    batch: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=1,
            max=_LARGEST_BATCH,
            envvar="DESPD_BATCH",
            help="Put at most this many events in one Kafka record.",
        ),
    ] = 500,
    columnar: Annotated[
        bool,
        typer.Option(
            "--columnar", help="Send columnar records, which despd serve reads several times as fast as JSON."
        ),
    ] = False,
    config: Config = None,
) -> None:
    """Send files of quotes to Kafka, as a live feed would."""
    from rich.console import Console
    from rich.progress import Progress

    from despd_stream.config.loading import load_settings
    from despd_stream.market.products import ProductTable
    from despd_stream.service.kafka.connection import Cluster, KafkaUnavailableError
    from despd_stream.service.kafka.feeder import feed
    from despd_stream.sources.files.source import open_quotes

    settings = load_settings(config, {"kafka.servers": kafka})
    cluster, console = Cluster(settings.kafka), Console()
    # aiokafka logs every retry; what matters of a failure is in the error that ends the command.
    for library in ("aiokafka", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with (
        open_quotes(files, read_options, ProductTable(settings.products), settlements) as source,
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        for line in source.report.lines():
            typer.echo(line, err=True)
        source.require_hours_in_settings()
        bar, began = progress.add_task("Sending", total=source.total_rows), time.monotonic()
        interval = settings.pipeline.interval_ns
        try:
            advance = partial(progress.advance, bar)
            totals = asyncio.run(feed(cluster, source.batches(), interval, speed, batch, advance, columnar))
        except KafkaUnavailableError as error:
            if progress.tasks[0].completed:
                raise DespdError(f"{error}. Some events were sent; sending them again does no harm") from error
            raise
    typer.echo(
        f"Sent {totals.events:,} events of {len(totals.maturities):,} maturities to {settings.kafka.quotes_topic} "
        f"in {totals.records:,} records and {time.monotonic() - began:.1f} s. Kafka has acknowledged them all."
    )
