"""Every change to one study on the page, kept in an SQLite file as soon as it is made.

Nothing is ever taken out of the file: Undo is a step too. Several pages may have it open, since each reads the
steps that the others have added. While the file cannot be written, steps wait in memory.

The file's `user_version` is the version of its format, which covers the fields of `Step` and of `Details`.
Version 1 was not marked, so it reads as 0. Version 2 added the details `doubts` and `recorded`.
"""

import json
import sqlite3
import threading
import uuid
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

FILE_NAME = "history.sqlite"
VERSION = 2
_SCHEMA = "CREATE TABLE IF NOT EXISTS steps (number INTEGER PRIMARY KEY, content TEXT NOT NULL, workbook BLOB)"
_LOCK_SECONDS = 2  # another page holds the lock for one short write; a longer wait would stall the typing


class CellEdit(NamedTuple):
    """What was typed into a cell. Rows and columns count from 1."""

    sheet: str
    row: int
    column: int
    text: str


@dataclass(frozen=True)
class Step:
    """One thing that Undo takes back: typed `cells`, changed `details`, or a whole new `workbook`.

    Each keystroke in a cell is a higher `version` under the same `key`, and replaces the one before. A `workbook`
    already holds the cells of the steps whose ids it `includes`; all others are still to be laid over it, so
    nothing that is typed while a workbook is being made can be lost. `undoes` and `redoes` name a step's key.
    """

    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    version: int = 0
    tab: str = ""
    cells: tuple[CellEdit, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    workbook: bytes | None = None
    includes: tuple[str, ...] = ()
    undoes: str = ""
    redoes: str = ""

    @property
    def id(self) -> str:
        return f"{self.key}/{self.version}"


@dataclass(frozen=True)
class State:
    """The steps that are in force, oldest first, and the keys of those that can be redone.

    `revision` counts all steps ever made, so it grows with every change.
    """

    steps: list[Step]
    undone: list[str]
    revision: int

    @property
    def base(self) -> Step:
        """The step that holds the latest whole workbook."""
        return next(step for step in reversed(self.steps) if step.workbook is not None)

    @property
    def cells(self) -> list[CellEdit]:
        """What has been typed, and is not in that workbook."""
        included = set(self.base.includes)
        return [cell for step in self.steps if step.id not in included for cell in step.cells]

    @property
    def details(self) -> dict[str, Any]:
        return {name: value for step in self.steps for name, value in step.details.items()}


class EditHistory:
    """The steps of the study in `folder`. `failure` says why the latest ones are not on the disk, or is empty."""

    def __init__(self, folder: Path, first: Step | None = None) -> None:
        """Open a saved history, or begin one with a `first` step, which is written when `save` is called."""
        self.folder = folder
        self.failure = ""
        self.lock = threading.RLock()
        self._file = folder / FILE_NAME
        self._saved: list[Step] = []
        self._unsaved = [first] if first else []
        self._read_new_steps()
        if not self._saved and not first:
            raise ValueError(f"The saved work in {folder} cannot be read. {self.failure}")

    @property
    def is_saved(self) -> bool:
        return not self._unsaved

    def steps(self) -> list[Step]:
        """All that were ever made, by any page."""
        with self.lock:
            self._read_new_steps()
            return [*self._saved, *self._unsaved]

    def state(self) -> State:
        steps = self.steps()
        latest: dict[str, Step] = {}
        hidden: set[str] = set()
        undone: list[str] = []
        for step in steps:
            if step.undoes:
                hidden.add(step.undoes)
                undone.append(step.undoes)
            elif step.redoes:
                hidden.discard(step.redoes)
                undone = [key for key in undone if key != step.redoes]
            else:
                latest.pop(step.key, None)  # so that it moves to the end
                latest[step.key] = step
                hidden.discard(step.key)
                undone = []
        return State([step for key, step in latest.items() if key not in hidden], undone, len(steps))

    def add(self, step: Step) -> None:
        """A browser sends a step again if it heard no answer, so one that is known already is ignored."""
        with self.lock:
            if not any(known.key == step.key and known.version >= step.version for known in self.steps()):
                self._unsaved.append(step)
            self.save()

    def save(self) -> None:
        with self.lock:
            self._read_new_steps()  # so that a file that a newer almab has taken over is never written to
            try:
                if not self._file.exists():  # if it was deleted meanwhile, all of it is written again
                    self._unsaved = [*self._saved, *self._unsaved]
                    self._saved = []
                self._write(self._unsaved)
            except (OSError, sqlite3.Error) as error:
                self.failure = str(getattr(error, "strerror", None) or error)
                return
            self.failure = ""
            self._read_new_steps()

    def _write(self, steps: list[Step]) -> None:
        if not steps:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self._file, timeout=_LOCK_SECONDS)) as database, database:
            database.execute("PRAGMA fullfsync = ON")  # on macOS, nothing less reaches the drive
            database.execute(_SCHEMA)
            database.execute(f"PRAGMA user_version = {VERSION}")
            rows = [(json.dumps(asdict(step) | {"workbook": None}), step.workbook) for step in steps]
            database.executemany("INSERT INTO steps (content, workbook) VALUES (?, ?)", rows)

    def _read_new_steps(self) -> None:
        query = "SELECT content, workbook FROM steps WHERE number > ? ORDER BY number"
        try:
            if not self._file.exists():
                return
            with closing(sqlite3.connect(self._file, timeout=_LOCK_SECONDS)) as database:
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if version > VERSION:
                    raise ValueError(
                        f"The work in {self.folder} was saved by a newer almab, in format {version}. "
                        f"This one reads up to format {VERSION}. Update almab to resume it; nothing was changed."
                    )
                rows = database.execute(query, [len(self._saved)]).fetchall()
        except (OSError, sqlite3.Error) as error:
            self.failure = self.failure or str(error)
            return
        new_steps = [_step_from(content, workbook) for content, workbook in rows]
        new_ids = {step.id for step in new_steps}
        self._saved += new_steps
        self._unsaved = [step for step in self._unsaved if step.id not in new_ids]


def _step_from(content: str, workbook: bytes | None) -> Step:
    fields = json.loads(content)
    fields["cells"] = tuple(CellEdit(*cell) for cell in fields["cells"])
    fields["includes"] = tuple(fields["includes"])
    fields["workbook"] = workbook
    return Step(**fields)
