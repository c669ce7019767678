"""`despd live`."""

import logging
import math
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from despd_stream.cli.options import Config, Out, Port, Workers, refuse_overwriting
from despd_stream.errors import DespdError

if TYPE_CHECKING:
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.live.source import Source

_VENDORS = ("deribit", "databento", "thetadata")
_SCHEMAS = ("cbbo-1s", "cmbp-1")
_CONNECTION = "The connection"


def command(
    vendor: Annotated[str, typer.Argument(metavar="VENDOR", help="deribit, databento or thetadata.")],
    roots: Annotated[list[str], typer.Argument(metavar="ROOT...", help="Such as BTC ETH, or SPXW SPX.")],
    max_days: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Follow only the expiries with at most N days left.")
    ] = None,
    out: Out = None,
    record: Annotated[
        Path | None, typer.Option(metavar="TICKS.jsonl[.gz]", help="Write the ticks here, for despd replay.")
    ] = None,
    kafka: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", envvar="DESPD_KAFKA", help="Publish the ticks for despd serve, and fit none."
        ),
    ] = None,
    columnar: Annotated[
        bool,
        typer.Option("--columnar", help="With --kafka: send columns, which are read several times as fast as JSON."),
    ] = False,
    port: Port = None,
    workers: Workers = None,
    config: Config = None,
    url: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="In place of the vendor's own: a WebSocket URL, or HOST:PORT for Databento.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    rest_url: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="ThetaData: the terminal's REST address. By default that of --url, with port 25503 for 25520.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    schema: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Databento: cbbo-1s, the default, for quotes once a second, or cmbp-1 for every one.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    silence: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Reconnect when nothing has come for this long. By default 15, and 10 for ThetaData.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
) -> None:
    """Follow a vendor's live quotes: on the dashboard, with no servers, or into Kafka.

    Deribit needs no key. Databento's is in DATABENTO_API_KEY, and ThetaData needs its terminal running.
    """
    # Until the run handles these itself, no file is open.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))

    from despd_stream.config.loading import load_settings
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.live.intake import Intake
    from despd_stream.sources.live.recording import ending_of
    from despd_stream.sources.live.supervisor import Supervisor

    if silence is not None and not 0 < silence < math.inf:
        raise DespdError(f"--silence must be a positive number of seconds, not {silence:g}")
    if kafka is not None and out:
        raise DespdError("with --kafka there are no results for --out, since despd serve does the fitting")
    if columnar and kafka is None:
        raise DespdError("--columnar is a form of Kafka's records, so it needs --kafka")
    if out and record and out.resolve() == record.resolve():
        raise DespdError("--out and --record name the same file")
    if record:
        ending_of(record)
    refuse_overwriting(out, [config])
    settings = load_settings(config, {"kafka.servers": kafka, "web.port": port, "pipeline.workers": workers})
    products = ProductTable(settings.products)
    source = _source(vendor.lower(), " ".join(roots).replace(",", " ").split(), products, url, rest_url, schema)
    supervisor = Supervisor(source, Intake(products, max_days), settings.pipeline.interval_ns, silence)
    _log_to_terminal()

    from despd_stream.standalone.live_runner import publish, show

    if kafka is None:
        show(supervisor, settings, record, out, config)
    else:
        publish(supervisor, settings, record, is_served=port is not None, is_columnar=columnar)


def _source(
    vendor: str, roots: list[str], products: "ProductTable", url: str | None, rest_url: str | None, schema: str | None
) -> "Source":
    if vendor not in _VENDORS:
        raise DespdError(f"unknown vendor {vendor}; choose from {', '.join(_VENDORS)}")
    if not roots:
        raise DespdError("name a root, such as BTC or SPXW")
    for flag, value, owner in (("--rest-url", rest_url, "thetadata"), ("--schema", schema, "databento")):
        if value is not None and vendor != owner:
            raise DespdError(f"{flag} is only for {owner}")
    if vendor == "deribit":
        from despd_stream.sources.live.deribit import Deribit

        return Deribit(roots, products, url)
    if vendor == "thetadata":
        from despd_stream.sources.live.thetadata import ThetaData

        return ThetaData(roots, products, url, rest_url)
    if schema not in (None, *_SCHEMAS):
        raise DespdError(f"--schema must be {' or '.join(_SCHEMAS)}, not {schema}")
    try:
        from despd_stream.sources.live.databento import Databento
    except ImportError:
        raise DespdError("Databento's client is not installed: pip install 'despd-stream[databento]'") from None
    return Databento(roots, products, url, schema or _SCHEMAS[0])


def _log_to_terminal() -> None:
    """Libraries stay silent: they log every retry, and some log what a key could be found in."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%F %T"))
    logging.getLogger().addHandler(logging.NullHandler())
    logging.getLogger("despd_stream").addHandler(handler)
    logging.getLogger("despd_stream.sources").setLevel(logging.INFO)
