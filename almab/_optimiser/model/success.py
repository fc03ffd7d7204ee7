"""The chance of success: that a run works at all, or that it passes a check.

This is a Gaussian-process classifier with a probit link. A run succeeds if a latent response, plus noise, is above
zero. So each outcome is a censored reading, and `Model` does the rest. Little noise makes a sharp edge,
and much noise makes failures a matter of chance.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from almab._optimiser.model.groups import NO_GROUPS, Groups
from almab._optimiser.model.model import Model
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.scaling import Scaling
from almab._optimiser.model.warps import Probit
from almab.core.kernels import Prior

_EVEN_CHANCE = 0.5  # where the latent response is zero


class SuccessModel(Model):
    """The model of `outcomes`, whose values are 1 for a success and 0 for a failure. It predicts their chance.

    `prior` has one set of hyperparameters, for the latent response.
    """

    def __init__(self, prior: Prior, outcomes: Readings, groups: Groups = NO_GROUPS) -> None:
        self.succeeded = outcomes.values > _EVEN_CHANCE
        self._noise = prior.noise.item()
        bounds = replace(
            outcomes,
            values=np.full(len(outcomes), _EVEN_CHANCE),
            sd=np.zeros(len(outcomes)),
            censoring=np.where(self.succeeded, 1, -1),
        )
        # Failures in new places must not send the next runs to where the earlier campaigns failed.
        groups = replace(groups, are_surely_alike=True)
        if (~self.succeeded).sum() > self.succeeded.sum():
            # The edge has probably moved. Earlier failures still warn, but earlier successes no longer reassure.
            groups = replace(groups, forecasts=tuple(replace(each, ceiling=0.0) for each in groups.forecasts))
        super().__init__(prior, Scaling(1.0, scale=self._noise**-0.5, warp=Probit()), bounds, groups=groups)

    def log_chance(self, features: np.ndarray) -> np.ndarray:
        """The logarithm (S,) of the chance that a run at each of `features` (S, D) succeeds."""
        mean, variance = self.moments(features)
        return log_ndtr(mean / np.sqrt(variance + self._noise))

    # The probit warp already allows for the noise, so the predictions below must not add it again.

    def moments(self, features: np.ndarray, reading: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return super().moments(features)

    def leave_one_out(self, tolerances: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = super().leave_one_out(tolerances)
        return mean, np.maximum(variance - self._noise, 0)

    @property
    def for_screening(self) -> Model:
        return self
