"""What a study has learnt: its recommendation, predictions, front and suspects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from almab._checks import number, one_of
from almab._errors import notify
from almab._policy.auto.choosing import chance_of_limits
from almab._space.responses import pareto_optimal
from almab._space.space import Params
from almab._storage.results import by_response
from almab._study.ledger import Ledger, one_thread
from almab._surrogate.model import Model


@dataclass(frozen=True)
class Recommendation:
    """A setting, with the mean and standard deviation of its noise-free response: dicts, if there are several.

    probability: that the setting meets every limit, or None if there are none.
    notes: whatever was also said as a warning.
    """

    params: Params
    mean: Any
    sd: Any
    probability: float | None = None
    notes: tuple[str, ...] = ()


class Findings:
    _ledger: Ledger

    def recommend(
        self, *, fixed: Params | None = None, weights: Mapping[str, float] | None = None
    ) -> Recommendation:
        """The setting to use: the best by the surrogate, which may not have been tried. For a map, the highest.

        fixed: values that the setting must have. A measured factor is otherwise taken at its latest.
        weights: how much each of several goals matters; 1 for those not named, which gives a balanced point.
        """
        ledger = self._ledger
        models, history, responses = ledger.models(), ledger.trials.history(), ledger.responses
        given = {} if weights is None else by_response(responses, "weights", weights)
        shares = np.array([number(f"The weight of {name!r}", given.get(name, 1), least=0) for name in responses])
        if given and not shares[[each.optimised for each in responses.values()]].any():
            raise ValueError("weights must be above 0 for at least one goal.")
        with one_thread():
            codes = ledger.policy.recommend(history, models, ledger.domain(fixed, history), shares / shares.max())
        features = ledger.space.features(codes[None])
        moments = [np.ravel(model.predict(features)) if model else [np.nan] * 2 for model in models]
        mean, sd = (dict(zip(responses, each, strict=True)) for each in np.array(moments).T.tolist())
        chance = None
        if any(each.limited for each in responses.values()):
            known = all(model or not each.limited for each, model in zip(responses.values(), models, strict=True))
            chance = chance_of_limits(list(responses.values()), models, features).item() if known else np.nan
        for note in (notes := self._cautions(chance)):
            notify(note)
        plain = (mean, sd) if len(responses) > 1 else (*mean.values(), *sd.values())
        return Recommendation(ledger.space.params(codes), plain[0], plain[1], chance, notes)

    def _cautions(self, chance: float | None) -> tuple[str, ...]:
        ledger, notes = self._ledger, []
        for _, row in self.suspects().iterrows():
            notes.append(
                f"Trial {row['id']} is suspect: its {row['response']} of {row['value']:g} is {row['why']}."
            )
        for name, model in zip(ledger.responses, ledger.models(), strict=True):
            notes += [f"{name!r} has no usable result yet, so it played no part."] * (model is None)
        if chance is not None and not self._within_limits(ledger.trials.history().values).any():
            notes.append(
                f"No result has met the limits yet. This setting's chance of meeting them is {chance:.0%}."
            )
        elif chance is not None and chance < 0.5:
            notes.append(f"No setting is likely to meet the limits. This one's chance is {chance:.0%}.")
        return tuple(notes)

    def _within_limits(self, values: np.ndarray) -> np.ndarray:
        columns = zip(self._ledger.responses.values(), values.T, strict=True)
        return np.all([each.met_by(column) | (not each.limited) for each, column in columns], axis=0)

    def predict(
        self,
        frame: pd.DataFrame,
        *,
        response: str | None = None,
        reading: bool = False,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """`mean` and `sd` of the noise-free response at each row, or of one `reading` there.

        interval: a probability such as 0.9; adds its ends as `low` and `high`.
        response: one of several. Without it they all come, as in `predict(frame)["mean"]["yield"]`.
        """
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(f"frame must be a DataFrame with a column per factor, not {type(frame).__name__}.")
        ledger = self._ledger
        ledger.log.refresh()
        codes, tables = ledger.space.frame_codes(frame), {}
        for name, model in self._models(response).items():
            parts = np.array_split(codes, len(codes) // 8192 + 1)
            with one_thread():
                found = [model.moments(ledger.space.features(part), reading) for part in parts] if model else []
            moments = np.hstack(found) if found else np.full((2, len(codes)), np.nan)
            tables[name] = _summary(model, moments, interval).set_index(frame.index)
        if len(tables) == 1:
            return next(iter(tables.values()))
        quantities = next(iter(tables.values())).columns
        return pd.DataFrame({(each, name): table[each] for each in quantities for name, table in tables.items()})

    def _models(self, response: str | None) -> dict[str, Model | None]:
        one_of("response", response, [*self._ledger.responses, None])
        pairs = zip(self._ledger.responses, self._ledger.models(), strict=True)
        return {name: model for name, model in pairs if response in (name, None)}

    def leave_one_out(self, response: str | None = None, interval: float = 0.95) -> pd.DataFrame:
        """Each result as the others predict it: id, response, value; mean, sd, low, high of such a reading."""
        history, tables = self._ledger.current().history(), []
        for name, model in self._models(response).items():
            every = history.readings(list(self._ledger.responses).index(name))
            moments = np.full((2, len(every)), np.nan)
            if model:
                used = np.isin(every.ids, model.readings.ids)
                moments[:, used], moments[:, ~used] = (
                    model.leave_one_out(),
                    model.moments(every.features[~used], True),
                )
            known = pd.DataFrame({"id": every.ids, "response": name, "value": every.values})
            tables.append(known.join(_summary(model, moments, interval)).sort_values("id"))
        return pd.concat(tables, ignore_index=True)

    def suspects(self) -> pd.DataFrame:
        """Results in doubt: id, response, value, what the other results predict, and why.

        One that looks wild is set aside, and its setting is suggested again. It counts once another
        run bears it out. If it is a slip, `correct` or `withdraw` it.
        """
        history, rows = self._ledger.current().history(), []
        for column, model in enumerate(self._ledger.models() if len(history.done) else []):
            (name, response), every = list(self._ledger.responses.items())[column], history.readings(column)
            aside = ~np.isin(every.ids, model.readings.ids if model else [])
            for row in np.flatnonzero(aside | (every.values != every.values.clip(*response.possible))):
                mean, sd = np.ravel(model.predict(every.features[[row]], True)) if model else (np.nan, np.nan)
                why = response.objection_to(every.values[row])
                why = (
                    f"{why}; it {'is set aside' if aside[row] else 'counts as at that end'}"
                    if why
                    else (
                        f"far from the {mean:.4g} ± {sd:.2g} that the others predict; "
                        "it is set aside unless a repeat bears it out"
                    )
                )
                rows.append((every.ids[row], name, every.values[row], mean, why))
        return pd.DataFrame(sorted(rows), columns=["id", "response", "value", "predicted", "why"])

    def front(self) -> pd.DataFrame:
        """The trials that meet the limits, and that no other beats on every goal. Best on the first goal first."""
        responses, trials = self._ledger.responses, self._ledger.current().frame()
        goals = [each.merit(trials[name].to_numpy()) for name, each in responses.items() if each.optimised]
        merits = np.column_stack(goals or [np.zeros(len(trials))])
        eligible = (trials["state"] == "done") & self._within_limits(trials[list(responses)].to_numpy())
        for name, response in responses.items():  # "at least 0.1" does not show that "at most 0.5" is met
            for side, limit in (("at least", response.at_most), ("at most", response.at_least)):
                eligible &= limit is None or trials.get(f"{name} bound", "") != side
        rows = np.flatnonzero(eligible & ~np.isnan(merits).any(1))
        rows = rows[pareto_optimal(merits[rows])]
        return trials.iloc[rows[np.argsort(-merits[rows, 0], kind="stable")]].loc[:, :"state"].iloc[:, :-1]


def _summary(model: Model | None, moments: np.ndarray, interval: float | None) -> pd.DataFrame:
    mean, variance = moments
    columns = dict(
        zip(("mean", "sd"), model.scaling.back(mean, variance) if model else (mean, variance), strict=True)
    )
    if interval is not None:
        if not 0 < number("interval", interval) < 1:
            raise ValueError(f"interval must be a probability such as 0.9, not {interval}.")
        columns["low"], columns["high"] = (
            model.interval(mean, variance, ndtri(0.5 + interval / 2)) if model else (mean, mean)
        )
    return pd.DataFrame(columns)
