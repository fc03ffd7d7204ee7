"""Why a run was chosen, and what the model has in prospect."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._errors import Notice
from almab._space.factors import Choice
from almab._space.space import Params

if TYPE_CHECKING:
    from almab._study.study import Study

_AIMS = ("within the limits", "near the best", "near the best trade-offs")  # by the number of goals
_NEAR_THE_BEST = 0.25  # of the way from the best prediction down to a middling one


def recommended(study: Study, fixed: Params | None) -> Params:
    with warnings.catch_warnings(action="ignore", category=Notice):
        return study.recommend(fixed=fixed).params


def completed(study: Study, settings: Sequence[Params]) -> pd.DataFrame:
    """As a table that `predict` takes: a measured factor that is not given has its latest value."""
    frame = pd.DataFrame(list(settings), columns=list(study.factors), dtype=object)
    for name, factor in study.factors.items():
        if factor.measured:
            middle = factor.decode(factor.draw(np.array([0.5])))
            frame[name] = frame[name].fillna([*middle, *study.to_frame()[name].dropna()][-1])
    return frame.astype({n: float for n, factor in study.factors.items() if not isinstance(factor, Choice)})


def is_informed(study: Study) -> bool:
    """Whether there are enough results for predictions to be worth showing."""
    return int((study.to_frame()["state"] == "done").sum()) > max(len(study.factors), 2)


def within_limits(study: Study, values: pd.DataFrame) -> np.ndarray:
    met = [each.met_by(values[name].to_numpy()) for name, each in study.responses.items() if each.limited]
    return np.all([np.ones(len(values), bool), *met], axis=0)


def predicted(study: Study, frame: pd.DataFrame) -> pd.DataFrame:
    """The mean of each response."""
    return pd.DataFrame({name: study.predict(frame, response=name)["mean"] for name in study.responses})


def rivals(study: Study, fixed: Params | None) -> pd.DataFrame:
    """Allowed settings all over the space, with the fixed values and today's measured ones; the best is first."""
    best, sample = recommended(study, fixed), study.sample()
    sample = sample.sample(min(len(sample), 2000), random_state=0)
    held = {name: best[name] for name, factor in study.factors.items() if factor.measured and name in best}
    for name, value in (held | dict(fixed or {})).items():
        if isinstance(study.factors[name], Choice) and (sample[name] == value).any():
            sample = sample[sample[name] == value]
        elif not any(factor.when and name in factor.when for factor in study.factors.values()):
            sample = sample.assign(**{name: value})
    return pd.concat([completed(study, [best]), sample[study.allows(sample)]], ignore_index=True)


def reasons(study: Study, settings: Sequence[Params], names: Mapping[str, str], fixed: Params) -> pd.DataFrame:
    """`why` in words; and for each response, under its `names`, the prediction and a reading's 95% interval."""
    columns = [f"{name} {part}" for name in names.values() for part in ("predicted", "low", "high")]
    if not settings or not is_informed(study):
        why = "explores: too few results yet to predict"
        return pd.DataFrame({"why": why} | dict.fromkeys(columns, np.nan), range(len(settings)))
    frame = completed(study, settings)
    tables = {name: study.predict(frame, response=name, reading=True, interval=0.95) for name in names}
    words = _purposes(study, frame, fixed)
    for row in range(len(frame)):
        said = [
            f"{names[name]} {with_interval(*table.loc[row, ['mean', 'low', 'high']])}"
            for name, table in tables.items()
        ]
        words[row] += f"; expect {', '.join(said)}"
    numbers = np.hstack([table[["mean", "low", "high"]].to_numpy() for table in tables.values()])
    return pd.concat([pd.Series(words, name="why"), pd.DataFrame(numbers, columns=columns)], axis=1)


def with_interval(mean: float, low: float, high: float) -> str:
    """To the digits that the interval's width makes worth reading."""
    if not np.isfinite(width := high - low):
        return "unknown"
    digits = 1 - int(np.floor(np.log10(max(width, abs(mean) * 1e-9) or 1)))
    a, b, c = (f"{round(each, digits) + 0:.10g}" for each in (mean, low, high))
    return f"{a} ({b} to {c})"


def _purposes(study: Study, frame: pd.DataFrame, fixed: Params) -> list[str]:
    responses, trials = study.responses, study.to_frame()
    if any(each.goal == "map" for each in responses.values()):
        return ["explores: where it does most for the map"] * len(frame)
    own, others = predicted(study, frame), predicted(study, rivals(study, fixed))
    goals = [name for name, each in responses.items() if each.optimised and others[name].notna().all()]
    merits, field = (
        np.array([responses[n].merit(t[n].to_numpy()) for n in goals]).reshape(len(goals), len(t)).T
        for t in (own, others)
    )
    margin = _NEAR_THE_BEST * (field.max(0) - np.median(field, 0))
    field = field[within_limits(study, others)]
    doubted = trials.set_index("id").loc[study.suspects()["id"], list(study.factors)]
    words = []
    for merit, allowed, (_, setting) in zip(merits, within_limits(study, own), frame.iterrows(), strict=True):
        if any(_is_repeat(study, setting, other) for _, other in doubted.iterrows()):
            words.append("checks: repeats a suspect result")
        elif not allowed:
            words.append("explores: predicted outside the limits, but could meet them")
        elif goals and (field >= merit + margin).all(1).any():
            words.append("explores: not the best prediction, but uncertain")
        else:
            words.append(f"refines: predicted {_AIMS[min(len(goals), 2)]}")
    return words


def _is_repeat(study: Study, a: pd.Series, b: pd.Series) -> bool:
    return all(
        (pd.isna(a[name]) and pd.isna(b[name]))
        or (
            a[name] == b[name]
            if isinstance(factor, Choice)
            else abs(np.diff(factor.to_unit([a[name], b[name]]))[0]) < 0.01
        )
        for name, factor in study.factors.items()
        if not factor.measured
    )
