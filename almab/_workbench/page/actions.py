"""What the browser can ask for. Each public method of `Actions` answers the request of its name.

An answer is JSON, apart from the bytes under "file".
"""

import os
from dataclasses import replace
from pathlib import Path

from almab._workbench.page.advice import PageAdvice, with_next_runs
from almab._workbench.page.column_roles import with_role
from almab._workbench.page.history import CellEdit, EditHistory, Step
from almab._workbench.page.importing import ImportOptions, blank_workbook, imported
from almab._workbench.page.saved_study import SavedStudy, saved_studies
from almab._workbench.page.tables import Json, missing_columns, require_no_problems, tables
from almab._workbench.page.workbook import Workbook
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.delimited import Dialect, delimited_bytes
from almab._workbench.sheets.runs.round_trip import later_names
from almab._workbench.sheets.setup.column import Role
from almab._workbench.sheets.setup.template import template_bytes
from almab._workbench.sheets.tables.read_report import ReadReport
from almab.core.checks import one_of, whole


class Actions:
    """The studies that one page has opened. A request names its `study` by its id, since each tab has its own."""

    def __init__(
        self, folder: Path, files: dict[str, bytes], options: ImportOptions, count: int, seed: int
    ) -> None:
        self._folder = folder
        self._files = files
        self._options = options
        self._count = count
        self._seed = seed
        self._studies: dict[str, SavedStudy] = {}
        self._last_shown: str | None = None
        self._advice: PageAdvice | None = None

    def _study(self, study: str) -> SavedStudy:
        if study not in self._studies:
            if study not in [each["id"] for each in saved_studies(self._folder)]:
                raise ValueError(f"There is no saved work {study!r} in {self._folder}.")
            self._studies[study] = SavedStudy(EditHistory(self._folder / study))
        return self._studies[study]

    def _workbook(self, study: str) -> Workbook:
        _, workbook = self._study(study).current()
        return workbook

    def _add(self, study: str, step: Step) -> None:
        self._study(study).history.add(step)

    def _begin(self, workbook: Workbook) -> SavedStudy:
        study = SavedStudy.begin(self._folder, workbook)
        self._studies[study.id] = study
        return study

    # Starting. A new study never takes the place of another, so nothing is overwritten.

    def start(self) -> Json:
        """What the first screen needs, and the study to show instead if one was given or is open already."""
        content: Json = {"count": self._count, "folder": _short(self._folder)}
        content["reading"] = {name: getattr(self._options, name) for name in ("decimal", "encoding", "sheet")}
        if self._files and self._last_shown is None:
            try:
                self._last_shown = self._begin(imported(self._files, self._options)).id
            except ValueError as error:
                content["problem"] = str(error)
        saved = saved_studies(self._folder)
        on_disk = {study["id"] for study in saved}
        in_memory = [{"id": name, "name": name, "changed": None} for name in self._studies if name not in on_disk]
        return content | {"study": self._last_shown, "saved": [*in_memory, *saved]}

    def upload(self, names: list[str], files: list[bytes], reading: Json, study: str | None = None) -> Json:
        options = replace(
            self._options,
            decimal=reading["decimal"] or None,
            encoding=reading["encoding"] or None,
            sheet=reading["sheet"] or None,
        )
        open_now = self._workbook(study) if study else None
        return self._saved_at_once(imported(dict(zip(names, files, strict=True)), options, open_now))

    def example(self) -> Json:
        return self._saved_at_once(imported({"example.xlsx": template_bytes(example=True)}, ImportOptions()))

    def blank(self) -> Json:
        return self._saved_at_once(blank_workbook(self._options))

    def _saved_at_once(self, workbook: Workbook) -> Json:
        study = self._begin(workbook)
        study.history.save()
        return {"study": study.id}

    # Reading.

    def status(self, study: str | None = None) -> Json:
        """Whether the study is saved, and its revision. The browser asks again and again, to learn of a stop."""
        if study is None:
            return {}
        history = self._study(study).history
        if history.failure:
            history.save()
        return {"revision": len(history.steps()), "saved": history.is_saved, "failure": history.failure}

    def show(self, study: str, sheet: str | None = None) -> Json:
        saved = self._study(study)
        state, workbook = saved.current()
        saved.write_copy(state, workbook)
        self._last_shown = study
        details = workbook.details
        content = {
            "revision": state.revision,
            "name": details.name,
            "folder": _short(saved.history.folder),
            "confirmed": details.confirmed,
            "assumptions": details.assumptions,
            "decimal": details.decimal or "",
            "meanings": details.meanings,
            "hasCsv": details.csv is not None,
            "canUndo": len(state.steps) > 1,
            "canRedo": bool(state.undone),
        }
        return content | tables(workbook, sheet)

    def download(self, study: str, as_csv: bool = False) -> Json:
        workbook = self._workbook(study)
        csv = workbook.details.csv
        if not (as_csv and csv):
            return {"name": next(later_names(workbook.book)), "file": workbook.data}
        rows = workbook.results.grid.rows
        data = delimited_bytes(rows, Dialect(**csv["dialect"]), csv["decimal"])
        return {"name": next(later_names(Book(csv["name"], b""))), "file": data}

    # Editing.

    def edit(self, study: str, key: str, version: int, tab: str, cells: list[list], revision: int) -> Json:
        """Save typed cells. `revision` is the one that was on the screen, by which a clash is found."""
        history = self._study(study).history
        step = Step(key, version, tab, tuple(CellEdit(*cell) for cell in cells))
        clash = _clash(step, history.steps()[revision:])
        history.add(step)
        return self.status(study) | {"clash": clash}

    def undo(self, study: str) -> None:
        history = self._study(study).history
        steps = history.state().steps
        if len(steps) > 1:
            history.add(Step(undoes=steps[-1].key))

    def redo(self, study: str) -> None:
        history = self._study(study).history
        undone = history.state().undone
        if undone:
            history.add(Step(redoes=undone[-1]))

    def set_reading(self, study: str, decimal: str, meanings: str) -> None:
        one_of("decimal", decimal, ("", ".", ","))
        self._add(study, Step(details={"decimal": decimal or None, "meanings": meanings}))

    def choose_role(self, study: str, header: str, role: Role, goal: str | None, sheet: str | None) -> None:
        workbook = self._workbook(study)
        self._add(study, with_role(workbook, workbook.table(sheet), header, role, goal))

    def add_column(self, study: str, name: str) -> None:
        workbook = self._workbook(study)
        if name in missing_columns(workbook):
            self._add(study, Step(cells=tuple(workbook.new_columns([name]))))

    def confirm(self, study: str) -> None:
        """Accept the setup, if it can be read. A table without runs gets its columns now."""
        workbook = self._workbook(study)
        report = ReadReport()
        with report.collecting():
            units = workbook.design(report).factors.units
        require_no_problems(workbook, report)
        missing = [] if workbook.results.rows else missing_columns(workbook)
        headers = [f"{name} ({units[name]})" if units.get(name) else name for name in missing]
        if headers or not workbook.details.confirmed:
            accepted = {"confirmed": True, "doubts": {}}
            self._add(study, Step(cells=tuple(workbook.new_columns(headers)), details=accepted))

    # Modelling, which can take long.

    def suggest(self, study: str, count: int, key: str) -> None:
        """Add `count` runs. A request that is sent twice has the same `key`, and adds them once."""
        saved = self._study(study)
        state, workbook = saved.current()
        if all(step.key != key for step in saved.history.steps()):
            saved.add_runs(
                state, with_next_runs(workbook, whole("The number of runs", count, least=1), self._seed), key
            )

    def advise(self, study: str) -> Json:
        state, workbook = self._study(study).current()
        return self._advice_on(workbook).summary() | {"revision": state.revision}

    def picture(self, study: str, kind: str, response: str | None) -> Json:
        workbook = self._workbook(study)
        png, notices = self._advice_on(workbook).picture(kind, response)
        return {"notices": notices, "file": png}

    def _advice_on(self, workbook: Workbook) -> PageAdvice:
        if self._advice is None or self._advice.workbook is not workbook:
            self._advice = PageAdvice(workbook, self._seed)
        return self._advice


def _short(folder: Path) -> str:
    """With ~ for the home folder, except on Windows, whose users do not write it so."""
    if os.name != "nt" and folder.is_relative_to(Path.home()):
        return str("~" / folder.relative_to(Path.home()))
    return str(folder)


def _clash(step: Step, unseen: list[Step]) -> str:
    """A warning if these cells replace something that their tab had not shown yet, or ""."""
    typed = {cell[:3]: cell.text for cell in step.cells}
    for other in reversed(unseen):
        if {cell.row for cell in step.cells} & set(other.details.get("new_rows", ())):
            return "Another tab had just put a new run in this row. Check it; Undo takes your entry back."
        for cell in other.cells if other.tab not in (step.tab, "") else ():
            if typed.get(cell[:3], cell.text) != cell.text:
                return f"Your entry replaced {cell.text!r}, which was typed in another tab. Undo brings that back."
    return ""
