"""A study on disk: an append-only log of JSON events in SQLite. docs/interface.md gives the format."""

import json
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"almb")
_LOCK_SECONDS = 600
_FILE_LOCKS: dict[Path, Any] = {}

Event = dict[str, Any]


def _encode(event: Event) -> str:
    return json.dumps(event | {"time": time.time()}, allow_nan=False, default=lambda value: value.item())


class Log:
    """Events in memory, mirrored to a file if there is one. The first event defines the study."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.events: list[Event] = []
        # Closing a file drops every lock that the process has on it, so all who use one path take turns.
        self._lock = threading.RLock() if path is None else _FILE_LOCKS.setdefault(path, threading.RLock())

    @classmethod
    def create(cls, path: str | os.PathLike[str] | None, definition: Event) -> "Log":
        log = cls(None if path is None else Path(path).expanduser().resolve())
        text = _encode(definition)
        if log.path is None:
            log.events.append(json.loads(text))
            return log
        if not log.path.parent.is_dir() or log.path.is_dir():
            raise ValueError(f"path {str(path)!r} must name a file in a folder that exists.")
        taken = ValueError(f"path {str(path)!r} exists already. Resume it with Study.open, or choose another.")
        if log._header()[:6] not in (b"", b"SQLite"):
            raise taken
        with log._connection("rwc", "IMMEDIATE") as connection:
            if connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                raise taken
            connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            connection.execute(
                "CREATE TABLE events (number INTEGER PRIMARY KEY, json TEXT NOT NULL, crc32 INTEGER NOT NULL)"
            )
            log._insert(connection, [text])
        log.refresh()
        return log

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Log":
        log = cls(Path(path).expanduser().resolve())
        if log.path is None or not log.path.is_file():
            raise ValueError(f"There is no study file at {str(path)!r}.")
        if not log._header().startswith(b"SQLite format 3"):
            raise ValueError(f"{log.path.name} is not an almab study, or is damaged.")
        with log._connection("rw", "DEFERRED") as connection:
            if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise ValueError(f"{log.path.name} is a database, but not an almab study.")
            log._version(connection)
            if (verdict := connection.execute("PRAGMA integrity_check").fetchone()[0]) != b"ok":
                raise sqlite3.DatabaseError(verdict)
            log._read(connection)
            if not log.events or log.path.stat().st_size % connection.execute("PRAGMA page_size").fetchone()[0]:
                raise sqlite3.DatabaseError("it is cut short")
        return log

    def refresh(self) -> None:
        """Take in what other processes have written."""
        if self.path is not None:
            with self._connection("rw", "DEFERRED") as connection:
                self._read(connection)

    @contextmanager
    def writing(self) -> Iterator[list[Event]]:
        """Hold the study against other writers. Events put in the list are committed together, or not at all."""
        fresh: list[Event] = []
        with self._lock:
            if self.path is None:
                yield fresh
                texts = list(map(_encode, fresh))
            else:
                with self._connection("rw", "IMMEDIATE") as connection:
                    self._read(connection)
                    yield fresh
                    # Version 1's events are version 2's too, so this is the whole migration. It commits with them.
                    if self._version(connection) < FORMAT_VERSION:
                        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                    self._insert(connection, texts := list(map(_encode, fresh)))
            self.events += list(map(json.loads, texts))

    def _version(self, connection: sqlite3.Connection) -> int:
        assert self.path is not None
        if not 1 <= (version := connection.execute("PRAGMA user_version").fetchone()[0]) <= FORMAT_VERSION:
            raise ValueError(
                f"{self.path.name} has format version {version}; this almab reads up to version {FORMAT_VERSION}. "
                "A newer file needs a newer almab."
            )
        return version

    def _header(self) -> bytes:
        assert self.path is not None
        if not self.path.exists():
            return b""
        with self._lock, self.path.open("rb") as file:
            return file.read(16)

    @contextmanager
    def _connection(self, mode: str, locking: str) -> Iterator[sqlite3.Connection]:
        assert self.path is not None
        address = f"{self.path.as_uri()}?mode={mode}"
        try:
            with (
                self._lock,
                closing(sqlite3.connect(address, _LOCK_SECONDS, isolation_level=None, uri=True)) as connection,
            ):
                connection.text_factory = bytes
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute(f"BEGIN {locking}")
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            trouble = ("BUSY", "LOCKED", "READONLY", "IOERR", "FULL", "CANTOPEN", "PERM")
            if any(word in getattr(error, "sqlite_errorname", "") for word in trouble):
                raise OSError(f"{self.path.name} cannot be used, and nothing was changed: {error}.") from error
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
