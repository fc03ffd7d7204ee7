"""The prior over the hyperparameters of `auto`'s Gaussian process. Its form and its numbers are our own.

The prior stops a few noisy results from moving a length-scale far, but strong evidence can. To that end the
logarithm of each hyperparameter is `typical + scale z + curve z²` for a standard normal z, with one curve above
zero and another below. The linear term gives a narrow core, and the quadratic term a long tail.

A block is a group of features that share a length-scale. With B blocks, hyperparameters have two forms:

logs  (B + 3,)  the logarithms of the length-scales, the signal variance, the noise variance and the setting's odds
z     (B + 4,)  standard normal under the prior: each length-scale's own part, a part that all length-scales
                share, the signal variance, the noise variance and the setting's odds

Part of the noise belongs to the setting, as a random effect that its replicates share: the scatter between
preparations, or detail that the kernel is too smooth to follow. The setting's odds are that part over the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class _Spread(NamedTuple):
    """How one entry of z moves a logarithm."""

    scale: float
    curve_above: float
    curve_below: float


# These are for a standardised response over the unit cube.
_TYPICAL_SIGNAL = 1.0
_TYPICAL_NOISE = 0.2
_SIGNAL_SPREAD = _Spread(0.7, 0.3, 0)  # a long tail upwards, because a smooth trend needs a large variance
_NOISE_SPREAD = _Spread(1, 0, -1.3)  # a long tail downwards, because results may be exact
_LEAST_OPTION_LENGTH = 1.5  # options are 1 apart, so this presumes that they share most of their response
_OPTION_SPREAD = _Spread(0.8, 0.1, -0.05)  # wide, because options may prove to be all alike or unrelated

# An occasional repeat is presumed to be a fresh run, which shares little noise with the first. Replicates of
# nearly every setting are presumed to be wells of one preparation, which share most of it.
_TYPICAL_ODDS = 0.02
_ODDS_SPREAD = _Spread(3, 0, 0)
_TYPICAL_ODDS_OF_WELLS = 20.0
_ODDS_SPREAD_OF_WELLS = _Spread(1.5, 0, 0)

# These are for a classifier's latent response, whose variance is 1.
_CLASSIFIER_LENGTH = 0.6  # of the unit cube's diagonal: long, because an edge is usually nearly flat
_CLASSIFIER_OWN_SPREAD = _Spread(0.8, 0, 0)
_CLASSIFIER_SHARED_SPREAD = _Spread(0.5, 0, 0)
_CLASSIFIER_NOISE = 0.003
_CLASSIFIER_NOISE_SPREAD = _Spread(2.5, 0, 0)  # from a sharp edge to failures that come by chance
_NO_SPREAD = _Spread(0, 0, 0)


@dataclass(frozen=True)
class Hyperprior:
    typical: np.ndarray  # (B + 3,) the logs at z = 0
    spread: np.ndarray  # (3, B + 4) the scale, the curve above zero and the curve below, for each entry of z
    fixed: np.ndarray  # (B + 3,) the logs that the user gave, and NaN for the others

    @classmethod
    def of(cls, is_option_block: np.ndarray, fixed: np.ndarray, has_wells: bool = False) -> "Hyperprior":
        """The prior for B blocks. `is_option_block` (B,) marks those that tell a Choice's options apart.

        `has_wells` says that nearly every setting has replicates.
        """
        # With more factors, points lie further apart and more factors are idle, so lengths are longer and vaguer.
        blocks = len(is_option_block)
        length = 0.2 * blocks**0.75
        vagueness = min(0.05 * blocks**1.5, 1.0)
        tail = min(vagueness / 4, 0.1)
        numeric_spread = _Spread(vagueness, tail, -tail / 2)
        shared_spread = _Spread(min(vagueness / 1.5, 0.5), tail, -0.15)

        lengths = np.where(is_option_block, max(length, _LEAST_OPTION_LENGTH), length)
        odds = _TYPICAL_ODDS_OF_WELLS if has_wells else _TYPICAL_ODDS
        odds_spread = _ODDS_SPREAD_OF_WELLS if has_wells else _ODDS_SPREAD
        typical = np.log([*lengths, _TYPICAL_SIGNAL, _TYPICAL_NOISE, odds])
        own_spreads = [_OPTION_SPREAD if is_option else numeric_spread for is_option in is_option_block]
        spread = np.array([*own_spreads, shared_spread, _SIGNAL_SPREAD, _NOISE_SPREAD, odds_spread]).T
        return cls(typical, spread, fixed)

    @classmethod
    def of_classifier(cls, blocks: int) -> "Hyperprior":
        """The prior for the latent response of `success`, where only the length-scales and the noise are free."""
        lengths = np.full(blocks, _CLASSIFIER_LENGTH * np.sqrt(blocks))
        typical = np.log([*lengths, 1.0, _CLASSIFIER_NOISE, _TYPICAL_ODDS])
        length_spreads = [*[_CLASSIFIER_OWN_SPREAD] * blocks, _CLASSIFIER_SHARED_SPREAD]
        spread = np.array([*length_spreads, _NO_SPREAD, _CLASSIFIER_NOISE_SPREAD, _NO_SPREAD]).T
        return cls(typical, spread, np.full(len(typical), np.nan))

    @property
    def mode(self) -> np.ndarray:
        """The z that is most probable before any reading."""
        return np.zeros(self.spread.shape[1])

    @cached_property
    def _loadings(self) -> np.ndarray:
        """(B + 3, B + 4): 1 where an entry of z moves a log. Nothing moves a fixed one."""
        blocks = len(self.typical) - 3
        loadings = np.zeros((blocks + 3, blocks + 4))
        loadings[:blocks, :blocks] = np.eye(blocks)
        loadings[:blocks, blocks] = 1
        loadings[blocks:, blocks + 1 :] = np.eye(3)
        is_free = np.isnan(self.fixed)
        return loadings * is_free[:, None]

    def logs(self, z: np.ndarray) -> np.ndarray:
        """From z (..., B + 4) to logs (..., B + 3)."""
        scale, curve_above, curve_below = self.spread
        curve = np.where(z > 0, curve_above, curve_below)
        logs = self.typical + (z * (scale + curve * z)) @ self._loadings.T
        return np.where(np.isnan(self.fixed), logs, self.fixed)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """d(logs)/dz, (B + 3, B + 4)."""
        scale, curve_above, curve_below = self.spread
        curve = np.where(z > 0, curve_above, curve_below)
        return self._loadings * (scale + 2 * curve * z)
