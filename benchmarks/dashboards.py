"""What open dashboards cost the process that serves them, on Redis as in `despd serve`.

The pages are plain sockets in another process, so only the server's CPU is counted. That includes writing the ticking
maturity to Redis.
"""

import asyncio
import math
import multiprocessing
import selectors
import socket
import tempfile
import time
from collections.abc import Sequence
from datetime import date, timedelta
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.table import Row
from despd_stream.config.loading import Settings
from despd_stream.config.redis import RedisSettings
from despd_stream.config.rulebook import Rulebook
from despd_stream.config.web import WebSettings
from despd_stream.jit import compile_all
from despd_stream.market.products import ProductTable
from despd_stream.messages.published import Published
from despd_stream.messages.results import RESULT, AnchorResult, DensityResult, Result
from despd_stream.store.redis.connection import connect
from despd_stream.store.redis.reader import RedisStore
from despd_stream.store.redis.writer import RedisWriter
from despd_stream.views.web.server import serving
from scripts.deployment import DESPD
from scripts.servers import Redis

MATURITIES, PAGES = 300, 100
MOST_CORES = 0.25

_TICK_SECONDS = 0.25
_SETTLE_SECONDS, _MEASURED_SECONDS = 2.0, 10.0
_QUOTES = Path(__file__).parents[1] / "replay_data" / "synthetic.jsonl.gz"


async def _replayed() -> tuple[DensityResult, list[AnchorResult]]:
    """Return a density of the synthetic recording, and the anchors of its maturity."""
    process = await asyncio.create_subprocess_exec(
        *DESPD, "replay", _QUOTES, "--out", "-", stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.DEVNULL
    )
    results = [RESULT.validate_json(line) for line in (await process.communicate())[0].splitlines()]
    density = max((each for each in results if isinstance(each, DensityResult)), key=lambda each: each.years)
    anchors = [each for each in results if isinstance(each, AnchorResult) and each.expiry == density.expiry]
    return density.model_copy(update={"quotes": None}), anchors


def _read_pages(url: str, selections: Sequence[tuple[str, date]], frames: "Synchronized[int]") -> None:
    """Hold one stream open for each selection, and count the frames that carry a density, until terminated."""
    address, selector = urlsplit(url), selectors.DefaultSelector()
    for root, expiry in selections:
        page = socket.create_connection((address.hostname, address.port))
        page.sendall(f"GET /dashboard/frames?root={root}&expiry={expiry} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        selector.register(page, selectors.EVENT_READ, page)
    while True:
        for key, _ in selector.select():
            frames.value += key.data.recv(1 << 20).count(b'"live":')


async def _measure(redis_url: str) -> list[Row]:
    density, anchors = await _replayed()
    expiries = [density.expiry + timedelta(days) for days in range(MATURITIES)]
    settings, rulebook = RedisSettings(url=redis_url), Rulebook(Settings().tracking.rules)
    async with connect(settings, connections=PAGES) as client:
        writer, ticks = RedisWriter(client, settings), 0

        async def write(results: Sequence[Result]) -> None:
            now = time.time_ns() // 1_000_000
            await writer.apply([Published(each, each.model_dump_json().encode(), now) for each in results], {}, {})

        async def tick_for(seconds: float) -> None:
            nonlocal ticks
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                ticks += 1
                as_of = density.as_of + timedelta(seconds=ticks * _TICK_SECONDS)
                await write([density.model_copy(update={"id": f"tick {ticks}", "as_of": as_of})])
                await asyncio.sleep(_TICK_SECONDS)

        for expiry in expiries:
            results: list[Result] = [density, *anchors]
            await write([each.model_copy(update={"expiry": expiry}) for each in results])
        rows = []
        cases = {"all on the one that ticks": expiries[:1] * PAGES, "each on another": expiries[:PAGES]}
        for name, shown in cases.items():
            web = WebSettings(port=0, max_streams=PAGES)
            async with serving(RedisStore(client, settings), web, ProductTable(), rulebook=rulebook) as url:
                context = multiprocessing.get_context("spawn")
                frames = context.Value("q", 0)
                pages = context.Process(
                    target=_read_pages, args=[url, [(density.root, each) for each in shown], frames]
                )
                pages.start()
                try:
                    while frames.value < PAGES and pages.is_alive():
                        await tick_for(_TICK_SECONDS)
                    await tick_for(_SETTLE_SECONDS)
                    began, cpu, seen = time.monotonic(), time.process_time(), frames.value
                    await tick_for(_MEASURED_SECONDS)
                    seconds = time.monotonic() - began
                    cores = (time.process_time() - cpu) / seconds
                    rate = (frames.value - seen) / seconds / shown.count(density.expiry)
                finally:
                    pages.terminate()
                    await asyncio.to_thread(pages.join)
            # A busy machine delivers fewer densities, which must not make them look cheap.
            at_full_rate = cores / min(rate * _TICK_SECONDS, 1) if rate else math.inf
            result = f"{at_full_rate:.2f} of a core at 4 densities a second (measured {cores:.2f} at {rate:.1f})"
            title = f"{PAGES} dashboards on {MATURITIES} maturities, {name}"
            rows.append(Row(title, result, f"under {MOST_CORES}", at_full_rate < MOST_CORES))
    return rows


def measure() -> list[Row]:
    compile_all()
    with tempfile.TemporaryDirectory() as folder, Redis(Path(folder)) as redis:
        return asyncio.run(_measure(redis.url))
