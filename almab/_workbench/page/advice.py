"""What the model makes of a workbook: the best run beside the recommended one, pictures, and the next runs."""

import io
import math
import re
from dataclasses import replace
from typing import Any

from almab._optimiser.space.space import Params
from almab._optimiser.views.mixtures import mixture_parts
from almab._optimiser.views.predictions import completed
from almab._optimiser.views.reasons import is_informed, with_interval
from almab._optimiser.views.results import setting_factors
from almab._workbench.page.history import CellEdit
from almab._workbench.page.tables import Json, findings, located, require_no_problems
from almab._workbench.page.workbook import Workbook
from almab._workbench.sheets.runs.campaign import Campaign
from almab._workbench.sheets.runs.results import ResultRow
from almab._workbench.sheets.runs.round_trip import planned
from almab._workbench.sheets.tables.read_report import ReadProblem, ReadReport
from almab.core.errors import Remark, collecting_notices

_QUESTIONS = {
    "contour": "Where is it best?",
    "map": "The map",
    "triangle": "The mixture",
    "front": "Trade-offs",
    "importance": "Which factors matter?",
    "response": "What does each do?",
    "prospects": "Will more runs pay?",
    "fit": "Is the model sound?",
    "groups": "Blocks and earlier campaigns",
    "progress": "Progress",
}
_DOTS_PER_INCH = 200  # twice the size that the page shows, for sharp screens


class PageAdvice:
    """The study that a workbook holds. `campaign` is None while the workbook has bad cells."""

    def __init__(self, workbook: Workbook, seed: int) -> None:
        self.workbook = workbook
        self.report = ReadReport()
        self.campaign: Campaign | None = None
        with self.report.collecting():
            campaign = workbook.campaign(self.report, seed=seed)
            campaign.build()
            self.campaign = campaign

    def summary(self) -> Json:
        campaign = self.campaign
        if campaign is None:
            return findings(self.workbook, self.report)
        study = campaign.study
        suspects = [
            ReadProblem(why, *campaign.results.table.place(row, header))
            for (row, header), why in campaign.suspects().items()
        ]
        for suspect in suspects:  # these are marked in the grid, and only those of other sheets stay as cautions
            self.report.lines.pop(str(suspect), None)
        summary = findings(self.workbook, self.report)
        summary["suspects"] = [located(self.workbook, suspect) for suspect in suspects]
        summary["labels"] = [study.labels[name] for name in [*setting_factors(study), *study.responses]]
        summary["factorCount"] = len(setting_factors(study))
        summary["measured"] = self._best_measured(campaign)
        if is_informed(study):
            summary["recommended"] = self._recommended(campaign)
            summary["questions"] = _questions(campaign)
            summary["responses"] = {name: study.labels[name] for name in study.responses}
        return summary

    def _best_measured(self, campaign: Campaign) -> Json | None:
        study = campaign.study
        front = study.front()
        if front.empty:
            return None
        run = campaign.runs[front["id"].iloc[0]]
        columns = next(each.columns for each in campaign.all_results if each.table is run.table)
        results = [
            " / ".join(
                self.workbook.text_of(run.table.cell(run.row, header)) for header in columns.headers_of(name)
            )
            for name in campaign.names.values()
        ]
        remarks = []
        goals = [campaign.names[name] for name, response in study.responses.items() if response.optimised]
        if len(goals) > 1 and len(front) > 1:
            remarks.append(f"Of {len(front)} runs that no other beats on every goal, it has the best {goals[0]}.")
        if front["id"].iloc[0] in set(study.suspects()["id"]):
            remarks.append("This result is suspect, so the recommendation does not rely on it.")
        return {
            "name": self._name_of(run),
            "values": [*self._settings(campaign, run.params), *results],
            "remarks": remarks,
        }

    def _recommended(self, campaign: Campaign) -> Json:
        study = campaign.study
        with collecting_notices() as notices:
            best = study.recommend(fixed=campaign.fixed)
        params = campaign.settable(best.params)
        predictions = []
        for name, response in study.responses.items():
            row = study.predict(completed(study, [params]), response=name, interval=0.95).iloc[0]
            if response.must_pass and math.isfinite(row["mean"]):
                predictions.append(f"{min(max(row['mean'], 0), 1):.0%} likely to pass")
            else:
                predictions.append(with_interval(row["mean"], row["low"], row["high"]))
        remarks = _without_suspects(notices)
        if best.probability is not None:
            has_limits = any(response.limited for response in study.responses.values())
            success = "meeting the limits" if has_limits else "not failing"
            remarks.insert(0, f"Its chance of {success} is {best.probability:.0%}.")
        same = [run for run in campaign.runs if _setting_of(campaign, run) == params and run.state == "done"]
        return {
            "name": f"as in {self._name_of(same[0])}" if same else "not run yet",
            "values": [*self._settings(campaign, params), *predictions],
            "remarks": remarks,
        }

    def _name_of(self, run: ResultRow) -> str:
        return self.workbook.table(run.table.grid.title).run_name(run.row)

    def _settings(self, campaign: Campaign, params: Params) -> list[str]:
        return [self.workbook.text_of(params.get(name, "")) for name in setting_factors(campaign.study)]

    def picture(self, kind: str, response: str | None) -> tuple[bytes, list[str]]:
        """A PNG file, and the notices that came with it."""
        if self.campaign is None:
            raise ValueError("There is no picture while cells need mending.")
        png = io.BytesIO()
        with collecting_notices() as notices:
            figure = self.campaign.study.plot(kind, response=response, fixed=self.campaign.fixed)
            figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
        return png.getvalue(), _without_suspects(notices)


def _without_suspects(notices: list[Remark]) -> list[str]:
    """Each notice once, apart from those on suspect results, which are marked in the grid."""
    return list(dict.fromkeys(notice.text for notice in notices if notice.kind != "suspect"))


def _setting_of(campaign: Campaign, run: ResultRow) -> Params:
    return {name: value for name, value in run.params.items() if name not in campaign.design.factors.blocks}


def _questions(campaign: Campaign) -> dict[str, str]:
    """The pictures that suit this study."""
    study = campaign.study
    is_map = any(response.goal == "map" for response in study.responses.values())
    suits = {
        "contour": not is_map and sum(factor.count > 1 for factor in setting_factors(study).values()) > 1,
        "importance": len(setting_factors(study)) > 1,
        "map": is_map,
        "triangle": bool(mixture_parts(study)),
        "groups": bool(campaign.design.factors.blocks or campaign.design.campaigns),
        "front": len(study.responses) > 1,
        "prospects": any(response.optimised for response in study.responses.values()),
    }
    return {kind: question for kind, question in _QUESTIONS.items() if suits.get(kind, True)}


def with_next_runs(workbook: Workbook, count: int, seed: int) -> Workbook:
    """The workbook with `count` new runs, numbered like the user's own. Its details say where and why."""
    report = ReadReport()
    with report.collecting():
        campaign = workbook.campaign(report, count, seed)
        campaign.build()
    require_no_problems(workbook, report)
    known_cautions = report.cautions
    runs, reasons, data = planned(campaign, workbook.suffix)
    if runs.empty:
        raise ValueError(campaign.study.stop_reason)
    rows = [int(row) for row in reasons["row"]]
    remarks = [caution for caution in report.cautions if caution not in known_cautions]
    sheet = campaign.results.table.grid.title
    earlier_reasons = workbook.details.reasons if sheet == workbook.details.sheet else {}
    details = replace(
        workbook.details,
        sheet=sheet,
        new_rows=rows,
        reasons=earlier_reasons | dict(zip(map(str, rows), reasons["why"], strict=True)),
        remarks=list(dict.fromkeys([*workbook.details.remarks, *remarks])),
    )
    extended = Workbook(data, details)
    return extended.edited(_run_numbers(extended, workbook.table(sheet).label_header, rows))


def _run_numbers(workbook: Workbook, header: str | None, new_rows: list[int]) -> list[CellEdit]:
    """Labels for the new rows that have none. They go on from the highest like the last, as AB-09 to AB-10."""
    if header is None:
        return []
    table = workbook.results
    column = table.columns[header]
    matched: list[Any] = [re.fullmatch(r"(.*?)(\d+)", str(cell)) for cell in table.cells(header)]
    labels = [label for label in matched if label]
    if not labels and any(cell != "" for cell in table.cells(header)):
        return []
    prefix, digits = labels[-1].groups() if labels else ("", "")
    earlier_runs = sum(row < new_rows[0] for row in table.rows)
    highest = max((int(label[2]) for label in labels if label[1] == prefix), default=earlier_runs)
    unlabelled = [row for row in new_rows if table.grid[row, column] == ""]
    return [
        CellEdit(table.grid.title, row, column, prefix + str(number).zfill(len(digits)))
        for number, row in enumerate(unlabelled, highest + 1)
    ]
