"""What `despd live` keeps across restarts, and the order in which it is written.

The state is always the outcome of the ticks up to some point: a checkpoint of each maturity, and a journal of ticks
that came after it. A restart restores the checkpoint and plays the journal. Three rules make that exact:

1. An anchor, alert, final PIT or closing is not shown, written or delivered until the ticks before it are in the
   journal. So a restart arrives at the same result again, under the same id.
2. Ticks reach the recording only after the journal, and leave the journal only once the recording is on the disk. A
   restart copies the journal to its new recording. So the recordings hold exactly the ticks that the state rests on.
3. An alert enters the outbox in the same transaction as the store, and leaves once its destination has taken it.

Ticks that cause nothing of the first kind and are not being recorded never reach the disk. If a crash loses them, they
are only part of the gap until the restart.
"""

import asyncio
import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

import msgspec

from despd_stream.config.loading import Settings
from despd_stream.messages.results import AlertResult
from despd_stream.pipeline.state import VERSION as CHECKPOINT_VERSION
from despd_stream.pipeline.state import MaturityState
from despd_stream.sources.live.recording import Recording
from despd_stream.standalone.journal import Batch, decode_batches, encode_batch, records_of_batch
from despd_stream.store.sqlite import SqliteStore
from despd_stream.store.state_file import (
    FILE_NAME,
    DamagedStateError,
    RowKey,
    Rows,
    StateFile,
    StateFileError,
    Transaction,
    locked,
    set_damaged_aside,
)

log = logging.getLogger(__name__)

_CHECKPOINTS, _OUTBOX = "checkpoints", "outbox"
_RUN = RowKey("run", "run")
# The sections that decide the results. None of them holds a secret.
_SAVED_SECTIONS = {"pipeline", "fit", "tracking", "products"}


class SavedRun(msgspec.Struct):
    """How `despd live` was running at a checkpoint, which `despd view` and `despd settle` cannot otherwise know."""

    saved_at: float
    sections: dict[str, Any]
    destinations: list[str]

    @classmethod
    def of(cls, settings: Settings, destinations: list[str]) -> Self:
        sections = settings.model_dump(mode="json", include=_SAVED_SECTIONS, exclude_unset=True)
        return cls(time.time(), sections, destinations)

    def applied_to(self, settings: Settings) -> Settings:
        saved = Settings.model_validate(self.sections)
        return settings.model_copy(update={name: getattr(saved, name) for name in _SAVED_SECTIONS})


class Undelivered(NamedTuple):
    """An alert in the outbox, and the time of the wall clock at which it was raised."""

    destination: str
    alert: AlertResult
    raised_at: float


def saved_run(rows: Rows) -> SavedRun | None:
    return msgspec.json.decode(rows[_RUN], type=SavedRun) if _RUN in rows else None


class LiveState:
    """The state of one folder, whose lock the caller holds. One thread makes all the writes, in order."""

    def __init__(self, folder: Path, keep_days: float) -> None:
        self.folder = folder
        self.recording: Recording | None = None
        self.problem: str | None = None
        """Why the last write failed, if it did."""
        self._file = StateFile(folder, may_create=True)
        try:
            self._read(keep_days)
        except BaseException:
            self._file.close()
            raise
        self._checkpointed = set(self.checkpoints)
        self._unsaved_ticks: Batch = []
        self._unwritten = Transaction()
        self._writer = ThreadPoolExecutor(1, "state")

    def _read(self, keep_days: float) -> None:
        self._file.check()
        rows = self._file.rows()
        self.store = SqliteStore(rows, keep_days)
        try:
            self.run = saved_run(rows)
            self.checkpoints = {key.name: msgspec.json.decode(rows[key]) for key in rows if key.scope == _CHECKPOINTS}
            for checkpoint in self.checkpoints.values():
                if isinstance(checkpoint, dict) and isinstance(version := checkpoint.get("v"), int):
                    self._file.refuse_newer(version, CHECKPOINT_VERSION)
                MaturityState.from_json(checkpoint)
            self.outbox = [_undelivered(key, rows[key]) for key in rows if key.scope == _OUTBOX]
            self.journal = decode_batches(self._file.journal())
        except ValueError as error:
            raise DamagedStateError(str(error).splitlines()[0]) from None

    def close(self) -> None:
        self._writer.shutdown()
        self._file.close()

    def note_ticks(self, batch: Batch) -> None:
        """Hold ticks for the journal. Call this before the pipeline gets them."""
        self._unsaved_ticks += batch

    def save(
        self, keys: Iterable[str] | None = (), alerts: Iterable[Undelivered] = (), inbox_taken: int = 0
    ) -> "asyncio.Future[None]":
        """Start writing the ticks so far, the results of the maturities in `keys`, and `alerts`. Return a future.

        The ticks go to the journal, and `keys` of None means all maturities. The future also waits for every earlier
        write, which may hold some of those ticks.
        """
        rows = {} if keys == () else self.store.unsaved(keys)
        for destination, alert, raised_at in alerts:
            rows[RowKey(_OUTBOX, destination, alert.id)] = f"{raised_at} {alert.model_dump_json()}".encode()
        ticks, self._unsaved_ticks = self._unsaved_ticks, []
        return _finished(self._writer.submit(self._write_journal, Transaction(rows, inbox_taken=inbox_taken), ticks))

    def checkpoint(self, states: Mapping[str, object], run: SavedRun) -> "asyncio.Future[None]":
        """Begin to write checkpoints that cover every tick so far, with all results, and to empty the journal."""
        self.store.forget_settled()
        rows = self.store.unsaved()
        rows |= {RowKey(_CHECKPOINTS, "", key): None for key in self._checkpointed - states.keys()}
        rows |= {RowKey(_CHECKPOINTS, "", key): msgspec.json.encode(state) for key, state in states.items()}
        rows[_RUN] = msgspec.json.encode(run)
        ticks, self._unsaved_ticks, self._checkpointed = self._unsaved_ticks, [], set(states)
        return _finished(self._writer.submit(self._write_checkpoint, Transaction(rows, clears_journal=True), ticks))

    def delivered(self, destination: str, alert: AlertResult) -> None:
        """Take an alert out of a destination's outbox. A crash before this is written only repeats the delivery."""
        self._writer.submit(self._commit, Transaction({RowKey(_OUTBOX, destination, alert.id): None}))

    async def inbox(self) -> tuple[int, Batch]:
        """Return the settlements that `despd settle` has left, and the id of the last. Pass that id to `save`."""
        try:
            entries = await asyncio.wrap_future(self._writer.submit(self._file.inbox))
        except (StateFileError, DamagedStateError):
            return 0, []  # The next write fails too, and reports the cause.
        return max(entries, default=0), decode_batches(entries.values())

    def _write_journal(self, transaction: Transaction, ticks: Batch) -> None:
        if ticks:
            transaction.journal.append(encode_batch(ticks))
        self._commit(transaction)
        if self.recording and ticks:
            self.recording.write(records_of_batch(ticks))
            self.recording.flush()

    def _write_checkpoint(self, transaction: Transaction, ticks: Batch) -> None:
        if self.recording:
            self._write_journal(Transaction(), ticks)
            self.recording.sync()
        self._commit(transaction)

    def _commit(self, transaction: Transaction) -> None:
        """Write a transaction to the state file. If that fails, keep its changes for the next attempt.

        A failure is logged and not raised, because the alerts must still go out.
        """
        self._unwritten.extend(transaction)
        try:
            self._file.commit(self._unwritten)
        except (StateFileError, DamagedStateError) as error:
            if self.problem is None:
                log.error(f"The state cannot be saved, so a restart would lose what happens from now on: {error}.")
            self.problem = f"The state cannot be saved: {error}."
        else:
            if self.problem:
                log.warning("The state is being saved again, and nothing was lost.")
            self._unwritten, self.problem = Transaction(), None


def _finished(write: Future[None]) -> "asyncio.Future[None]":
    """Make a write awaitable. It is shielded, because a cancelled write would leave a hole in the journal."""
    return asyncio.shield(asyncio.wrap_future(write))


def _undelivered(key: RowKey, data: bytes) -> Undelivered:
    raised_at, _, alert = data.partition(b" ")
    return Undelivered(key.kind, AlertResult.model_validate_json(alert), float(raised_at))


@contextmanager
def open_state(folder: Path, settings: Settings, say: Callable[[str], None]) -> Iterator[LiveState | None]:
    """Lock a state folder for the length of the block, and yield the state that it holds.

    If the program must run without a state, yield None and tell the user why through `say`.
    """
    with ExitStack() as stack:
        state = None
        try:
            if stack.enter_context(locked(folder)):
                state = stack.enter_context(closing(_read_or_replace(folder, settings.tracking.keep_days, say)))
            else:
                say(f"Another process is using the state in {folder}, so this one runs without a state.")
        except StateFileError as error:
            # A folder that nobody asked for must not stop a command that needs none, as in a read-only container.
            if settings.state.folder:
                raise
            say(f"Running without a state ({error}). Name another folder with --state.")
        yield state


def _read_or_replace(folder: Path, keep_days: float, say: Callable[[str], None]) -> LiveState:
    try:
        return LiveState(folder, keep_days)
    except DamagedStateError as error:
        aside = set_damaged_aside(folder)
        say(f"The state file is damaged ({error}), so it was set aside as {aside} and a new one begun.")
        return LiveState(folder, keep_days)


def default_folder(vendor: str, roots: Iterable[str], url: str | None) -> Path:
    """Name a feed's own state folder. The host of `url` is part of the name, so a test network never mixes with it."""
    host = None
    if url:
        try:
            host = urlsplit(url if "//" in url else f"//{url}").hostname
        except ValueError:
            host = None  # The source explains what is wrong with the address.
    name = "-".join([vendor, *sorted({root.upper() for root in roots}), *filter(None, [host])])
    return _home() / re.sub(r"[^\w.-]", "_", name)[:200]


def default_folders() -> list[Path]:
    """List the state folders that `despd live` has made without --state."""
    return sorted(path.parent for path in _home().glob(f"*/{FILE_NAME}"))


def _home() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "despd-stream"
