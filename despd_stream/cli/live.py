"""`despd live`."""

import logging
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from despd_stream.cli.file_options import with_read_options
from despd_stream.cli.options import Config, Out, Port, Workers, refuse_overwriting
from despd_stream.errors import DespdError
from despd_stream.sources.files.options import ReadOptions
from despd_stream.standalone.signals import on_stop_signals

if TYPE_CHECKING:
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.live.source import Source

_VENDORS = ("deribit", "databento", "thetadata", "poll")
_SCHEMAS = ("cbbo-1s", "cmbp-1")
_CONNECTION, _POLLING = "The connection", "Polling"


@with_read_options
def command(
    vendor: Annotated[
        str,
        typer.Argument(
            metavar="VENDOR", help="The source of quotes: deribit, databento, thetadata, or poll for a broker's chain."
        ),
    ],
    roots: Annotated[
        list[str], typer.Argument(metavar="ROOT...", help="The option roots to follow, such as BTC ETH, or SPXW SPX.")
    ],
    read_options: ReadOptions,
    max_days: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Follow only the expiries with at most N days left.")
    ] = None,
    out: Out = None,
    record: Annotated[
        Path | None,
        typer.Option(metavar="TICKS.jsonl[.gz]", help="Record the ticks in this file, which despd replay can play."),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder that keeps the state for a restart. By default it is under XDG_STATE_HOME."
        ),
    ] = None,
    no_state: Annotated[
        bool, typer.Option("--no-state", help="Neither resume from a saved state nor save one.")
    ] = False,
    kafka: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            envvar="DESPD_KAFKA",
            help="Send the ticks to this Kafka broker for despd serve, instead of fitting them here.",
        ),
    ] = None,
    columnar: Annotated[
        bool,
        typer.Option(
            "--columnar",
            help="With --kafka, send columnar records, which despd serve reads several times as fast as JSON.",
        ),
    ] = False,
    port: Port = None,
    workers: Workers = None,
    config: Config = None,
    url: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="For poll, the URL of the chain. For a vendor, a WebSocket URL or HOST:PORT to use instead of its "
            "usual address.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    rest_url: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="For ThetaData, the terminal's REST address. By default it is that of --url, with port 25503 in "
            "place of 25520.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    schema: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For Databento: cbbo-1s (the default) gives quotes once a second, and cmbp-1 gives every quote.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    silence: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Reconnect after this long without a message. The default is 10 for ThetaData, 60 for poll and 15 "
            "for the others.",
            rich_help_panel=_CONNECTION,
        ),
    ] = None,
    header: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME:VALUE", help="Send this header to --url. May be repeated.", rich_help_panel=_POLLING
        ),
    ] = None,
    shell_command: Annotated[
        str | None,
        typer.Option(
            "--command",
            metavar="CMD",
            help="Run this in the shell, and read the chain from its output.",
            rich_help_panel=_POLLING,
        ),
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Fetch the chain this often. The default is 5.", rich_help_panel=_POLLING),
    ] = None,
) -> None:
    """Follow a vendor's live quotes: on the dashboard, with no servers, or into Kafka.

    Deribit needs no key. Databento's is in DATABENTO_API_KEY, and ThetaData needs its terminal running.
    """
    # Until the run handles these itself, no file is open.
    on_stop_signals(lambda: sys.exit(0))

    from despd_stream.config.loading import load_settings
    from despd_stream.market.products import ProductTable
    from despd_stream.sources.live.intake import Intake
    from despd_stream.sources.live.recording import check_recording_name
    from despd_stream.sources.live.supervisor import Supervisor

    if silence is not None and not 0 < silence < math.inf:
        raise DespdError(f"--silence must be a positive number of seconds, not {silence:g}")
    if kafka is not None and out:
        raise DespdError(
            "--out cannot be used with --kafka, because despd serve does the fitting; get its results with despd export"
        )
    if state and no_state:
        raise DespdError("--state and --no-state contradict each other; give only one")
    if kafka is not None and state:
        raise DespdError("--state cannot be used with --kafka, because despd serve holds the state")
    if columnar and kafka is None:
        raise DespdError("--columnar is a form of Kafka's records, so it needs --kafka")
    if out and record and out.resolve() == record.resolve():
        raise DespdError("--out and --record name the same file; give each its own")
    if record:
        check_recording_name(record)
    refuse_overwriting(out, [config])
    refuse_overwriting(record, [config], "--record")
    flags = {"kafka.servers": kafka, "web.port": port, "pipeline.workers": workers, "state.folder": state}
    settings = load_settings(config, flags)
    vendor, roots = vendor.lower(), " ".join(roots).replace(",", " ").split()
    products = ProductTable(settings.products)
    own_flags: dict[str, dict[str, object]] = {
        "thetadata": {"--rest-url": rest_url},
        "databento": {"--schema": schema},
        "poll": {"--header": header, "--command": shell_command, "--every": every},
    }
    _check_vendor(vendor, roots, own_flags)
    source: Source
    if vendor == "poll":
        from despd_stream.sources.live.poll import Poll

        source = Poll(roots, products, read_options, url=url, headers=header or (), command=shell_command, every=every)
    else:
        source = _streaming_source(vendor, roots, products, url, rest_url, schema)
    supervisor = Supervisor(source, Intake(products, max_days), settings.pipeline.interval_ns, silence)
    _log_to_terminal()

    from despd_stream.standalone.live_runner import publish, show

    if kafka is None:
        from despd_stream.standalone.state import default_folder

        folder = None if no_state else settings.state.folder or default_folder(vendor, roots, url)
        show(supervisor, roots, settings, folder, record, out, config)
    else:
        publish(supervisor, settings, record, is_served=port is not None, is_columnar=columnar)


def _check_vendor(vendor: str, roots: list[str], own_flags: Mapping[str, Mapping[str, object]]) -> None:
    """Refuse an unknown vendor, no root, and a flag that belongs to another vendor."""
    if vendor not in _VENDORS:
        raise DespdError(f"unknown vendor {vendor}; choose from {', '.join(_VENDORS)}")
    if not roots:
        raise DespdError("name a root, such as BTC or SPXW")
    for owner, flags in own_flags.items():
        for flag, value in flags.items():
            if value is not None and vendor != owner:
                raise DespdError(f"{flag} is only for {owner}")


def _streaming_source(
    vendor: str, roots: list[str], products: "ProductTable", url: str | None, rest_url: str | None, schema: str | None
) -> "Source":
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
    """Print this package's log. Libraries stay silent: they log every retry, and some of their lines hold keys."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%F %T"))
    logging.getLogger().addHandler(logging.NullHandler())
    logging.getLogger("despd_stream").addHandler(handler)
    logging.getLogger("despd_stream.sources").setLevel(logging.INFO)
