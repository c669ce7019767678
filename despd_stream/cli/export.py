"""`despd export`."""

import asyncio
import logging
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.options import Config, Kafka, Out, refuse_overwriting


def command(
    kafka: Kafka = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="WHEN",
            help="The first date or time to include, such as 2025-05-02T09:30. Without an offset, it is the venue's "
            "time.",
        ),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="WHEN", help="The last time, or the last whole day, to include.")
    ] = None,
    out: Out = None,
    type: Annotated[
        str | None,
        typer.Option("--type", metavar="TYPE", help="Write only the results of this type, such as alert or pit."),
    ] = None,
    config: Config = None,
) -> None:
    """Write the results of a time range from Kafka to a file, each once and in order of time."""
    from contextlib import closing

    from rich.console import Console
    from rich.progress import Progress

    from despd_stream.config.loading import load_settings
    from despd_stream.service.exporter import collect
    from despd_stream.service.kafka.connection import Cluster
    from despd_stream.views.tables.period import Period
    from despd_stream.views.tables.rows import check_type
    from despd_stream.views.tables.spool import Spool
    from despd_stream.views.tables.writing import check_ending, form_of, is_standard_output, open_results

    out, period = out or Path("-"), Period.parse(start, end)
    check_ending(out)
    refuse_overwriting(out, [config])
    if type := type or (None if form_of(out) == "jsonl" else "density"):
        check_type(type)
    settings = load_settings(config, {"kafka.servers": kafka})
    cluster, console = Cluster(settings.kafka), Console(stderr=True)
    # What matters of their logs is in the notes, or in the error that ends the command.
    for library in ("aiokafka", "asyncio", "despd_stream.service.ledger"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with closing(Spool(period, type)) as spool:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task("Reading", total=1)
            notes = asyncio.run(collect(cluster, spool, lambda share: progress.update(bar, completed=share)))
        for note in notes:
            typer.echo(f"Note: {note}.", err=True)
        spool.check_found(settings.kafka.results_topic)
        with open_results(out, type or "density") as write:
            for results in spool.batches():
                write(results)
        place = "standard output" if is_standard_output(out) else out
        typer.echo(f"Wrote {len(spool):,} {type + ' ' if type else ''}results to {place}.", err=True)
