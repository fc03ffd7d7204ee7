"""A study on disk: an append-only log of JSON events in SQLite. docs/interface.md gives the format."""

import json
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from almab._errors import notify
from almab._storage.keeper import Keeper

FORMAT_VERSION = 2
LOCK_SECONDS = 600.0
_APPLICATION_ID = int.from_bytes(b"almb")
_ATTEMPT_SECONDS = 0.05  # SQLite is deaf to an interrupt while it waits
_SILENT_SECONDS = 2.0

Event = dict[str, Any]
Work = Callable[[sqlite3.Connection], None]


class Locked(OSError):
    """Another program is writing to the file."""


def _encode(event: Event) -> str:
    return json.dumps(event, allow_nan=False, default=lambda x: x.item() if hasattr(x, "item") else float(x))


def _size(path: Path, suffix: str = "") -> int:
    try:
        return os.path.getsize(f"{path}{suffix}")
    except FileNotFoundError:
        return 0


class Log:
    """Events in memory, mirrored to a file if there is one. The first event defines the study.

    Only SQLite may open the file: closing it in any other way drops every lock that the process has on it.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.events: list[Event] = []
        self._lock = threading.RLock()
        self._keeper: Keeper | None = None

    @classmethod
    def create(cls, path: str | os.PathLike[str] | None, definition: Event) -> "Log":
        log = cls(None)
        log.append(lambda: [definition])
        if path is not None:
            log.move(path)
        return log

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Log":
        log = cls(file := Path(path).expanduser().resolve())
        if not file.is_file():
            raise ValueError(f"There is no study file at {str(path)!r}.")

        def check(connection: sqlite3.Connection) -> None:
            if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise ValueError(f"{file.name} is not an almab study, or is damaged.")
            log._version(connection)
            if (verdict := connection.execute("PRAGMA integrity_check").fetchone()[0]) != b"ok":
                raise sqlite3.DatabaseError(verdict)
            log._read(connection)
            ragged = _size(file) % connection.execute("PRAGMA page_size").fetchone()[0]
            if not log.events or (ragged and not _size(file, "-wal")):
                raise sqlite3.DatabaseError("it is cut short")

        log._reading(check)
        return log

    def move(self, path: str | os.PathLike[str]) -> None:
        """Write every event to a new file, and go on there."""
        new = Log(file := Path(path).expanduser().resolve())
        if not file.parent.is_dir() or file.is_dir():
            raise ValueError(f"path {str(path)!r} must name a file in a folder that exists.")
        taken = ValueError(f"path {str(path)!r} exists already. Resume it with Study.open, or choose another.")
        if _size(file) and not _size(file, "-journal"):  # with a journal, it may be a creation that was killed
            raise taken

        def fill(connection: sqlite3.Connection) -> None:
            if connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                raise taken
            connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            connection.execute(
                "CREATE TABLE events (number INTEGER PRIMARY KEY, json TEXT NOT NULL, crc32 INTEGER NOT NULL)"
            )
            new._insert(connection, list(map(_encode, self.events)))

        with self._lock:
            new._patiently(lambda: new._transaction(fill, "mode=rwc", writing=True))
            self.path = file

    def refresh(self) -> None:
        """Take in what other processes have written."""
        if self.path is not None:
            self._reading(self._read)

    def append(self, build: Callable[[], list[Event]], hurried: bool = False) -> list[Event]:
        """Commit the events that `build` gives, all or none. No one else can write while it runs.

        hurried: raise `Locked` rather than wait, and leave the sync to the keeper, if there is one.
        """
        texts: list[str] = []

        def encode() -> None:
            texts[:] = [_encode(event | {"time": time.time()}) for event in build()]

        def write(connection: sqlite3.Connection) -> None:
            version = self._version(connection)
            self._read(connection)
            encode()
            # Version 1's events are version 2's too, so this is the whole migration. It commits with them.
            if version < FORMAT_VERSION:
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self._insert(connection, texts)

        def attempt() -> None:
            with self._lock:
                if self.path is None:
                    encode()
                elif hurried and (keeper := self._keeper) and keeper.serves(self.path):
                    self._transaction(write, writing=True, kept=keeper.connection)
                    keeper.sync()
                else:
                    self._transaction(write, writing=True)
                self.events += list(map(json.loads, texts))

        attempt() if hurried else self._patiently(attempt)
        return list(map(json.loads, texts))

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """Make hurried commits quick."""
        if self.path is None:
            yield
            return
        self.append(list)  # a version 1 file gets its write-ahead log
        self._keeper = keeper = Keeper(self.path)
        try:
            yield
        finally:
            with self._lock:
                self._keeper = None
            keeper.close()

    def _version(self, connection: sqlite3.Connection) -> int:
        assert self.path is not None
        if not 1 <= (version := connection.execute("PRAGMA user_version").fetchone()[0]) <= FORMAT_VERSION:
            raise ValueError(
                f"{self.path.name} has format version {version}; this almab reads up to version {FORMAT_VERSION}. "
                "A newer file needs a newer almab."
            )
        return version

    def _reading(self, work: Work) -> None:
        """To share a file, SQLite makes two more beside it. Where it cannot, a file at rest is read as it lies."""
        path = self.path
        assert path is not None

        def at_rest() -> bool:
            return not _size(path, "-wal") and not _size(path, "-journal")

        def attempt() -> None:
            if os.access(path, os.W_OK) or not at_rest():
                try:
                    return self._transaction(work)
                except OSError as error:
                    if isinstance(error, Locked) or not at_rest():
                        raise
            return self._transaction(work, "mode=ro&immutable=1")

        self._patiently(attempt)

    def _patiently(self, attempt: Callable[[], None]) -> None:
        began, announced = time.monotonic(), False
        while True:
            try:
                return attempt()
            except Locked:
                if (waited := time.monotonic() - began) > LOCK_SECONDS:
                    raise
            if waited > _SILENT_SECONDS and not announced:
                announced = True
                notify(f"Waiting up to {LOCK_SECONDS:g} s for another program that has locked {self.path}.")
            time.sleep(0.002)

    def _transaction(
        self,
        work: Work,
        query: str = "mode=rw",
        writing: bool = False,
        kept: sqlite3.Connection | None = None,
        alone: bool = False,
    ) -> None:
        # Not a context manager: an interrupt can land before its exit, and a traceback then keeps the file locked.
        assert self.path is not None
        try:
            with self._lock:
                connection = kept or sqlite3.connect(
                    f"{self.path.as_uri()}?{query}", _ATTEMPT_SECONDS, isolation_level=None, uri=True
                )
                try:
                    connection.text_factory = bytes
                    if alone:
                        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
                    connection.execute(f"PRAGMA synchronous = {'NORMAL' if kept else 'EXTRA'}")
                    # Fold a commit into the file itself, even while a viewer has it open. A keeper does its own.
                    connection.execute(f"PRAGMA wal_autocheckpoint = {0 if kept else 1}")
                    connection.execute("BEGIN EXCLUSIVE" if writing else "BEGIN")
                    work(connection)
                    connection.execute("COMMIT")
                    # From now on, no reader holds up a writer. Refused input has not come this far.
                    if writing and not kept:
                        with suppress(sqlite3.Error):
                            connection.execute("PRAGMA journal_mode = WAL")
                finally:
                    connection.rollback() if kept else connection.close()
        except sqlite3.Error as error:
            kind = getattr(error, "sqlite_errorname", "")
            if "SHM" in kind and not alone:  # some file systems cannot share memory, which a sole user can spare
                return self._transaction(work, query, writing, alone=True)
            unusable = f"{self.path.name} cannot be used, and nothing was changed: {error}."
            if any(word in kind for word in ("BUSY", "LOCKED", "PROTOCOL")):
                raise Locked(unusable) from error
            if any(word in kind for word in ("READONLY", "IOERR", "FULL", "CANTOPEN", "PERM")):
                raise OSError(unusable) from error
            if "NOTADB" in kind:
                raise ValueError(f"{self.path.name} is not an almab study, or is damaged.") from error
            raise ValueError(f"{self.path.name} is damaged, and was left as it is: {error}.") from error

    def _insert(self, connection: sqlite3.Connection, texts: list[str]) -> None:
        rows = [(number, text, zlib.crc32(text.encode())) for number, text in enumerate(texts, len(self.events))]
        connection.executemany("INSERT INTO events VALUES (?, ?, ?)", rows)

    def _read(self, connection: sqlite3.Connection) -> None:
        query = "SELECT number, json, crc32 FROM events WHERE number >= ? ORDER BY number"
        for number, text, checksum in connection.execute(query, (len(self.events),)).fetchall():
            if number != len(self.events) or not isinstance(text, bytes) or zlib.crc32(text) != checksum:
                raise sqlite3.DatabaseError(f"event {len(self.events)} is missing or altered")
            self.events.append(json.loads(text))
