"""A study's log of events, which only ever grows. docs/storage.md gives the format of its file."""

import json
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from almab._optimiser.storage import sqlite_file
from almab._optimiser.storage.sqlite_file import DamagedFile, Locked, UnusableFile, size_of
from almab.core.errors import notify

FORMAT_VERSION = 3
APPLICATION_ID = int.from_bytes(b"almb")

Event = dict[str, Any]
FilePath = str | os.PathLike[str]


class ExistingFile(ValueError):
    """A new file was asked for under a name that is taken."""


class ReplacedFile(UnusableFile):
    """The file no longer holds the events that were read from it, as when a backup has been restored over it."""


class EventLog:
    """Events in memory, mirrored to a file if the study has one. The first event defines the study.

    `lock` is the study's only lock. It guards the events and everything that is derived from them, so there is
    no order of locks to get wrong. It is re-entrant, which lets a user's `forbidden` function read the study.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.events: list[Event] = []
        self.lock = threading.RLock()
        self._is_appending = False

    @classmethod
    def create(cls, definition: Event) -> "EventLog":
        log = cls()
        log.append(lambda: [definition])
        return log

    @classmethod
    def open(cls, path: FilePath) -> "EventLog":
        """Read a whole file, and refuse it unless every part of it is sound."""
        file = existing_file(path)
        log = cls(file)

        def read_and_check(connection: sqlite3.Connection) -> None:
            check_is_a_study(connection, file)
            verdict = connection.execute("PRAGMA integrity_check").fetchone()[0]
            if verdict != b"ok":
                raise sqlite3.DatabaseError(verdict.decode(errors="replace"))
            log._read_new_events(connection)
            page_size = connection.execute("PRAGMA page_size").fetchone()[0]
            ends_within_a_page = size_of(file) % page_size > 0 and size_of(file, "-wal") == 0
            if ends_within_a_page or not log.events:
                raise sqlite3.DatabaseError("it is cut short")

        sqlite_file.retry_while_locked(file, lambda: sqlite_file.read(file, read_and_check))
        return log

    def move(self, path: FilePath) -> None:
        """Write every event to a new file, and go on there."""
        file = Path(path).expanduser().resolve()
        if not file.parent.is_dir() or file.is_dir():
            raise ValueError(f"path {str(path)!r} must name a file in a folder that exists.")
        exists_already = f"path {str(path)!r} exists already. Resume it with Study.open, or choose another."
        # A file with a journal beside it may be left from a creation that was killed. `fill` finds out.
        if size_of(file) > 0 and size_of(file, "-journal") == 0:
            raise ExistingFile(exists_already)

        def fill(connection: sqlite3.Connection) -> None:
            if connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] > 0:
                raise ExistingFile(exists_already)
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            connection.execute(
                "CREATE TABLE events (number INTEGER PRIMARY KEY, json TEXT NOT NULL, crc32 INTEGER NOT NULL)"
            )
            _insert(connection, [_to_text(event) for event in self.events], first_number=0)

        with self.lock:
            self._read_what_others_wrote()  # An old file that is past reading is often the reason to move.
            sqlite_file.retry_while_locked(file, lambda: sqlite_file.create(file, fill))
            self.path = file

    def refresh(self) -> None:
        """Take in what other processes have written.

        If the file is gone or spoilt, what is in memory may be the only copy. So that is a warning, and no error.
        """
        error = self._read_what_others_wrote()
        if isinstance(error, ReplacedFile):
            notify(str(error))
        elif error is not None:
            notify(f"{error} This Study object still holds what it has seen: keep that with save(another_path).")

    def _read_what_others_wrote(self) -> Exception | None:
        """Return what is wrong with the file, if it cannot be read. A file that is only locked is waited for."""

        def attempt() -> None:
            with self.lock:
                # While we append, nobody else can write, and a second connection could wait for our own.
                if self.path is not None and not self._is_appending:
                    sqlite_file.read(self.path, self._read_new_events)

        try:
            sqlite_file.retry_while_locked(self.path, attempt)
        except Locked:
            raise
        except (OSError, UnusableFile) as error:
            return error
        return None

    def append(self, build: Callable[[], list[Event]], wait: bool = True) -> list[Event]:
        """Commit the events that `build` returns, all or none, and return them as they were stored.

        While `build` runs, the log is up to date and nobody else can write to it.
        Unless `wait` is true, a file that another program has locked raises `Locked` at once.
        """
        texts: list[str] = []

        def build_texts() -> None:
            texts[:] = [_to_text(event | {"time": time.time()}) for event in build()]

        def write(connection: sqlite3.Connection) -> None:
            self._read_new_events(connection)
            build_texts()
            # Events of earlier versions are valid today, so this is the whole migration.
            if _format_version(connection) < FORMAT_VERSION:
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            _insert(connection, texts, first_number=len(self.events))

        def attempt() -> None:
            with self.lock:
                if self._is_appending:
                    raise RuntimeError("A forbidden function may read the study, but it must not change it.")
                try:
                    self._is_appending = True
                    if self.path is None:
                        build_texts()
                    else:
                        sqlite_file.write(self.path, write)
                finally:
                    self._is_appending = False
                self.events.extend([json.loads(text) for text in texts])

        if wait:
            sqlite_file.retry_while_locked(self.path, attempt)
        else:
            attempt()
        return [json.loads(text) for text in texts]

    def _read_new_events(self, connection: sqlite3.Connection) -> None:
        assert self.path is not None
        if self.events and not self._is_continued_by(connection):
            raise ReplacedFile(
                f"{self.path.name} has been replaced, perhaps by an older copy, so nothing more is written to it. "
                "This Study object still holds everything: keep that with save(another_path). "
                "To go on with the file as it now is, use Study.open."
            )
        check_is_a_study(connection, self.path)
        query = "SELECT number, json, crc32 FROM events WHERE number >= ? ORDER BY number"
        for number, text, checksum in connection.execute(query, (len(self.events),)).fetchall():
            if number != len(self.events) or not isinstance(text, bytes) or zlib.crc32(text) != checksum:
                raise sqlite3.DatabaseError(f"event {len(self.events)} is missing or altered")
            self.events.append(json.loads(text))

    def _is_continued_by(self, connection: sqlite3.Connection) -> bool:
        """Return whether the file has our last event in its place. An event's time makes it unique."""
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            return False
        row = connection.execute("SELECT crc32 FROM events WHERE number = ?", (len(self.events) - 1,)).fetchone()
        return row is not None and row[0] == zlib.crc32(_to_text(self.events[-1]).encode())


def existing_file(path: FilePath) -> Path:
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise ValueError(f"There is no study file at {str(path)!r}.")
    return file


def check_is_a_study(connection: sqlite3.Connection, file: Path) -> None:
    """Refuse a database that is no study, or that a later release has written."""
    version = _format_version(connection)
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID or version < 1:
        raise DamagedFile(f"{file.name} is not an almab study, or is damaged.")
    if version > FORMAT_VERSION:
        raise UnusableFile(
            f"{file.name} has format version {version}; this almab reads up to version {FORMAT_VERSION}. "
            "A newer file needs a newer almab."
        )


def _format_version(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def _insert(connection: sqlite3.Connection, texts: list[str], first_number: int) -> None:
    rows = [(number, text, zlib.crc32(text.encode())) for number, text in enumerate(texts, first_number)]
    connection.executemany("INSERT INTO events VALUES (?, ?, ?)", rows)


def _to_text(event: Event) -> str:
    return json.dumps(event, allow_nan=False, default=_as_python_number)


def _as_python_number(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else float(value)
