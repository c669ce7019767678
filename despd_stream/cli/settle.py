"""`despd settle`."""

import asyncio
import logging
import re
import time
from datetime import date
from typing import Annotated

import typer

from despd_stream.cli.options import Config, Kafka
from despd_stream.errors import DespdError


def command(
    root: Annotated[str, typer.Argument(metavar="ROOT", help="Such as SPXW or BTC.DERIBIT.")],
    expiry: Annotated[str, typer.Argument(metavar="EXPIRY", help="As YYYY-MM-DD.")],
    price: Annotated[float, typer.Argument(metavar="PRICE", help="The official settlement value.")],
    kafka: Kafka = None,
    config: Config = None,
    early: Annotated[bool, typer.Option("--early", help="Send it although the maturity still trades.")] = False,
) -> None:
    """Send a maturity's settlement to Kafka, which gives its final PITs. Sending another corrects it."""
    from despd_stream.config.loading import load_settings
    from despd_stream.market.calendar import NS_PER_DAY
    from despd_stream.market.products import ProductTable
    from despd_stream.messages.encoding import encode
    from despd_stream.messages.events import EARLIEST_YEAR, LATEST_YEAR, MAX_PRICE, ROOT_PATTERN, maturity_key
    from despd_stream.messages.ticks import Kind
    from despd_stream.service.kafka.connection import Cluster
    from despd_stream.service.kafka.producer import open_producer
    from despd_stream.service.kafka.topics import ensure_quotes_topic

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

    settings = load_settings(config, {"kafka.servers": kafka})
    products, key, now = ProductTable(settings.products), maturity_key(*maturity), time.time_ns()
    due, last_trading = products.settlement_ns(*maturity), products.last_trading_ns(*maturity)
    if now < last_trading and not early:
        venue = products.venue(maturity[0])
        raise DespdError(
            f"{key} trades until {venue.local(last_trading):%F %R} {venue.city} time, and a settlement would end it; "
            "give --early if that is meant"
        )
    # The present time lets each correction follow the last. Recorded quotes of long ago need the time that it was due.
    ts = now if due <= now < due + settings.tracking.keep_days * NS_PER_DAY else due
    cluster = Cluster(settings.kafka)

    async def send() -> None:
        await ensure_quotes_topic(cluster)
        async with open_producer(cluster) as producer:
            await producer.send(
                settings.kafka.quotes_topic, key, encode(maturity, (ts, Kind.SETTLEMENT, 0, 0, 0, price))
            )
            await producer.acknowledged()

    # aiokafka logs every retry; what matters of a failure is in the error that ends the command.
    for library in ("aiokafka", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    asyncio.run(send())
    typer.echo(
        f"Sent the settlement of {key} at {price:.10g}. If the service holds no such maturity, it goes to "
        f"{settings.kafka.dead_letters_topic}."
    )
