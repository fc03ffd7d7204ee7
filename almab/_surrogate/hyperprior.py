"""The prior over the hyperparameters of `auto`'s Gaussian process. Its form and its numbers are our own.

The prior stops a few noisy results from moving a length-scale far, but strong evidence can. To that end the
logarithm of each hyperparameter is `typical + scale z + curve z²` for a standard normal z, with one curve above
zero and another below. The linear term gives a narrow core, and the quadratic term a long tail.

A block is a group of features that share a length-scale. With B blocks, hyperparameters have two forms:

logs  (B + 2,)  the logarithms of the length-scales, the signal variance and the noise variance
z     (B + 3,)  standard normal under the prior: each length-scale's own part, a part that all length-scales
                share, the signal variance and the noise variance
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


@dataclass(frozen=True)
class Hyperprior:
    typical: np.ndarray  # (B + 2,) the logs at z = 0
    spread: np.ndarray  # (3, B + 3) the scale, the curve above zero and the curve below, for each entry of z
    fixed: np.ndarray  # (B + 2,) the logs that the user gave, and NaN for the others

    @classmethod
    def of(cls, is_option_block: np.ndarray, fixed: np.ndarray) -> "Hyperprior":
        """The prior for B blocks. `is_option_block` (B,) marks those that tell a Choice's options apart."""
        # With more factors, points lie further apart and more factors are idle, so lengths are longer and vaguer.
        blocks = len(is_option_block)
        length = 0.2 * blocks**0.75
        vagueness = min(0.05 * blocks**1.5, 1.0)
        tail = min(vagueness / 4, 0.1)
        numeric_spread = _Spread(vagueness, tail, -tail / 2)
        shared_spread = _Spread(min(vagueness / 1.5, 0.5), tail, -0.15)

        lengths = np.where(is_option_block, max(length, _LEAST_OPTION_LENGTH), length)
        typical = np.log([*lengths, _TYPICAL_SIGNAL, _TYPICAL_NOISE])
        own_spreads = [_OPTION_SPREAD if is_option else numeric_spread for is_option in is_option_block]
        spread = np.array([*own_spreads, shared_spread, _SIGNAL_SPREAD, _NOISE_SPREAD]).T
        return cls(typical, spread, fixed)

    @cached_property
    def _loadings(self) -> np.ndarray:
        """(B + 2, B + 3): 1 where an entry of z moves a log. Nothing moves a fixed one."""
        blocks = len(self.typical) - 2
        is_length = np.arange(blocks + 2) < blocks
        loadings = np.insert(np.eye(blocks + 2), blocks, is_length, axis=1)
        is_free = np.isnan(self.fixed)
        return loadings * is_free[:, None]

    def logs(self, z: np.ndarray) -> np.ndarray:
        """From z (..., B + 3) to logs (..., B + 2)."""
        scale, curve_above, curve_below = self.spread
        curve = np.where(z > 0, curve_above, curve_below)
        logs = self.typical + (z * (scale + curve * z)) @ self._loadings.T
        return np.where(np.isnan(self.fixed), logs, self.fixed)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """d(logs)/dz, (B + 2, B + 3)."""
        scale, curve_above, curve_below = self.spread
        curve = np.where(z > 0, curve_above, curve_below)
        return self._loadings * (scale + 2 * curve * z)
