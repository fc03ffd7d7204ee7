"""Transactions on a SQLite file: durable, interruptible while they wait, and with errors that name the cause.

Every transaction has a connection of its own. Only SQLite may open the file, because closing it in any other
way would drop every lock that this process holds on it.
"""

import os
import secrets
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from almab.core.errors import notify

# How long to wait for another program that is writing. It may be choosing a large batch.
LOCK_SECONDS = 600.0
# A wait that is shorter than this is ordinary, and is not announced.
SILENT_SECONDS = 2.0
# SQLite ignores an interrupt while it waits for a lock, so it waits only briefly, and we try again.
_ATTEMPT_SECONDS = 0.05
_PAUSE_SECONDS = 0.002

Work = Callable[[sqlite3.Connection], None]


class Locked(OSError):
    """Another program is writing to the file."""


class UnusableFile(ValueError):
    """The file is not the study that was expected: it is damaged, too new, or something else altogether."""


class DamagedFile(UnusableFile):
    """Part of the file cannot be read, or has been altered."""


def size_of(path: Path, suffix: str = "") -> int:
    """Return the size in bytes of the file, or of its companion with this suffix. A missing file has size 0."""
    try:
        return os.path.getsize(f"{path}{suffix}")
    except FileNotFoundError:
        return 0


def create(path: Path, fill: Work) -> None:
    """Make a file that appears only once `fill` has filled it. If there is a file already, `fill` is given that.

    The file is made under another name and then linked to its own. Unlike a rename, a link never replaces a file
    that another process has made meanwhile.
    """
    draft = Path(f"{path}.{secrets.token_hex(4)}")
    try:
        _transaction(draft, "mode=rwc", fill, writing=True)
        # Changes that a deleted file has left behind would be applied to ours. Only SQLite can safely drop them.
        if not _has_changes_beside(path):
            with suppress(OSError):  # The name is taken, or this file system has no links.
                os.link(draft, path)
                _sync_folder(path.parent)
                return
    finally:
        draft.unlink(missing_ok=True)
    _transaction(path, "mode=rwc", fill, writing=True)


def write(path: Path, work: Work) -> None:
    """Do `work` while nobody else can write, and return once the disk has it. Raise `Locked` rather than wait."""
    _transaction(path, "mode=rw", work, writing=True)


def read(path: Path, work: Work) -> None:
    """Do `work` on one consistent state of the file. Raise `Locked` rather than wait.

    To share a file, SQLite makes two more files beside it. That fails in a read-only folder and on a full disk.
    There the file is read as it lies, provided that no changes are waiting beside it.
    """
    if os.access(path, os.W_OK) or _has_changes_beside(path):
        try:
            _transaction(path, "mode=rw", work)
            return
        except OSError as error:
            if isinstance(error, Locked) or _has_changes_beside(path):
                raise
    _transaction(path, "mode=ro&immutable=1", work)


def retry_while_locked(path: Path | None, attempt: Callable[[], None]) -> None:
    """Repeat `attempt` until the file is free, and warn if that takes long."""
    began = time.monotonic()
    announced = False
    while True:
        try:
            attempt()
            return
        except Locked:
            waited = time.monotonic() - began
            if waited > LOCK_SECONDS:
                raise
        if waited > SILENT_SECONDS and not announced:
            announced = True
            notify(f"Waiting up to {LOCK_SECONDS:g} s for another program that has locked {path}.")
        time.sleep(_PAUSE_SECONDS)


def _has_changes_beside(path: Path) -> bool:
    return size_of(path, "-wal") > 0 or size_of(path, "-journal") > 0


def _sync_folder(folder: Path) -> None:
    """Put a new file's name on the disk. Windows cannot open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _transaction(path: Path, mode: str, work: Work, writing: bool = False, shared_memory: bool = True) -> None:
    # This takes `work` as a function, and is no context manager. An interrupt can land just before a context
    # manager's exit, and the traceback that Jupyter keeps would then hold the file locked.
    try:
        connection = sqlite3.connect(_uri(path, mode), timeout=_ATTEMPT_SECONDS, isolation_level=None, uri=True)
        try:
            _configure(connection, shared_memory)
            connection.execute("BEGIN EXCLUSIVE" if writing else "BEGIN")
            work(connection)
            connection.execute("COMMIT")
            if writing:
                # With a write-ahead log, no reader holds up a writer. It is turned on only after a commit, so
                # that refused input leaves a file of format version 1 as it was.
                with suppress(sqlite3.Error):
                    connection.execute("PRAGMA journal_mode = WAL")
                    _checkpoint(connection, path)
        finally:
            connection.close()
    except sqlite3.Error as error:
        if shared_memory and "SHM" in getattr(error, "sqlite_errorname", ""):
            # Some file systems cannot share memory. A connection that has the file to itself needs none.
            _transaction(path, mode, work, writing, shared_memory=False)
        else:
            raise _explained(path, error) from error


def _checkpoint(connection: sqlite3.Connection, path: Path) -> None:
    """Copy the log into the main file, so that it alone is whole even while a viewer has it open.

    Before SQLite 3.51.3, a checkpoint that overlaps another connection's write can lose commits. So a second
    connection holds the write lock meanwhile. A FULL checkpoint would not do: if it cannot get that lock, it goes
    on without. If another writer has the lock, this raises, and the copying is left to that writer.
    """
    guard = sqlite3.connect(_uri(path, "mode=rw"), timeout=0, isolation_level=None, uri=True)
    try:
        guard.execute("BEGIN IMMEDIATE")
        connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
    finally:
        guard.close()


def _uri(path: Path, mode: str) -> str:
    location = path.as_uri().removeprefix("file:")
    if not location.startswith("///"):
        # This is a Windows share, //server/folder. SQLite refuses a host, but takes the same as part of the path.
        location = "//" + location
    return f"file:{location}?{mode}"


def _configure(connection: sqlite3.Connection, shared_memory: bool) -> None:
    # Events are read as bytes, so that damaged text fails its checksum rather than its decoding.
    connection.text_factory = bytes
    if not shared_memory:
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    # On macOS an ordinary sync stops at the drive's cache, which a power cut empties. Other systems ignore this.
    connection.execute("PRAGMA fullfsync = ON")
    connection.execute("PRAGMA synchronous = EXTRA")
    # Besides `_checkpoint`, that leaves the one at the last connection's close, which locks the whole file.
    connection.execute("PRAGMA wal_autocheckpoint = 0")


def _explained(path: Path, error: sqlite3.Error) -> Exception:
    """Return the error that a user should see in place of SQLite's."""
    code = getattr(error, "sqlite_errorname", "")
    unusable = f"{path.name} cannot be used, and nothing was changed: {error}."
    if any(word in code for word in ("BUSY", "LOCKED", "PROTOCOL")):
        return Locked(unusable)
    if any(word in code for word in ("READONLY", "IOERR", "FULL", "CANTOPEN", "PERM")):
        return OSError(unusable)
    if "NOTADB" in code:
        return DamagedFile(f"{path.name} is not an almab study, or is damaged.")
    return DamagedFile(f"{path.name} is damaged, and was left as it is: {error}.")
