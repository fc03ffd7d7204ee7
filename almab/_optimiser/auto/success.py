"""Fitting the chance of success, and keeping runs to where it is high.

Failed runs and a response with `must_pass` are treated alike: whether a run worked is one more such response.
"""

from collections.abc import Sequence

import numpy as np

from almab._optimiser.auto.fitting import Fit
from almab._optimiser.auto.model_selection import Form
from almab._optimiser.model.forecasts import Forecast
from almab._optimiser.model.groups import Groups
from almab._optimiser.model.hyperprior import Hyperprior
from almab._optimiser.model.marginal_likelihood import MarginalLikelihood, block_distances
from almab._optimiser.model.model import Model
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.sizes import MOST_FITTED
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.model.warps import PROBIT
from almab._optimiser.space.space import Space
from almab.core.kernels import Prior

_FORM = Form("matern52", PROBIT)
SAFE_TO_EXPLORE = 0.8  # of the best chance of success, for a run that is not chosen by expected improvement

# A round finds the readings that stand for the outcomes, and then takes a few steps on their marginal likelihood,
# whose gradient is the classifier's own. A routine fit continues from the last one, so one round is enough.
_STEPS_PER_ROUND = 8
_FIRST_ROUNDS = 3
_THOROUGH_ROUNDS = 10


class SuccessFitter:
    """Like `Fitter`, but for outcomes that are 1 for a success and 0 for a failure."""

    def __init__(self, space: Space, forecasts: tuple[Forecast, ...] = ()) -> None:
        self.forecasts = forecasts
        self._block_of_feature = space.block_of_feature
        self._hyperprior = Hyperprior.of_classifier(len(space.factor_of_block))

    def usable(self, readings: Readings) -> Readings:
        return readings

    def is_outdated(self, last: Fit, readings: Readings, revision: int) -> bool:
        return last.form != _FORM or last.is_outdated(len(readings), revision)

    def fit(
        self, readings: Readings, last: Fit | None, revision: int, rng: np.random.Generator, thorough: bool
    ) -> Fit:
        if last is None or last.form != _FORM:
            z = self._hyperprior.mode
            rounds = _FIRST_ROUNDS
        else:
            z = np.array(last.mode)
            rounds = 1
        outcomes = _thinned(readings)
        distances = block_distances(outcomes.features, self._block_of_feature)
        rounds = _THOROUGH_ROUNDS if thorough else rounds
        for _ in range(rounds if len(outcomes) else 0):
            model = self._model(outcomes, z)
            likelihood = MarginalLikelihood(
                _FORM.kernel,
                self._hyperprior,
                distances,
                model.values,
                model.error_variances,
                fits_mean=False,
                group_covariance=model.groups.covariance(outcomes) if self.forecasts else None,
            )
            z, _ = likelihood.mode(z, _STEPS_PER_ROUND)
        mode = z.tolist()
        return Fit(len(readings), revision, _FORM, [], turn=0, has_signal=False, mode=mode, samples=[mode])

    def model(self, readings: Readings, fit: Fit) -> SuccessModel:
        return self._model(_thinned(readings), np.array(fit.mode))

    def _model(self, outcomes: Readings, z: np.ndarray) -> SuccessModel:
        *lengths, variance, noise, _ = np.exp(self._hyperprior.logs(z))
        prior = Prior.shared(_FORM.kernel, np.array(lengths)[self._block_of_feature], variance, noise)
        return SuccessModel(prior, outcomes, Groups(self.forecasts))


def _thinned(outcomes: Readings) -> Readings:
    """In a long study, the latest outcomes and an even spread of the older, with successes in their true share."""
    if len(outcomes) <= MOST_FITTED:
        return outcomes
    kept = []
    for outcome in np.unique(outcomes.values):
        rows = np.flatnonzero(outcomes.values == outcome)
        half = max(1, round(len(rows) * MOST_FITTED / len(outcomes) / 2))
        older = np.linspace(0, len(rows) - half, half, endpoint=False).astype(int)
        kept += [rows[older], rows[-half:]]
    return outcomes[np.unique(np.concatenate(kept))]


def hazards(models: Sequence[Model | None]) -> list[SuccessModel]:
    """The models of success that know of a failure. The others give no reason to avoid any setting."""
    classifiers = [model for model in models if isinstance(model, SuccessModel)]
    return [model for model in classifiers if model.groups.forecasts or not model.succeeded.all()]


def log_chance_of_success(models: Sequence[Model | None], features: np.ndarray) -> np.ndarray:
    """The logarithm (S,) of the chance that a run at each of `features` (S, D) escapes all the `hazards`."""
    return sum((model.log_chance(features) for model in hazards(models)), np.zeros(len(features)))


def is_safe_to_explore(models: Sequence[Model | None], features: np.ndarray) -> np.ndarray:
    """Which of `features` (S, D) are nearly as likely to succeed as any of them."""
    log_chance = log_chance_of_success(models, features)
    return log_chance >= log_chance.max() + np.log(SAFE_TO_EXPLORE)
