"""What the model makes of a workbook: the best run beside the recommended one, pictures, and the next runs."""

import io
import math
from dataclasses import replace

from almab._optimiser.space.space import Params
from almab._optimiser.views.mixtures import mixture_parts
from almab._optimiser.views.predictions import completed
from almab._optimiser.views.reasons import is_informed, with_interval
from almab._optimiser.views.results import setting_factors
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
        factors = list(setting_factors(study))
        summary["labels"] = [study.labels[name] for name in [*factors, *study.responses]]
        summary["headers"] = list(map(campaign.results.columns.headers.get, [*factors, *campaign.names.values()]))
        summary["factorCount"] = len(factors)
        comparison = _Comparison(self.workbook, campaign)
        summary["measured"] = comparison.best_measured()
        if is_informed(study):
            summary["recommended"] = comparison.recommended()
            summary["questions"] = _questions(campaign)
            summary["responses"] = {name: study.labels[name] for name in study.responses}
        return summary

    def picture(self, kind: str, response: str | None) -> tuple[bytes, list[str]]:
        """A PNG file, and the notices that came with it."""
        if self.campaign is None:
            raise ValueError("There is no picture while cells need mending.")
        png = io.BytesIO()
        with collecting_notices() as notices:
            figure = self.campaign.study.plot(kind, response=response, fixed=self.campaign.fixed)
            figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
        return png.getvalue(), _without_suspects(notices)


class _Comparison:
    """The best run that was measured and the recommended setting, each with a name, its values and remarks."""

    def __init__(self, workbook: Workbook, campaign: Campaign) -> None:
        self.workbook = workbook
        self.campaign = campaign
        self.study = campaign.study
        self.front = self.study.front()
        self.goals = [name for name, response in self.study.responses.items() if response.optimised]

    def best_measured(self) -> Json | None:
        if self.front.empty:
            return None
        campaign = self.campaign
        trial = self.front["id"].iloc[0]
        run = campaign.runs[trial]
        columns = next(each.columns for each in campaign.all_results if each.table is run.table)
        results = [
            " / ".join(self.workbook.text_of(run.table.cell(run.row, each)) for each in columns.headers_of(name))
            for name in campaign.names.values()
        ]
        remarks = []
        if len(self.goals) > 1 and len(self.front) > 1:
            first = campaign.names[self.goals[0]]
            remarks.append(
                f"Of {len(self.front)} runs that no other beats on every goal, it has the best {first}."
            )
        if trial in set(self.study.suspects()["id"]):
            remarks.append("This result is suspect, so the recommendation does not rely on it.")
        return {"name": self._name_of(run), "values": [*self._texts(run.params), *results], "remarks": remarks}

    def recommended(self) -> Json:
        study = self.study
        with collecting_notices() as notices:
            best = study.recommend(fixed=self.campaign.fixed)
        params = self.campaign.settable(best.params)
        predictions = [self._predict(name, params)[1] for name in study.responses]
        remarks = _without_suspects(notices)
        if best.probability is not None:
            has_limits = any(response.limited for response in study.responses.values())
            success = "meeting the limits" if has_limits else "not failing"
            remarks.insert(0, f"Its chance of {success} is {best.probability:.0%}.")
        same = [run for run in self.campaign.runs if self._setting_of(run) == params and run.state == "done"]
        return {
            "name": f"as in {self._name_of(same[0])}" if same else "not run yet",
            "values": [*self._texts(params), *predictions],
            "remarks": [*self._why_worse_than_best(params), *remarks],
        }

    def _why_worse_than_best(self, recommended: Params) -> list[str]:
        """A sentence with the larger cause, if the first goal's prediction falls short of its best reading."""
        if self.front.empty or not self.goals or self.study.responses[self.goals[0]].goal == "map":
            return []
        goal = self.goals[0]
        run = self.campaign.runs[self.front["id"].iloc[0]]
        merit = self.study.responses[goal].merit
        mean, in_words = self._predict(goal, self._setting_of(run))
        luck = merit(self.front[goal].iloc[0]) - merit(mean)
        sacrifice = merit(mean) - merit(self._predict(goal, recommended)[0])
        if not luck + sacrifice > 0:
            return []
        if luck > sacrifice:
            cause = f"that reading was probably lucky: repeats of {self._name_of(run)} should average {in_words}"
        else:
            cause = "the recommendation must also suit your other goals, limits, ranges and rules"
        name = self.campaign.names[goal]
        return [f"The predicted {name} is worse than the best reading because {cause}."]

    def _predict(self, name: str, params: Params) -> tuple[float, str]:
        """A response's mean at a setting: as a number, and in words."""
        row = self.study.predict(completed(self.study, [params]), response=name, interval=0.95).iloc[0]
        mean = row["mean"]
        if self.study.responses[name].must_pass and math.isfinite(mean):
            return mean, f"{min(max(mean, 0), 1):.0%} likely to pass"
        return mean, with_interval(mean, row["low"], row["high"])

    def _name_of(self, run: ResultRow) -> str:
        return self.workbook.table(run.table.grid.title).run_name(run.row)

    def _setting_of(self, run: ResultRow) -> Params:
        return {name: value for name, value in run.params.items() if name in self.campaign.design.factors.space}

    def _texts(self, params: Params) -> list[str]:
        return [self.workbook.text_of(params.get(name, "")) for name in setting_factors(self.study)]


def _without_suspects(notices: list[Remark]) -> list[str]:
    """Each notice once, apart from those on suspect results, which are marked in the grid."""
    return list(dict.fromkeys(notice.text for notice in notices if notice.kind != "suspect"))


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
    return Workbook(data, details)
