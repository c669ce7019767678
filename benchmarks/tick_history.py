"""Replays a session of 20 million synthetic ticks, as Databento sells them: cmbp-1 in DBN, compressed with zstd."""

import tempfile
from datetime import date, timedelta
from pathlib import Path
from types import SimpleNamespace

import databento_dbn as dbn
import numpy as np
import zstandard

from benchmarks.large_file import replay
from benchmarks.table import Row
from despd_stream.market.calendar import NS_PER_SECOND
from despd_stream.market.venues import US
from despd_stream.sources.synthetic.truth import TrueDensity
from despd_stream.sources.vendors.databento import QUOTE_BYTES, quote_layout

TICKS = 20_000_000
MINUTES = 390
FEWEST_A_SECOND = 1_000_000
MOST_MEGABYTES = 500

DAY = date(2025, 3, 4)
DAYS_LEFT = (3, 10, 24, 31)
STRIKE, IS_CALL = np.tile(5000.0 + 5 * np.arange(250), 2), np.repeat([True, False], 250)
FIRST_ID = 1_191_182_337
MINUTE_NS = 60 * NS_PER_SECOND


def metadata() -> bytes:
    symbols = [
        f"SPXW  {DAY + timedelta(days):%y%m%d}{'C' if is_call else 'P'}{round(1000 * strike):08d}"
        for days in DAYS_LEFT
        for strike, is_call in zip(STRIKE, IS_CALL, strict=True)
    ]
    span = {"start_date": DAY, "end_date": DAY + timedelta(1)}
    mappings = [
        SimpleNamespace(raw_symbol=symbol, intervals=[SimpleNamespace(symbol=str(number), **span)])
        for number, symbol in enumerate(symbols, FIRST_ID)
    ]
    stypes = dbn.SType.PARENT, dbn.SType.INSTRUMENT_ID
    return dbn.Metadata("OPRA.PILLAR", 0, *stypes, dbn.Schema.CMBP_1, ["SPXW.OPT"], mappings=mappings).encode()


def write_ticks(path: Path, count: int) -> None:
    """Each tick quotes a contract drawn at random, with a spread drawn at random, at that minute's index level."""
    random, opening = np.random.default_rng(0), US.regular_hours(DAY)[0]
    blank = bytes(dbn.CMBP1Msg(dbn.RType.CMBP_1, 30, 0, 0, dbn.UNDEF_PRICE, 0, dbn.Action.ADD, dbn.Side.NONE, 0))
    with zstandard.open(path, "wb") as file:
        file.write(metadata())
        for minute, level in enumerate(5800 + random.normal(0, 1, MINUTES).cumsum()):
            size = count * (minute + 1) // MINUTES - count * minute // MINUTES
            truths = (TrueDensity.skewed(level, days / 365, volatility=0.15, rate=0.04) for days in DAYS_LEFT)
            prices = np.concatenate([truth.price(STRIKE, IS_CALL) for truth in truths])
            contract, half_spread = random.integers(len(prices), size=size), random.uniform(1, 3, size)
            content = bytearray(blank * size)
            ticks = np.frombuffer(content, quote_layout(QUOTE_BYTES))
            ticks["instrument_id"] = FIRST_ID + contract
            ticks["ts_recv"] = opening + minute * MINUTE_NS + np.sort(random.integers(MINUTE_NS, size=size))
            ticks["bid_px_00"] = np.floor(20 * prices[contract] - half_spread).clip(0) * (dbn.FIXED_PRICE_SCALE // 20)
            ticks["ask_px_00"] = np.ceil(20 * prices[contract] + half_spread) * (dbn.FIXED_PRICE_SCALE // 20)
            file.write(content)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        few, all_ticks, settings = (Path(scratch, name) for name in ("few.dbn.zst", "all.dbn.zst", "despd.toml"))
        settings.write_text("[pipeline]\ninterval_ms = 60000\n")
        write_ticks(few, TICKS // 5)
        write_ticks(all_ticks, TICKS)
        # The first run may have to compile the estimator.
        _, small, large = (replay(path, "--config", str(settings)) for path in (few, few, all_ticks))
    name, speed = f"Replay of {TICKS:,} synthetic DBN ticks", TICKS / large.seconds
    return [
        Row(
            f"{name}: speed, start-up included",
            f"{speed:,.0f} ticks a second ({large.seconds:.1f} s for {large.densities:,} densities)",
            f"at least {FEWEST_A_SECOND:,}",
            speed >= FEWEST_A_SECOND and large.densities >= MINUTES * len(DAYS_LEFT),
        ),
        Row(
            f"{name}: peak memory",
            f"{large.megabytes:.0f} MB ({small.megabytes:.0f} MB for a fifth of them)",
            f"under {MOST_MEGABYTES} MB",
            large.megabytes < MOST_MEGABYTES,
        ),
    ]
