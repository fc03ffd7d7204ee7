"""What the user's `GP` means for the factors of a space."""

from collections.abc import Mapping

import numpy as np

from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.space.space import Space
from almab.core.options import GP


def fixed_lengths(gp: GP, space: Space) -> np.ndarray:
    """The length-scale of each block of features, (B,), as a share of its factor's range; NaN if it is free."""
    given = gp.lengthscale if isinstance(gp.lengthscale, Mapping) else dict.fromkeys(space.names, gp.lengthscale)
    for name in given:
        if name not in space.names:
            raise ValueError(f"lengthscale names {name!r}, which is not a factor.")
    lengths = np.array([given.get(name) for name in space.names], dtype=float)
    spans = [1.0 if isinstance(factor, Choice) else factor.span for factor in space.modelled_factors]
    return (lengths / spans)[space.factor_of_block]


def leaves_nothing_to_fit(gp: GP, space: Space) -> bool:
    lengths = fixed_lengths(gp, space)  # This comes first, since it also refuses a name that is no factor.
    return gp.variance is not None and gp.noise_sd is not None and not np.isnan(lengths).any()


def uses_response_units(gp: GP) -> bool:
    """Whether the user gave any value that is in the units of the response."""
    return gp.variance is not None or gp.noise_sd is not None or gp.mean is not None
