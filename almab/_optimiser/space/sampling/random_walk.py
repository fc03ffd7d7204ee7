"""Find more allowed settings from a few known ones, in a region that is too thin to hit by chance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from almab._optimiser.space.sampling.domain import Domain

# Each round of the walk tries this many steps of each kind.
_WALKERS = 1024
# The lengths of its steps, in ranges. Long ones come first, so that short ones serve only where nothing else does.
_RADII = (0.3, 0.03, 1e-3, 1e-5)
# It gives up after so many rounds in a row without a new setting.
_FRUITLESS_ROUNDS = 4


def grown(domain: Domain, known: np.ndarray, size: int) -> np.ndarray:
    """The different allowed settings `known`, followed by others that a walk from them finds, up to `size`."""
    rng = np.random.default_rng([domain.seed, len(known)])
    fruitless_rounds = 0
    while len(known) < size and fruitless_rounds < _FRUITLESS_ROUNDS:
        starts, guides = known[rng.integers(len(known), size=(2, _WALKERS))]
        found = [_along_lines(domain, starts, guides, rng), domain.pool(rng, _WALKERS)]
        found += [domain.neighbours(starts, rng, radius) for radius in _RADII]
        more = domain.space.without_repeats(np.vstack([known, *found]))[:size]
        fruitless_rounds = 0 if len(more) > len(known) else fruitless_rounds + 1
        known = more
    return known


def _along_lines(domain: Domain, starts: np.ndarray, guides: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Allowed settings on the line through each start and its guide. Such a line stays within a straight band."""
    position = rng.uniform(-1, 2, (len(starts), 1))  # The start is at 0, and the guide at 1.
    on_line = starts + position * (guides - starts)
    can_move = domain.space.numeric & ~np.isnan(on_line)
    return domain.nearest_allowed(np.where(can_move, on_line, starts))
