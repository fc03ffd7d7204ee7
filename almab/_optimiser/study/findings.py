"""What a study has learnt: its recommendation, predictions, Pareto front and suspected outliers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from almab._optimiser.auto.recommendation import chance_of_limits
from almab._optimiser.model.model import Model
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.penalties import typical_shortfall
from almab._optimiser.responses import Response, meets_limits, pareto_optimal
from almab._optimiser.space.space import Params
from almab._optimiser.storage.trials import Trials
from almab._optimiser.study.frames import result_columns
from almab._optimiser.study.results import by_response
from almab._optimiser.study.suggester import Suggester, one_blas_thread
from almab.core.checks import number, one_of
from almab.core.errors import Remark, notify
from almab.core.standardisation import varies

# Predictions are made for this many rows at a time, which bounds the memory that their features take.
_ROWS_AT_ONCE = 8192

# A recommendation says so if its chance of meeting the limits, or of success, is lower than these.
_DOUBTFUL_LIMITS = 0.5
_DOUBTFUL_SUCCESS = 0.8

# Wells of one preparation may differ this much, as shares of a factor's range: a little if they are weighed out,
# and more in what is only measured, such as the room's temperature.
_TWINS_IF_CHOSEN = 0.01
_TWINS_IF_MEASURED = 0.1


@dataclass(frozen=True)
class Recommendation:
    """The setting to use, as `Study.recommend` returns it.

    Attributes
    ----------
    params : dict
        The value of each factor.
    mean : float or dict
        The predicted response there, without noise. With several responses it is a dict by name.
    sd : float or dict
        The standard deviation of that prediction.
    probability : float or None
        The chance that a run at the setting works, passes its checks and meets every limit. It is None if the
        study has no limits or checks, and no run has failed.
    notes : tuple of str
        Reasons for doubt. Each was also given as a warning.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"solvent": almab.Choice(["water", "ethanol"])})
    >>> for solvent, value in [("water", 40.1), ("water", 39.9), ("ethanol", 70.2), ("ethanol", 69.8)]:
    ...     _ = study.add({"solvent": solvent}, value)
    >>> best = study.recommend()
    >>> best.params, round(best.mean, -1), best.notes
    ({'solvent': 'ethanol'}, 70.0, ())
    """

    params: Params
    mean: Any
    sd: Any
    probability: float | None = None
    notes: tuple[str, ...] = ()


def recommend(suggester: Suggester, fixed: Params | None, weights: Mapping[str, float] | None) -> Recommendation:
    trials = suggester.trials
    responses = trials.responses
    models = suggester.models()
    relative_weights = _relative_weights(responses, weights)
    history = trials.history()
    domain = suggester.domain(fixed)
    with one_blas_thread():
        codes = suggester.policy.recommend(history, models, domain, relative_weights)
        failure_model = suggester.policy.failure_model(history)
    features = trials.space.features(codes[None])

    means = dict.fromkeys(responses, np.nan)
    sds = dict.fromkeys(responses, np.nan)
    for name, model in zip(responses, models, strict=True):
        if model is not None:
            means[name], sds[name] = np.ravel(model.predict(features)).tolist()
    probability = _probability_of_limits(list(responses.values()), models, features)
    is_free_choice = len(responses) == 1 and probability is None and bool(domain.allows(history.done).all())
    notes = _reasons_for_doubt(suggester, probability, features)
    if failure_model is not None:
        chance_to_work = _chance(failure_model, features)
        probability = chance_to_work if probability is None else probability * chance_to_work
        if chance_to_work < _DOUBTFUL_SUCCESS:
            notes += (f"Runs have failed, and this setting's chance of working is only {chance_to_work:.0%}.",)
    remarks = [*_remarks_on_suspects(suggester), *map(Remark, notes)]
    for (name, response), model in zip(responses.items(), models, strict=True):
        if model and response.goal in ("maximize", "minimize"):
            remarks += _departures_from_results(name, model, features, is_free_choice)
    for remark in remarks:
        notify(remark)
    notes = tuple(map(str, remarks))

    params = trials.space.params(codes)
    if len(responses) > 1:
        return Recommendation(params, means, sds, probability, notes)
    (name,) = responses
    return Recommendation(params, means[name], sds[name], probability, notes)


def predict(
    suggester: Suggester, frame: pd.DataFrame, response: str | None, reading: bool, interval: float | None
) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a DataFrame with a column per factor, not {type(frame).__name__}.")
    space = suggester.trials.space
    codes = space.frame_codes(frame)
    parts = np.array_split(codes, len(codes) // _ROWS_AT_ONCE + 1)
    tables = {}
    for name, model in _models_by_name(suggester, response).items():
        moments = np.full((2, len(codes)), np.nan)
        if model is not None:
            if model.has_borrowed_units:
                notify(_only_from_earlier(name, model))
            with one_blas_thread():
                moments = np.hstack([model.moments(space.features(part), reading) for part in parts])
        tables[name] = _in_users_units(model, moments, interval).set_index(frame.index)

    first_table = next(iter(tables.values()))
    if len(tables) == 1:
        return first_table
    return pd.DataFrame(
        {(column, name): table[column] for column in first_table for name, table in tables.items()}
    )


def leave_one_out(suggester: Suggester, response: str | None, interval: float) -> pd.DataFrame:
    trials = suggester.trials
    space = trials.space
    is_measured = space.measured[space.factor_of_block[space.block_of_feature]]
    tolerances = np.where(is_measured, _TWINS_IF_MEASURED, _TWINS_IF_CHOSEN)
    tables = []
    for name, model in _models_by_name(suggester, response).items():
        readings = trials.history().readings(list(trials.responses).index(name))
        moments = np.full((2, len(readings)), np.nan)
        if model is not None:
            # A result that the model has set aside is already predicted by the others alone.
            is_modelled = np.isin(readings.ids, model.readings.ids)
            moments[:, is_modelled] = model.leave_one_out(tolerances)
            moments[:, ~is_modelled] = model.moments(readings.features[~is_modelled], True)
        observed = pd.DataFrame({"id": readings.ids, "response": name, "value": readings.values})
        tables.append(observed.join(_in_users_units(model, moments, interval)).sort_values("id"))
    return pd.concat(tables, ignore_index=True)


def suspects(suggester: Suggester) -> pd.DataFrame:
    trials = suggester.trials
    history = trials.history()
    models = suggester.models() if len(history.done) else []
    rows = []
    for column, model in enumerate(models):
        name, response = list(trials.responses.items())[column]
        if response.must_pass:  # its model allows for a chance failure, and sets nothing aside
            continue
        readings = history.readings(column)
        is_set_aside = ~np.isin(readings.ids, [] if model is None else model.readings.ids)
        is_impossible = readings.values != readings.values.clip(*response.physical_range)
        for row in np.flatnonzero(is_set_aside | is_impossible):
            mean, sd = np.nan, np.nan
            if model is not None:
                mean, sd = np.ravel(model.predict(readings.features[[row]], True))
            why = _why_suspect(response, readings.values[row], is_set_aside[row], mean, sd)
            rows.append((readings.ids[row], name, readings.values[row], mean, why))
    return pd.DataFrame(sorted(rows), columns=["id", "response", "value", "predicted", "why"])


def pareto_front(trials: Trials) -> pd.DataFrame:
    """Return the table of `Study.front`. A censored result counts only for what it guarantees."""
    history = trials.history()
    by_id = np.argsort(history.ids)
    ids, values, sides = history.ids[by_id], history.values[by_id], history.censoring[by_id]
    goals = [
        response.guaranteed_merit(values[:, column], sides[:, column])
        for column, response in enumerate(trials.responses.values())
        if response.optimised
    ]
    merits = np.column_stack(goals) if goals else np.zeros((len(ids), 1))
    is_eligible = meets_limits(trials.responses.values(), values, sides) & ~np.isnan(merits).any(axis=1)
    rows = np.flatnonzero(is_eligible)
    rows = rows[pareto_optimal(np.nan_to_num(merits[rows]))]
    best_first = ids[rows[np.argsort(-merits[rows, 0], kind="stable")]]
    return pd.DataFrame(result_columns(trials)).iloc[best_first]


def best_trials(trials: Trials) -> pd.DataFrame:
    """Return the trials to show first: the Pareto front, or with one plain goal all trials from best to worst."""
    table = pd.DataFrame(result_columns(trials))
    table["state"] = [record.state for record in trials.records]
    name, first = next(iter(trials.responses.items()))
    if len(trials.responses) > 1 or first.limited:
        front = pareto_front(trials)
        if len(front):
            return table.loc[front.index]
    sides = np.array([record.censoring.get(name, 0) for record in trials.records])
    merits = first.guaranteed_merit(table[name].to_numpy(float, na_value=np.nan), sides)
    return table.iloc[np.argsort(-merits, kind="stable")]


def _relative_weights(responses: Mapping[str, Response], weights: Mapping[str, float] | None) -> np.ndarray:
    """Return a weight for each response, scaled so that the largest is 1."""
    given = {} if weights is None else by_response(responses, "weights", weights)
    checked = np.array([number(f"The weight of {name!r}", given.get(name, 1), least=0) for name in responses])
    is_goal = [response.optimised for response in responses.values()]
    if given and not checked[is_goal].any():
        raise ValueError("weights must be above 0 for at least one goal.")
    return checked / checked.max()


def _probability_of_limits(
    responses: list[Response], models: list[Model | None], features: np.ndarray
) -> float | None:
    models_of_limits = [model for response, model in zip(responses, models, strict=True) if response.limited]
    if not models_of_limits:
        return None
    for model in models_of_limits:
        # A check has no units, but a limit cannot be compared with a number in an earlier campaign's.
        if model is None or (model.has_borrowed_units and not isinstance(model, SuccessModel)):
            return np.nan
    return chance_of_limits(responses, models, features).item()


def _chance(model: SuccessModel, features: np.ndarray) -> float:
    return np.exp(model.log_chance(features)).item()


def _remarks_on_suspects(suggester: Suggester) -> list[Remark]:
    return [
        Remark(f"Trial {row.id} is suspect: its {row.response} of {row.value:g} is {row.why}.", "suspect", row.id)
        for row in suspects(suggester).itertuples()
    ]


def _reasons_for_doubt(suggester: Suggester, probability: float | None, features: np.ndarray) -> tuple[str, ...]:
    responses = suggester.trials.responses
    notes = []
    for name, model in zip(responses, suggester.models(), strict=True):
        if model is None:
            notes.append(f"{name!r} has no usable result yet, so it played no part.")
        elif model.has_borrowed_units:
            notes.append(_only_from_earlier(name, model))
        elif isinstance(model, SuccessModel) and _chance(model, features) < _DOUBTFUL_SUCCESS:
            notes.append(f"This setting's chance of passing {name!r} is only {_chance(model, features):.0%}.")
    if probability is not None:
        history = suggester.trials.history()
        if not meets_limits(responses.values(), history.values, history.censoring).any():
            chance = "unknown" if np.isnan(probability) else f"{probability:.0%}"
            notes.append(f"No result has met the limits yet. This setting's chance of meeting them is {chance}.")
        elif probability < _DOUBTFUL_LIMITS:
            notes.append(f"No setting is likely to meet the limits. This one's chance is {probability:.0%}.")
    return tuple(notes)


def _departures_from_results(name: str, model: Model, features: np.ndarray, is_free_choice: bool) -> list[Remark]:
    """Say so if the prediction lies far beyond every result, or passes over a best one that may be exact.

    `is_free_choice` says that nothing but this one goal decided the recommendation.
    """
    readings = model.readings
    merits = model.scaling.sign * readings.values
    if not varies(merits):
        return []
    best = readings.values[merits.argmax()]
    predicted = model.predict(features)[0].item()
    gain = model.scaling.sign * (predicted - best)
    if gain > typical_shortfall(merits):
        return [Remark(f"The predicted {name} of {predicted:.4g} lies far beyond the best result, {best:g}.")]
    is_best_run = merits.max() in merits[readings.setting == readings.first_row_at(features)]
    is_passed_over = is_free_choice and model.is_noisy and gain < 0 and not is_best_run
    if is_passed_over and readings.has_replicates and readings.replicates_agree:
        text = f"The best result, {best:g}, is passed over as a lucky one, although every repeat has agreed."
        return [Remark(text, remedy="If a setting always gives the same result, say so with GP(noise_sd=0).")]
    return []


def _only_from_earlier(name: str, model: Model) -> str:
    return (
        f"{name!r} has no result in this study yet, so its prediction rests on earlier campaigns alone, "
        f"and is in the units of {model.groups.forecasts[-1].name!r}."
    )


def _why_suspect(response: Response, value: float, is_set_aside: bool, mean: float, sd: float) -> str:
    impossibility = response.why_impossible(value)
    if impossibility:
        treatment = "is set aside" if is_set_aside else "counts as at that end"
        return f"{impossibility}; it {treatment}"
    return (
        f"far from the {mean:.4g} ± {sd:.2g} that the others predict; it is set aside unless a repeat bears it out"
    )


def _models_by_name(suggester: Suggester, response: str | None) -> dict[str, Model | None]:
    """Return the model of one response, or of all if `response` is None."""
    names = list(suggester.trials.responses)
    one_of("response", response, [*names, None])
    models = dict(zip(names, suggester.models(), strict=True))
    return models if response is None else {response: models[response]}


def _in_users_units(model: Model | None, moments: np.ndarray, interval: float | None) -> pd.DataFrame:
    """Turn the mean and variance (2, n) on the modelled scale into a table of predictions."""
    if interval is not None and not 0 < number("interval", interval) < 1:
        raise ValueError(f"interval must be a probability such as 0.9, not {interval}.")
    names = ["mean", "sd"] if interval is None else ["mean", "sd", "low", "high"]
    if model is None:
        return pd.DataFrame(np.nan, index=range(moments.shape[1]), columns=names)
    mean, variance = moments
    columns = list(model.scaling.back(mean, variance))
    if interval is not None:
        columns.extend(model.interval(mean, variance, ndtri(0.5 + interval / 2)))
    return pd.DataFrame(dict(zip(names, columns, strict=True)))
