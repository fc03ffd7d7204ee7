"""The boxes that results are typed into, each with what is wrong with it."""

from collections.abc import Callable
from typing import Any

import ipywidgets as widgets

from almab._bench import markup
from almab._bench.desk import Desk
from almab._sheets.read_report import Place

_MOST_ROWS = 100
_CELL = {"width": "150px", "min_width": "80px"}


class Entry:
    """Boxes are made anew only by `rebuild`, since the cursor would otherwise leave them as one types."""

    def __init__(self, desk: Desk, on_typing: Callable[[Place, str], None]) -> None:
        self.desk, self._on_typing = desk, on_typing
        self.widget = widgets.VBox(layout={"overflow": "auto"}).add_class("entry")
        self.boxes: dict[Place, Any] = {}
        self._remarks: dict[tuple[str, str, int], Any] = {}
        self._made: list[Any] = []

    def rebuild(self, every_row: bool, suspects: set[int]) -> None:
        for each in self._made:
            each.layout.close()
            each.close()
        self.boxes, self._remarks, self._made = {}, {}, []
        parts = self._results(every_row, suspects) if self.desk.campaign else []
        for problem in self.desk.account.problems[:_MOST_ROWS]:
            if (
                (place := problem.place)
                and place.column
                and place not in self.boxes
                and place[:3] not in self._remarks
            ):
                label = self._new(widgets.HTML(markup.bold(problem.where)))
                parts += [
                    self._new(widgets.HBox([label, self._box(problem.where, place)])),
                    self._remark(place),
                ]
        self.widget.children = parts

    def _new(self, widget: Any) -> Any:
        self._made.append(widget)
        return widget

    def _box(self, where: str, place: Place) -> Any:
        box = widgets.Text(self.desk.text_at(place), continuous_update=False, tooltip=where, layout=_CELL)
        box.observe(lambda change: self._on_typing(place, change["new"]), "value")
        self.boxes[place] = box.add_class(f"cell-{place.row}-{place.column}")
        return self._new(box)

    def _remark(self, place: Place) -> Any:
        self._remarks[place[:3]] = self._new(widgets.HTML(layout={"margin": "0 0 0 46px"}))
        return self._remarks[place[:3]]

    def _results(self, every_row: bool, suspects: set[int]) -> list[Any]:
        assert self.desk.campaign
        results, problems = self.desk.campaign.results, self.desk.account.problems
        table = results.table
        doubted = suspects | {
            each.place.row for each in problems if each.place and each.place[:2] == table.place(1)[1][:2]
        }
        rows = [run.row for run in results.runs if every_row or run.state == "pending" or run.row in doubted]
        if not rows:
            return [self._new(widgets.HTML(markup.paragraphs(["No run is waiting for a result."])))]
        columns = results.columns.used
        lines = [self._line("row", [self._new(widgets.HTML(markup.bold(name), layout=_CELL)) for name in columns])]
        for row in rows[-_MOST_ROWS:]:
            lines.append(self._line(row, [self._box(*table.place(row, column)) for column in columns]))
            lines.append(self._remark(table.place(row)[1]))
        if len(rows) > _MOST_ROWS:
            lines.append(
                self._new(widgets.HTML(markup.paragraphs([f"These are the last {_MOST_ROWS} of {len(rows)}."])))
            )
        return lines

    def _line(self, label: Any, cells: list[Any]) -> Any:
        first = self._new(widgets.HTML(markup.bold(label), layout={"flex": "0 0 40px"}))
        return self._new(widgets.HBox([first, *cells], layout={"overflow": "visible", "align_items": "center"}))

    def annotate(self, suspects: dict[Place, str]) -> list[str]:
        """Put each problem under its row, and return those that have none."""
        texts, homeless = dict.fromkeys(self._remarks, ""), []
        for problem in self.desk.account.problems:
            if problem.place and problem.place[:3] in texts:
                column = problem.where.partition(f"row {problem.place.row}, column ")[2]
                texts[problem.place[:3]] += markup.paragraphs(
                    [f"{column}: {problem.cause}".removeprefix(": ")], "problem"
                )
            else:
                homeless.append(str(problem))
        for place, why in suspects.items():
            if place[:3] in texts:
                texts[place[:3]] += markup.paragraphs([why], "caution")
        for row, text in texts.items():
            self._remarks[row].value, self._remarks[row].layout.display = text, None if text else "none"
        bad = {*suspects, *(problem.place for problem in self.desk.account.problems)}
        for place, box in self.boxes.items():
            (box.add_class if place in bad else box.remove_class)("bad")
        return homeless
