"""The page itself: its controls, and what each does."""

import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ipywidgets as widgets

from almab._bench import markup
from almab._bench.desk import Desk
from almab._bench.entry import Entry
from almab._errors import Notice
from almab._sheets.campaign import Campaign
from almab._sheets.factor_sheet import as_rule
from almab._sheets.read_report import Place
from almab._sheets.template import template_bytes
from almab._space.factors import Choice
from almab._views.mixtures import mixture_parts
from almab._views.reasons import completed, is_informed, with_interval

_QUESTIONS = {
    "contour": "Where is it best?",
    "map": "The map",
    "triangle": "The mixture",
    "front": "Trade-offs",
    "importance": "Which factors matter?",
    "response": "What does each do?",
    "prospects": "Will more runs pay?",
    "fit": "Is the model sound?",
    "progress": "Progress",
}
_START = "Upload your workbook, or a sheet of factors and one of results. Your own files are never changed."
_TYPING = "Type a number, a bound such as <0.1, failed, or skip. Correct a setting if you ran something else."
_AUTO = {"width": "auto"}


def _row(*children: Any) -> Any:
    return widgets.HBox(
        children, layout={"flex_flow": "row wrap", "align_items": "center", "grid_gap": "4px 10px"}
    )


class Page:
    def __init__(self, desk: Desk) -> None:
        self.desk, self._suspects, self._drawing = desk, dict[Place, str](), False
        self.entry = Entry(desk, self._typed)
        names = ("problems", "account", "status", "runs", "downloads", "best", "picture")
        self.texts = {name: widgets.HTML().add_class(name) for name in names}
        self.upload = widgets.FileUpload(
            description="Upload", multiple=True, accept=".xlsx,.xlsm,.xls,.ods,.csv,.tsv,.txt"
        )
        self.upload.observe(self._uploaded, "value")
        self.example = self._button("Start from the example", desk.load_example)
        self.update = self._button("Update the advice", desk.read)
        self.next = self._button("Suggest the next runs", self._plan, button_style="primary")
        self.undo = self._button("Undo", desk.undo)
        self.every_row = widgets.Checkbox(description="Show finished runs too", indent=False, layout=_AUTO)
        self.every_row.observe(lambda _: self._act(lambda: None), "value")
        self.settings = self._settings()
        self.question = widgets.ToggleButtons(style={"button_width": "auto"})
        self.shown = widgets.Dropdown(description="Picture of", style={"description_width": "auto"})
        for control in (self.question, self.shown):
            control.observe(lambda _: self._draw(), "value")
        self.widget = self._laid_out()
        self._act(lambda: None)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        return self.widget._repr_mimebundle_() | {"text/plain": "The page appears here when the cell is run."}

    def _button(self, text: str, action: Callable[[], None], **look: str) -> Any:
        button = widgets.Button(description=text, layout=_AUTO, **look)
        button.on_click(lambda _: self._act(action))
        return button

    def _settings(self) -> dict[str, Any]:
        desk, options = self.desk, self.desk.options

        def text(value: Any, example: str) -> Any:
            return widgets.Text(value or "", placeholder=example, continuous_update=False)

        controls = {
            "response": text(options.response, "the column of results"),
            "goal": widgets.Dropdown(options=["maximize", "minimize", "map"], value=options.goal),
            "forbidden": text(options.forbidden, "temp > 230 and time > 4"),
            "meanings": text("", "n.d. = <0.1; - = failed"),
            "sheet": text(options.sheet, "the sheet of results"),
            "decimal": widgets.Dropdown(
                options=[("as found", ""), ("point", "."), ("comma", ",")], value=desk.decimal or ""
            ),
            "encoding": text(desk.encoding, "as found, or such as cp1251"),
        }
        for name, control in controls.items():
            control.description = name
            control.observe(lambda _: self._act(self._apply_settings), "value")
        count = widgets.BoundedIntText(
            options.count, min=1, max=max(384, options.count), description="How many", layout={"width": "160px"}
        )
        return controls | {"count": count}

    def _laid_out(self) -> Any:
        texts, settings = self.texts, self.settings
        template = markup.download("Get an empty workbook", "experiment.xlsx", template_bytes(example=False))
        rare = _row(*(settings[name] for name in ("forbidden", "meanings", "sheet", "decimal", "encoding")))
        self.aim = _row(settings["response"], settings["goal"])
        self.advice = widgets.VBox(
            [
                widgets.HTML(markup.heading("What the results say")),
                texts["best"],
                self.question,
                self.shown,
                texts["picture"],
            ]
        )
        self.work = widgets.VBox(
            [
                self.aim,
                widgets.Accordion([rare], titles=["More settings"]),
                widgets.HTML(markup.heading("What was read")),
                texts["account"],
                texts["problems"],
                widgets.HTML(markup.heading("Results") + markup.paragraphs([_TYPING])),
                self.entry.widget,
                _row(self.every_row, self.update),
                widgets.HTML(markup.heading("Next runs")),
                _row(settings["count"], self.next, texts["downloads"], texts["status"]),
                texts["runs"],
                self.advice,
            ]
        )
        start = widgets.HTML(markup.STYLE + markup.heading("Your experiment") + markup.paragraphs([_START]))
        return widgets.VBox(
            [start, _row(self.upload, self.example, widgets.HTML(template), self.undo), self.work]
        ).add_class("almab")

    def _apply_settings(self) -> None:
        given: dict[str, Any] = {name: control.value or None for name, control in self.settings.items()}
        pairs = [pair.partition("=") for pair in (given["meanings"] or "").split(";") if pair.strip()]
        given |= {"meanings": {word.strip(): meaning.strip() for word, _, meaning in pairs}}
        given |= {
            "response": given["response"] or "result",
            "forbidden": given["forbidden"] and as_rule(given["forbidden"]),
        }
        self.desk.decimal, self.desk.encoding = given.pop("decimal"), given.pop("encoding")
        self.desk.options = replace(self.desk.options, **given)
        self.desk.read()

    def _uploaded(self, change: Any) -> None:
        if files := {each["name"]: bytes(each["content"]) for each in change["new"]}:
            self.upload.value = ()  # so that the same file can be chosen again
            self._act(lambda: self.desk.load(files))

    def _plan(self) -> None:
        self._apply_settings()
        if not self.desk.ready:
            raise ValueError("First mend what is marked above.")
        self.desk.plan()

    def _typed(self, place: Place, text: str) -> None:
        if not self.desk.campaign:  # a mended factor may open the way to the results
            self._act(lambda: self.desk.type_in(place, text))
            return
        self._suspects.pop(place, None)
        self._guarded(lambda: self.desk.type_in(place, text))
        self._tell()
        self.texts["best"].value = markup.paragraphs(
            ["The picture is from before your latest entries."], "caution"
        )

    def _guarded(self, *steps: Callable[[], None]) -> None:
        """A widget's callback has nowhere to raise to, so whatever goes wrong is said on the page."""
        self.texts["status"].value, errors = markup.paragraphs(["Working ..."]), []
        for step in steps:
            try:
                with warnings.catch_warnings(action="ignore", category=Notice):  # the account has them
                    step()
            except Exception as error:
                errors.append(error if isinstance(error, ValueError) else f"That did not work: {error!r}")
        self.texts["status"].value = markup.paragraphs(errors, "problem")

    def _act(self, action: Callable[[], None]) -> None:
        self._guarded(action, self._refresh, self._advise)

    def _refresh(self) -> None:
        campaign = self.desk.campaign
        found = campaign.suspects() if campaign and self.desk.ready else {}
        self._suspects = (
            {campaign.results.table.place(*at)[1]: why for at, why in found.items()} if campaign else {}
        )
        self.entry.rebuild(self.every_row.value, {place.row for place in self._suspects})
        self._tell()

    def _tell(self) -> None:
        desk, papers = self.desk, self.desk.papers
        self.texts["problems"].value = markup.paragraphs(self.entry.annotate(self._suspects)[:40], "problem")
        self.texts["account"].value = markup.account(desk.account.lines)
        self.texts["runs"].value = "" if papers.runs is None else markup.table(papers.runs)
        links = (
            markup.download(f"Download {new}", new, papers.files[name]) for name, new in papers.changed.items()
        )
        self.texts["downloads"].value = "".join(links)
        self.undo.disabled = not desk.earlier
        _show(self.work, bool(papers.files))
        _show(self.aim, not (desk.campaign and desk.campaign.goal is desk.campaign.design.responses))

    def _advise(self) -> None:
        campaign = self.desk.campaign
        _show(self.advice, informed := bool(campaign and self.desk.ready and is_informed(campaign.study)))
        if not (campaign and informed):
            return
        self.texts["best"].value = _best_in_words(campaign)
        study, self._drawing = campaign.study, True
        is_map = any(each.goal == "map" for each in study.responses.values())
        fits = {
            "contour": not is_map and sum(each.count > 1 for each in study.factors.values()) > 1,
            "importance": len(study.factors) > 1,
            "map": is_map,
            "triangle": bool(mixture_parts(study)),
            "front": len(study.responses) > 1,
            "prospects": any(each.optimised for each in study.responses.values()),
        }
        _offer(self.question, {text: kind for kind, text in _QUESTIONS.items() if fits.get(kind, True)})
        _offer(self.shown, {study.labels[name]: name for name in study.responses})
        _show(self.shown, len(study.responses) > 1)
        self._drawing = False
        self._draw()

    def _draw(self) -> None:
        campaign = self.desk.campaign
        if self._drawing or not (campaign and self.desk.ready):
            return
        self.texts["picture"].value = markup.paragraphs(["Drawing ..."])
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", Notice)
                figure = campaign.study.plot(self.question.value, response=self.shown.value, fixed=campaign.fixed)
                figure.savefig(png := io.BytesIO(), format="png", dpi=200)
            notices = dict.fromkeys(str(each.message) for each in caught if each.category is Notice)
            shown = markup.picture(png.getvalue(), self.question.label) + markup.paragraphs(notices, "caution")
        except Exception as error:  # as in `_guarded`
            shown = markup.paragraphs([error], "problem")
        self.texts["picture"].value = shown


def _show(widget: Any, visible: bool) -> None:
    widget.layout.display = None if visible else "none"


def _offer(control: Any, options: dict[str, str]) -> None:
    chosen, control.options = control.value, list(options.items())
    control.value = chosen if chosen in options.values() else next(iter(options.values()))


def _best_in_words(campaign: Campaign) -> str:
    study = campaign.study
    best = study.recommend(fixed=campaign.fixed)
    params = campaign.settable(best.params)
    setting = ", ".join(
        f"{study.labels[name]} {value if isinstance(study.factors[name], Choice) else format(value, '.6g')}"
        for name, value in params.items()
    )
    expected = []
    for name in study.responses:
        row = study.predict(completed(study, [params]), response=name, interval=0.95).iloc[0]
        expected.append(f"{study.labels[name]} {with_interval(row['mean'], row['low'], row['high'])}")
    lines = [
        f"Best setting so far: {setting}.",
        f"Predicted there on average, with a 95% interval: {', '.join(expected)}.",
    ]
    lines += [] if best.probability is None else [f"Its chance of meeting the limits is {best.probability:.0%}."]
    return markup.paragraphs(lines) + markup.paragraphs(
        (n for n in best.notes if not n.startswith("Trial ")), "caution"
    )
