"""Take the wait for the disk off a run's commits.

While some connection keeps a file's write-ahead log open, a commit need only write to that log. It then
survives a kill; the keeper syncs it at once, so that it survives a power cut too. The keeper is a process,
because any `open(path).close()` in the driver drops the locks that show the file to be in use, and because
it outlives a killed driver, and folds the log into the file. It runs as a script, so it imports nothing of ours.
"""

import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

_SYNC, _END = b"s", b"."
_FOLD_SECONDS = 5  # the first commit after a fold waits for the disk


class Keeper:
    """`connection` is for commits that leave their sync to the keeper."""

    def __init__(self, path: Path) -> None:
        self._identity = path.stat()
        self.connection = sqlite3.connect(
            f"{path.as_uri()}?mode=rw", 0.05, isolation_level=None, check_same_thread=False, uri=True
        )
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(path)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert self._process.stdout is not None
        self._began = bool(self._process.stdout.read(1))

    def serves(self, path: Path) -> bool:
        """Not if it has died, or if the file is gone or another: `connection` would write to the old one."""
        with suppress(OSError):
            return self._began and self._process.poll() is None and os.path.samestat(path.stat(), self._identity)
        return False

    def sync(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.write(_SYNC)

    def close(self) -> None:
        """Returns once everything is on the disk."""
        self.connection.close()
        self._process.communicate(_END)


def _keep(path: Path) -> None:
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as connection:
        connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
        with open(f"{path}-wal", "r+b") as log:  # without one, there is nothing to do
            os.write(1, _SYNC)
            folded, orders = time.monotonic(), _SYNC
            while orders and _END not in orders:
                orders = os.read(0, 4096)
                os.fsync(log.fileno())
                if time.monotonic() - folded > _FOLD_SECONDS:
                    connection.execute("PRAGMA wal_checkpoint").fetchall()
                    folded = time.monotonic()
        connection.execute("PRAGMA wal_checkpoint").fetchall()  # closing would not, if a viewer has the file open


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to the whole job; we end with the driver
    _keep(Path(sys.argv[1]))
