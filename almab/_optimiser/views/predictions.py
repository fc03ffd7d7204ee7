"""Questions that several views put to a study's model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._optimiser.responses import meets_limits
from almab._optimiser.space.factors.kinds import Choice, latest_or_middle
from almab._optimiser.space.space import Params
from almab._optimiser.views.results import counted_trials, setting_factors
from almab.core.errors import collecting_notices

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

_MOST_CANDIDATES = 2000  # This many cover a space well, and are still quick to predict at.


def recommended(study: Study, fixed: Params | None) -> Params:
    """Return the recommended setting, without the notices that `recommend` gives to a user who calls it."""
    with collecting_notices():
        return study.recommend(fixed=fixed).params


def measured_values(study: Study, setting: Params) -> Params:
    """Return the part of `setting` that is measured and cannot be set, such as the day's humidity."""
    return {name: value for name, value in setting.items() if study.factors[name].measured}


def predicted_means(study: Study, settings: pd.DataFrame) -> pd.DataFrame:
    """Return the posterior means, with a row for each setting and a column for each response."""
    return pd.DataFrame({name: study.predict(settings, response=name)["mean"] for name in study.responses})


def within_limits(study: Study, values: pd.DataFrame) -> np.ndarray:
    """Say which rows of a table of predictions meet every limit."""
    return meets_limits(study.responses.values(), values[list(study.responses)].to_numpy(float))


def completed(study: Study, settings: Sequence[Params]) -> pd.DataFrame:
    """Make `settings` a table that `predict` takes. A measured factor that is not given has its latest value."""
    frame = pd.DataFrame(list(settings), columns=list(setting_factors(study)), dtype=object)
    for name, factor in setting_factors(study).items():
        if factor.measured:
            recorded = counted_trials(study)[name].dropna().tolist()
            frame[name] = frame[name].fillna(latest_or_middle(factor, recorded))
        if not isinstance(factor, Choice):
            frame[name] = frame[name].astype(float)
    return frame


def candidate_settings(study: Study, fixed: Params | None) -> pd.DataFrame:
    """Return the recommended setting, followed by allowed settings from all over the space.

    They have the `fixed` values, and the same measured values as the recommendation.
    """
    best = recommended(study, fixed)
    sample = study.sample()
    sample = sample.sample(min(len(sample), _MOST_CANDIDATES), random_state=0)
    held = measured_values(study, best) | dict(fixed or {})
    for name in sample.columns.intersection(list(held)):  # A block's label is no part of a setting.
        value = held[name]
        has_value = np.array([cell == value for cell in sample[name]], dtype=bool)  # An option may be a tuple.
        if isinstance(study.factors[name], Choice) and has_value.any():
            sample = sample[has_value]
        else:
            sample = sample.assign(**{name: [value] * len(sample)})
    sample = with_conditional_values(study, sample, np.random.default_rng(0))
    return pd.concat([completed(study, [best]), sample[study.allows(sample)]], ignore_index=True)


def with_conditional_values(study: Study, settings: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Give each conditional factor a random value where it has none, since a change to another may make it apply.

    The study ignores such a value where the factor does not apply.
    """
    settings = settings.copy()
    for name, factor in setting_factors(study).items():
        if factor.when:
            random_values = factor.decode(factor.draw(rng.random(len(settings))))
            settings[name] = settings[name].fillna(pd.Series(random_values, settings.index))
    return settings
