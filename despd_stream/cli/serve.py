"""`despd serve`."""

import signal
import sys
from typing import Annotated

import typer

from despd_stream.cli.options import Config, Kafka, Port, Workers


def command(
    kafka: Kafka = None,
    redis: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The Redis server, as redis://HOST:PORT, or rediss://HOST:PORT for TLS."),
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="The address on which HTTP is served. The default is 127.0.0.1."),
    ] = None,
    port: Port = None,
    workers: Workers = None,
    config: Config = None,
    accept_data_loss: Annotated[
        bool,
        typer.Option(
            "--accept-data-loss",
            help="Resume the partitions that were halted by a bad checkpoint or by lost offsets, and go on "
            "without what was lost.",
        ),
    ] = False,
) -> None:
    """Turn quotes from Kafka into densities in Kafka and Redis, with a dashboard and metrics."""
    # Until the service handles this signal itself, it has nothing to drain.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from despd_stream.config.loading import load_settings
    from despd_stream.monitoring.logs import log_as_json
    from despd_stream.service.run import serve

    flags = {"kafka.servers": kafka, "redis.url": redis, "web.host": host, "web.port": port}
    settings = load_settings(config, {**flags, "pipeline.workers": workers})
    log_as_json(settings.service.log_level)
    serve(settings, accept_data_loss, config)
