"""`despd settle`."""

import asyncio
import logging
import re
import time
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from despd_stream.cli.options import Config, Kafka
from despd_stream.errors import DespdError

if TYPE_CHECKING:
    from despd_stream.config.loading import Settings
    from despd_stream.messages.ticks import Maturity, Tick


def command(
    root: Annotated[str, typer.Argument(metavar="ROOT", help="The option root, such as SPXW or BTC.DERIBIT.")],
    expiry: Annotated[str, typer.Argument(metavar="EXPIRY", help="As YYYY-MM-DD.")],
    price: Annotated[float, typer.Argument(metavar="PRICE", help="The official settlement value.")],
    kafka: Kafka = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Settle in this state folder of despd live. That command may be running."),
    ] = None,
    config: Config = None,
    early: Annotated[bool, typer.Option("--early", help="Settle the maturity even if it is still trading.")] = False,
) -> None:
    """Give a maturity its settlement, and so its final PITs. Giving another price corrects it.

    With no broker or state named, it goes to each state of despd live that holds the maturity, or else to Kafka.
    """
    from despd_stream.config.loading import load_settings
    from despd_stream.messages.events import EARLIEST_YEAR, LATEST_YEAR, MAX_PRICE, ROOT_PATTERN

    if not re.fullmatch(ROOT_PATTERN, root):
        raise DespdError(f"{root!r} is not a root such as SPXW or BTC.DERIBIT")
    try:
        maturity = root.upper(), date.fromisoformat(expiry)
        if not EARLIEST_YEAR < maturity[1].year < LATEST_YEAR:
            raise ValueError
    except ValueError:
        raise DespdError(f"the expiry should be a date such as 2025-05-02, not {expiry}") from None
    if not 0 < price <= MAX_PRICE:
        raise DespdError(f"the price should be above 0 and at most {MAX_PRICE:,.0f}, not {price:g}")
    if kafka and state:
        raise DespdError("a settlement goes to one place; give either --kafka or --state")

    settings = load_settings(config, {"kafka.servers": kafka, "state.folder": state})
    folders = []
    if state or "servers" not in settings.kafka.model_fields_set:
        from despd_stream.standalone.settling import folders_holding

        folders = [settings.state.folder] if settings.state.folder else folders_holding(maturity)
    for folder in folders:
        _settle_in_state(folder, maturity, price, settings, early)
    if not folders:
        _send_to_kafka(maturity, price, settings, early)


def _settlement(maturity: "Maturity", price: float, settings: "Settings", early: bool) -> "Tick":
    """Make the settlement's event. Refuse one for a maturity that still trades, unless `early` allows it."""
    from despd_stream.market.calendar import NS_PER_DAY
    from despd_stream.market.products import ProductTable
    from despd_stream.messages.events import maturity_key
    from despd_stream.messages.ticks import Kind

    products, now = ProductTable(settings.products), time.time_ns() // 1000 * 1000
    due, last_trading = products.settlement_ns(*maturity), products.last_trading_ns(*maturity)
    if now < last_trading and not early:
        venue = products.venue(maturity[0])
        raise DespdError(
            f"{maturity_key(*maturity)} trades until {venue.local(last_trading):%F %R} {venue.city} time, and a "
            "settlement would end it now; add --early if you mean to do that"
        )
    # The present time lets each correction follow the last. Recorded quotes of long ago need the time that it was due.
    ts = now if due <= now < due + settings.tracking.keep_days * NS_PER_DAY else due
    return ts, Kind.SETTLEMENT, 0, 0, 0, price


def _settle_in_state(folder: Path, maturity: "Maturity", price: float, settings: "Settings", early: bool) -> None:
    from despd_stream.standalone.settling import settings_of, settle_state

    settings = settings_of(folder, settings)
    pits = settle_state(folder, maturity, _settlement(maturity, price, settings, early), settings)
    if pits is None:
        typer.echo(
            f"The settlement is waiting in {folder}. The despd live that is using that folder will apply it as soon "
            "as it can."
        )
        return
    typer.echo(f"Settled {maturity[0]} {maturity[1]} at {price:.10g} in {folder}.")
    for pit in pits:
        typer.echo(f"Rule {pit.rule}, anchored at {pit.anchor_as_of:%F %T}: the final PIT is {pit.z:.4f}.")


def _send_to_kafka(maturity: "Maturity", price: float, settings: "Settings", early: bool) -> None:
    from despd_stream.messages.encoding import encode
    from despd_stream.messages.events import maturity_key
    from despd_stream.service.kafka.connection import Cluster
    from despd_stream.service.kafka.producer import open_producer
    from despd_stream.service.kafka.topics import ensure_quotes_topic

    key, event = maturity_key(*maturity), encode(maturity, _settlement(maturity, price, settings, early))
    cluster = Cluster(settings.kafka)

    async def send() -> None:
        await ensure_quotes_topic(cluster)
        async with open_producer(cluster) as producer:
            await producer.send(settings.kafka.quotes_topic, key, event)
            await producer.acknowledged()

    # aiokafka logs every retry; what matters of a failure is in the error that ends the command.
    for library in ("aiokafka", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    asyncio.run(send())
    typer.echo(
        f"Sent the settlement of {key} at {price:.10g}. If the service has no quotes of that maturity, the settlement "
        f"goes to the topic {settings.kafka.dead_letters_topic}."
    )
