"""Runs `despd view`: the dashboard and the API over results files or a state folder. Nothing is fitted."""

import asyncio
from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import typer
from pydantic import ValidationError

from despd_stream.config.loading import Settings
from despd_stream.config.rulebook import Rulebook
from despd_stream.market.products import ProductTable
from despd_stream.standalone.signals import on_stop_signals
from despd_stream.standalone.state import saved_run
from despd_stream.store.memory import MemoryStore
from despd_stream.store.sqlite import ArchiveStore, SqliteStore
from despd_stream.store.state_file import visiting
from despd_stream.tracking.wording import count_of
from despd_stream.views.report.reading import ReportError, ResultsFile
from despd_stream.views.web.server import serving

# Between batches of this many results the page gets its turn.
_BATCH_RESULTS = 200


def view_state(folder: Path, settings: Settings) -> None:
    """Serve a state folder as it is now, with the products and rules that it was saved under. It may be in use."""
    with visiting(folder) as file:
        rows = file.rows()
        store = SqliteStore(rows)
    rulebook = None
    if run := saved_run(rows):
        with suppress(ValidationError):  # A later release may have stricter settings. The results still open.
            settings = run.applied_to(settings)
            rulebook = Rulebook(settings.tracking.rules)
    del rows
    asyncio.run(_serve(store, settings, rulebook))


def view_results(files: Sequence[Path], settings: Settings) -> None:
    """Serve files of results as one. The page opens at once, and fills while they are read.

    Results do not hold their rules. The default rules may not be theirs, so only configured rules are shown.
    """
    rulebook = Rulebook(settings.tracking.rules) if "rules" in settings.tracking.model_fields_set else None
    with closing(ArchiveStore()) as store:
        asyncio.run(_serve(store, settings, rulebook, _in_time_order(files)))


def _in_time_order(files: Sequence[Path]) -> list[Path]:
    """Return the files sorted by the time of their first result.

    A file with no result, as a short run leaves, is skipped with a warning. If all files are empty, the error is
    raised.
    """
    starts, errors = {}, []
    for path in files:
        try:
            starts[path] = next(iter(ResultsFile(path))).as_of
        except ReportError as error:
            if not path.is_file():
                raise
            errors.append(error)
    if not starts:
        raise errors[0]
    for skipped in errors:
        typer.echo(f"despd: warning: {skipped}", err=True)
    return sorted(starts, key=starts.__getitem__)


async def _serve(store: MemoryStore, settings: Settings, rulebook: Rulebook | None, files: Sequence[Path] = ()) -> None:
    stop, loop, unread = asyncio.Event(), asyncio.get_running_loop(), list(files)
    on_stop_signals(lambda: loop.is_closed() or loop.call_soon_threadsafe(stop.set))

    def notice() -> str | None:
        return f"Reading {unread[0].name}." if unread else None

    products = ProductTable(settings.products)
    async with serving(
        store,
        settings.web,
        products,
        rulebook=rulebook,
        notice=notice,
        finished=lambda: True,
        tracking=settings.tracking,
    ) as address:
        typer.echo(f"Dashboard: {address}")
        while unread and not stop.is_set():
            file = ResultsFile(unread[0])
            results = iter(file)
            while not stop.is_set() and (batch := list(islice(results, _BATCH_RESULTS))):
                store.add(batch)
                await asyncio.sleep(0)
            for problem in file.problems:
                typer.echo(f"despd: warning: {unread[0]}: {problem}", err=True)
            del unread[0]
        if not stop.is_set():
            typer.echo(f"Showing {count_of(len(await store.maturities()), 'maturity')} until Ctrl-C.")
        await stop.wait()
