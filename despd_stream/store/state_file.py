"""The SQLite file in which `despd live` keeps its state.

It has three tables. `rows` holds named values: results, checkpoints and undelivered alerts. `journal` holds ticks that
came after the last checkpoint. `inbox` holds settlements that `despd settle` has left for the pipeline. Every value is
compressed with a checksum, so damage is noticed when it is read.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

import zstandard

from despd_stream.errors import DespdError

VERSION = 1
FILE_NAME = "state.sqlite"

_APPLICATION_ID = int.from_bytes(b"dspd")
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE rows (scope TEXT, kind TEXT, name TEXT, data BLOB NOT NULL, UNIQUE (scope, kind, name));
CREATE TABLE journal (data BLOB NOT NULL);
CREATE TABLE inbox (id INTEGER PRIMARY KEY AUTOINCREMENT, data BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_PUT = "INSERT INTO rows VALUES (?, ?, ?, ?) ON CONFLICT (scope, kind, name) DO UPDATE SET data = excluded.data"
_LOG_BYTES = 8 << 20
# Long enough for a `despd settle` that holds the lock to finish.
_LOCK_WAIT_SECONDS = 2.0


class StateFileError(DespdError):
    """The state file cannot be opened or written, for a reason other than its contents."""


class DamagedStateError(DespdError):
    """The contents of the state file cannot be read. The message gives only the cause."""


class RowKey(NamedTuple):
    """Names a row: its owner, such as a maturity's key; the owner's table; and the row within that table."""

    scope: str
    kind: str
    name: str = ""


Rows = dict[RowKey, bytes]


@dataclass
class Transaction:
    """Changes that reach the file together or not at all. A row's value of None deletes the row."""

    rows: dict[RowKey, bytes | None] = field(default_factory=dict)
    journal: list[bytes] = field(default_factory=list)
    clears_journal: bool = False
    inbox_taken: int = 0
    """Entries of the inbox up to this id are deleted."""

    def extend(self, later: "Transaction") -> None:
        """Add the changes of a later transaction to this one."""
        self.rows |= later.rows
        self.journal = later.journal if later.clears_journal else self.journal + later.journal
        self.clears_journal |= later.clears_journal
        self.inbox_taken = max(self.inbox_taken, later.inbox_taken)


class StateFile:
    """One connection to a folder's state file. Any thread may use it, but only one at a time."""

    def __init__(self, folder: Path, may_create: bool = False) -> None:
        self.path = folder / FILE_NAME
        if not (may_create or self.path.is_file()):
            raise StateFileError(f"{folder} is not a state folder of despd live, as it has no {FILE_NAME}")
        self._compress = zstandard.ZstdCompressor(level=1, write_checksum=True).compress
        self._decompress = zstandard.ZstdDecompressor().decompress
        with self._explained():
            self._database = sqlite3.connect(self.path, check_same_thread=False)
            try:
                self._prepare(may_create)
            except BaseException:
                self._database.close()
                raise

    def close(self) -> None:
        self._database.close()

    def rows(self, scope: str | None = None) -> Rows:
        """Return the rows of one scope, or all rows, in the order in which they were first written."""
        query = "SELECT * FROM rows " + ("" if scope is None else "WHERE scope = :scope ") + "ORDER BY rowid"
        with self._explained():
            found = self._database.execute(query, {"scope": scope})
            return {RowKey(*key): self._decompress(data) for *key, data in found}

    def journal(self) -> list[bytes]:
        with self._explained():
            found = self._database.execute("SELECT data FROM journal ORDER BY rowid")
            return [self._decompress(data) for (data,) in found]

    def inbox(self) -> dict[int, bytes]:
        with self._explained():
            found = self._database.execute("SELECT id, data FROM inbox ORDER BY id")
            return {number: self._decompress(data) for number, data in found}

    def post(self, data: bytes) -> int:
        """Add an entry to the inbox, and return its id. Unlike `commit`, this needs no lock on the folder."""
        with self._explained(), self._database as database:
            return database.execute("INSERT INTO inbox (data) VALUES (?)", [self._compress(data)]).lastrowid or 0

    def commit(self, transaction: Transaction) -> None:
        """Write a transaction, and return once it would survive a power cut."""
        written = [(*key, self._compress(data)) for key, data in transaction.rows.items() if data is not None]
        deleted = [key for key, data in transaction.rows.items() if data is None]
        journal = [[self._compress(data)] for data in transaction.journal]
        with self._explained(), self._database as database:
            database.executemany("DELETE FROM rows WHERE (scope, kind, name) = (?, ?, ?)", deleted)
            database.executemany(_PUT, written)
            if transaction.clears_journal:
                database.execute("DELETE FROM journal")
            database.executemany("INSERT INTO journal VALUES (?)", journal)
            database.execute("DELETE FROM inbox WHERE id <= ?", [transaction.inbox_taken])

    def check(self) -> None:
        """Raise `DamagedStateError` if any page is damaged, even one that reading the rows would not visit."""
        with self._explained():
            (verdict,) = self._database.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise DamagedStateError(verdict.splitlines()[-1])

    def refuse_newer(self, version: int, readable: int) -> None:
        """Raise an error if the version of the file, or of a value in it, is above the one that this release reads."""
        if version > readable:
            raise DespdError(
                f"{self.path} was written by a newer release: it has version {version}, and this release reads version "
                f"{readable}. Upgrade despd-stream, or use another state folder"
            )

    def _prepare(self, may_create: bool) -> None:
        execute = self._database.execute
        (application,), (version,) = (
            execute("PRAGMA application_id").fetchone(),
            execute("PRAGMA user_version").fetchone(),
        )
        is_new = may_create and not execute("SELECT 1 FROM sqlite_master").fetchone()
        if application != _APPLICATION_ID and not is_new:
            raise DamagedStateError("it is not a state file of despd")
        self.refuse_newer(version, VERSION)
        # On macOS only `fullfsync` reaches the disk itself.
        for pragma in ("synchronous = FULL", "fullfsync = ON", f"journal_size_limit = {_LOG_BYTES}"):
            execute(f"PRAGMA {pragma}")
        if is_new:
            execute("PRAGMA journal_mode = WAL")
            self._database.executescript(_SCHEMA)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            # A full disk or a missing permission says nothing about the contents. A missing table does.
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
            if isinstance(error, sqlite3.OperationalError) and code != sqlite3.SQLITE_ERROR:
                raise StateFileError(f"cannot use {self.path}: {error}") from None
            raise DamagedStateError(str(error)) from None
        except (zstandard.ZstdError, UnicodeError, TypeError, MemoryError):
            raise DamagedStateError("a stored value does not match its checksum") from None


@contextmanager
def visiting(folder: Path) -> Iterator[StateFile]:
    """Open a state that `despd live` may be using. Damage found within the block is an error, and moves no file."""
    try:
        with closing(StateFile(folder)) as file:
            yield file
    except DamagedStateError as error:
        raise DespdError(f"{folder / FILE_NAME} is damaged: {error}") from None


@contextmanager
def locked(folder: Path, wait_seconds: float = _LOCK_WAIT_SECONDS) -> Iterator[bool]:
    """Hold a folder's lock for the length of the block, and give False if another process has it.

    The lock is a transaction on an empty database. That works on every system, and ends with the process.
    """
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=wait_seconds, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise StateFileError(f"cannot keep the state in {folder}: {getattr(error, 'strerror', error)}") from None
    with closing(lock):
        is_held = False
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
            is_held = True
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise StateFileError(f"cannot lock {folder / 'lock'}: {error}") from None
        yield is_held


def set_damaged_aside(folder: Path) -> Path:
    """Rename the state file, with its write-ahead log, to a name that is not taken, and return the new path."""
    aside = next(path for number in count(1) if not (path := folder / f"damaged-{number}.sqlite").exists())
    for ending in ("-wal", "-shm", ""):
        try:
            (folder / f"{FILE_NAME}{ending}").rename(f"{aside}{ending}")
        except FileNotFoundError:
            continue
        except OSError as error:
            raise StateFileError(f"cannot set the damaged {folder / FILE_NAME} aside: {error.strerror}") from None
    return aside
