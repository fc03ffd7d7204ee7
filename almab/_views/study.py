"""The object that users hold: a study that can show itself."""

import html
from collections.abc import Sequence
from typing import Any

from almab._checks import one_of, whole
from almab._record.trials import checked_budget
from almab._study.core import StudyCore


class Study(StudyCore):
    """Chooses experiments, and keeps their results.

    space: {name: Real | Integer | Choice}, or a DataFrame with a row per candidate.
    goal: "maximize", "minimize", or "map" to learn the whole surface.
    method: "auto", our best rule; "paper", Algorithm 1; or `Paper(...)` for that with options.
    workers: how many experiments run at once.
    surrogate: a `GP` whose given values are fixed.
    path: a new SQLite file that keeps the study; `Study.open(path)` resumes it.
    forbidden: settings never to suggest: a condition such as "temp > 220 and depth == 4", or a
        function of params.
    repeats: whether a setting may be suggested more than once.
    budget: the number of trials planned. It lets a map be planned as a whole, and is `run`'s default.

    Bad input raises ValueError and changes nothing.
    """

    def plot(self, kind: str = "progress") -> Any:
        """A Figure: "progress", "response", "fit" (leave-one-out), "timeline" (workers) or "regions"."""
        from almab._views.plots import PLOTS  # Matplotlib is slow to import

        one_of("kind", kind, PLOTS)
        return PLOTS[kind](self)

    def advise_workers(
        self, budget: int | None = None, workers: Sequence[int] = (1, 2, 4, 8, 16), replicates: int = 10
    ) -> Any:
        """Simulate a study like this one with each number of workers: its `table` and `figure`."""
        from almab._views.advice import advise

        return advise(self, checked_budget(budget), workers, whole("replicates", replicates, least=2))

    def _repr_html_(self) -> str:
        frame = self.to_frame()[["id", *self.factors, "value", "state"]]
        shown = frame.sort_values("value", ascending=self.goal == "minimize", kind="stable").head(5)
        table = shown.to_html(index=False, float_format="{:.4g}".format, na_rep="", notebook=False)
        return f"<p>{html.escape(repr(self)[1:-1])}</p>" + (f"<p>Best results:</p>{table}" if len(frame) else "")
