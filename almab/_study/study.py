"""The object that users hold: a study that can show itself."""

import html
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from almab._checks import one_of, whole
from almab._space.space import Params
from almab._storage.trials import checked_budget
from almab._study.core import StudyCore


class Study(StudyCore):
    """Chooses experiments, and keeps their results.

    space: {name: Real | Integer | Levels | Choice}, or a DataFrame with a row per candidate.
    goal: "maximize", "minimize", or "map" to learn the whole surface; a `Response`; or {name: either}.
    method: "auto", our best rule; "paper", Algorithm 1; or `Paper(...)` for that with options.
    workers: how many experiments run at once.
    surrogate: a `GP` whose given values are fixed.
    path: a new SQLite file that keeps the study; `Study.open(path)` resumes it.
    forbidden: settings never to suggest: a condition such as "temp > 220 and depth == 4", or a
        function of params.
    repeats: whether a setting may be suggested more than once.
    budget: the number of trials planned. It lets a map be planned as a whole, and is `run`'s default.
    constraints: linear ones that every suggestion meets, such as ["a + b + c == 100", "a <= 2 * b"].
    candidates: the only rows to choose from, where `space` is a dict that describes their columns.

    Bad input raises ValueError and changes nothing.
    """

    labels: Mapping[str, str] = MappingProxyType({})  # what pictures call factors and responses; not stored

    def plot(
        self,
        kind: str = "progress",
        *,
        response: str | None = None,
        fixed: Params | None = None,
        factors: Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """A Figure that answers one question.

        kind: "progress", "importance" (which factors matter), "response" (what each does), "contour" (two at
            once), "triangle" (a mixture), "map" (with its uncertainty), "front" (trade-offs), "prospects"
            (whether more runs will pay), "fit" (leave-one-out), "timeline" (workers) or "regions".
        response: one of several. A picture with room for only one otherwise shows the first.
        fixed: as for `recommend`.
        factors: those to vary. By default all for "response", and else those that matter most.
        labels: names with units, such as {"temp": "Temperature (°C)", "value": "Yield (%)"}.
        """
        from almab._views.plots import PLOTS  # Matplotlib is slow to import
        from almab._views.plots.look import View, with_fonts

        one_of("kind", kind, PLOTS)
        one_of("response", response, [*self.responses, None])
        for name in (factors := [factors] if isinstance(factors, str) else list(factors)):
            one_of("Each of factors", name, self.factors)
        for name in labels or {}:
            one_of("Each key of labels", name, [*self.factors, *self.responses])
        names = list(self.responses) if response is None else [response]
        return with_fonts(PLOTS[kind](View(self, names, fixed, factors, {**self.labels, **(labels or {})})))

    def advise_workers(
        self, budget: int | None = None, workers: Sequence[int] = (1, 2, 4, 8, 16), replicates: int = 10
    ) -> Any:
        """Simulate a study like this one with each number of workers: its `table` and `figure`."""
        from almab._views.advice import advise

        return advise(self, checked_budget(budget), workers, whole("replicates", replicates, least=2))

    def _repr_html_(self) -> str:
        frame = self.to_frame()[["id", *self.factors, *self.responses, "state"]]
        name, first = next(iter(self.responses.items()))
        shown = frame.sort_values(name, key=lambda values: -first.merit(values), kind="stable")
        if (len(self.responses) > 1 or first.limited) and len(best := self.front()):
            shown = frame.loc[best.index]
        shown = shown.head(5)
        table = shown.to_html(index=False, float_format="{:.4g}".format, na_rep="", notebook=False)
        return f"<p>{html.escape(repr(self)[1:-1])}</p>" + (f"<p>Best results:</p>{table}" if len(frame) else "")
