"""One study on the page: its history of steps, and the workbook that they add up to."""

import re
import stat
import uuid
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from almab._workbench.page.history import FILE_NAME, EditHistory, State, Step
from almab._workbench.page.workbook import Details, Workbook

_COPY = "latest copy"
_LONGEST_NAME = 60  # of a folder, in characters: far below any file system's limit
_SUFFIX = re.compile(r" \d{4}-\d\d-\d\d [0-9a-f]{6}$")


def saved_studies(folder: Path) -> list[dict]:
    """The id, name and time of the last change (in milliseconds) of each study in the folder, the latest first."""
    found = []
    with suppress(OSError):
        for file in folder.glob(f"*/{FILE_NAME}"):
            name = file.parent.name
            if file.stat().st_size:
                found.append({"id": name, "name": _SUFFIX.sub("", name), "changed": file.stat().st_mtime * 1000})
    return sorted(found, key=lambda study: -study["changed"])


class SavedStudy:
    """Its `id` is the name of its own folder."""

    def __init__(self, history: EditHistory) -> None:
        self.history = history
        self.id = history.folder.name
        self._latest: tuple[State, Workbook] | None = None
        self._copied_revision = 0

    @classmethod
    def begin(cls, folder: Path, workbook: Workbook) -> "SavedStudy":
        """A new study, with a folder of its own inside `folder`. Nothing is written yet."""
        name = re.sub(r"[^\w -]", "_", Path(workbook.details.name).stem)[:_LONGEST_NAME]
        own_folder = folder / f"{name} {datetime.now():%Y-%m-%d} {uuid.uuid4().hex[:6]}"
        return cls(EditHistory(own_folder, Step(workbook=workbook.data, details=asdict(workbook.details))))

    def current(self) -> tuple[State, Workbook]:
        """The workbook with everything that has been typed so far, and the state that it stands for."""
        state = self.history.state()
        latest = self._latest
        if latest is None or latest[0].steps != state.steps:
            assert state.base.workbook is not None
            workbook = Workbook(state.base.workbook, Details(**state.details)).edited(state.cells)
        else:
            workbook = latest[1]
        self._latest = state, workbook
        return state, workbook

    def add_runs(self, before: State, workbook: Workbook, key: str) -> None:
        """Keep a workbook with new runs, which was made from the state `before`.

        Cells that were typed in the meantime are laid over it. If that cannot be done, the runs are dropped.
        """
        details = workbook.details
        with self.history.lock:
            now = self.history.state()
            if now.base.id != before.base.id:
                raise ValueError("Runs were added or undone in the meantime, so no more were added.")
            earlier_cells = set(before.cells)
            typed_rows = {
                cell.row for cell in now.cells if cell.sheet == details.sheet and cell not in earlier_cells
            }
            undone = {step.key for step in before.steps} - {step.key for step in now.steps}
            if undone or max(typed_rows, default=0) >= min(details.new_rows):
                raise ValueError("The table changed while the runs were being chosen. Ask for them again.")
            changes = {name: getattr(details, name) for name in ("sheet", "new_rows", "reasons", "remarks")}
            includes = tuple(step.id for step in before.steps)
            self.history.add(Step(key, workbook=workbook.data, includes=includes, details=changes))

    def write_copy(self, state: State, workbook: Workbook) -> None:
        """Leave a workbook beside the history, for anyone who opens the folder without the page.

        It is read-only, so that nobody works in a file that the next edit replaces. The history holds
        everything, so a failure to write it loses nothing.
        """
        if not self.history.is_saved or state.revision == self._copied_revision:
            return
        copy = self.history.folder / f"{_COPY}{workbook.suffix}"
        draft = copy.with_suffix(f".{uuid.uuid4().hex}.part")
        try:
            draft.write_bytes(workbook.data)
            if copy.exists():
                copy.chmod(stat.S_IREAD | stat.S_IWRITE)  # Windows replaces no read-only file
            draft.replace(copy)
            copy.chmod(stat.S_IREAD)
            self._copied_revision = state.revision
        except OSError:
            with suppress(OSError):
                draft.unlink()
