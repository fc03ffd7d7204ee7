"""Find allowed settings that random draws never hit, because they lie on faces of the box of ranges.

"An additive is absent, or 3 to 5" allows the dose 0 and nothing near it. "At most 3 of 10 ingredients" allows
only settings in which seven factors are exactly 0. A rule is a black box, so such settings are found by trial:
factors of a forbidden setting are pinned to the ends of their ranges until the rule is met.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from almab._optimiser.space.factors.kinds import Factor

# Takes settings (n, F) and which of their values must not move. Gives them repaired, and which are allowed.
Repair = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# How often factors are pinned to their value nearest zero, to their low end, and to their high end.
# Nearly every rule of this kind is about leaving something out.
_ANCHOR_CHANCES = (0.7, 0.15, 0.15)
# A face is isolated if the rule is broken this share of the range away from it.
_NUDGE = 0.01
# That must hold for this share of the settings in which a factor is pinned. Any rule makes it hold for the few
# that lie where the rule's own edge meets the face.
_LEAST_ISOLATED_SHARE = 0.25
# In a search, a setting's pins change this often: one is released, or one is added, or both at once.
_CHANCES_OF_CHANGES = {"release": 0.15, "swap": 0.25, "pin": 0.15, "none": 0.45}
# A walk between faces makes this many moves for each factor that can be pinned.
_MOVES_PER_FACTOR = 12


@dataclass(frozen=True)
class FaceSample:
    """Allowed settings on faces.

    Attributes
    ----------
    codes : (n, F) array
    pinned : (n, F) bool array
        The values that had to be pinned. None of them can be released alone.
    is_isolated : (n,) bool array
        Whether the settings just off the face are forbidden. If not, ordinary draws come close to it anyway.
    """

    codes: np.ndarray
    pinned: np.ndarray
    is_isolated: np.ndarray


def find_faces(
    starts: np.ndarray, factors: Sequence[Factor], pinnable: np.ndarray, repair: Repair, rng: np.random.Generator
) -> FaceSample:
    """Make allowed settings from forbidden `starts` (n, F), by pinning few of the `pinnable` (F,) factors."""
    anchors = _anchors(factors, pinnable)[rng.choice(len(_ANCHOR_CHANCES), len(starts), p=_ANCHOR_CHANCES)]
    turns = rng.permuted(np.tile(np.flatnonzero(pinnable), (len(starts), 1)), axis=1)
    pinned = np.zeros(starts.shape, bool)

    def repaired(rows: np.ndarray, pinned_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return repair(np.where(pinned[rows], pinned_values[rows], starts[rows]), pinned[rows])

    # Pin one factor after another, in a random order, until the setting is allowed.
    is_allowed = np.zeros(len(starts), bool)
    for factor_in_turn in turns.T:
        rows = np.flatnonzero(~is_allowed)
        pinned[rows, factor_in_turn[rows]] = True
        is_allowed[rows] = repaired(rows, anchors)[1]

    # Release each pin that turns out to be needless.
    for factor_in_turn in turns.T:
        rows = np.flatnonzero(is_allowed & pinned[np.arange(len(starts)), factor_in_turn])
        pinned[rows, factor_in_turn[rows]] = False
        pinned[rows, factor_in_turn[rows]] = ~repaired(rows, anchors)[1]

    rows = np.flatnonzero(is_allowed & pinned.any(axis=1))
    codes, is_allowed = repaired(rows, anchors)
    is_nudge_forbidden = ~repaired(rows, _nudged(anchors, factors, pinnable))[1]
    pins = pinned[rows]
    has_isolated_face = pins[is_nudge_forbidden].sum(axis=0) > _LEAST_ISOLATED_SHARE * pins.sum(axis=0)
    is_isolated = is_nudge_forbidden & pins[:, has_isolated_face].any(axis=1)
    return FaceSample(codes[is_allowed], pins[is_allowed], is_isolated[is_allowed])


def varied(
    found: FaceSample,
    count: int,
    factors: Sequence[Any],
    pinnable: np.ndarray,
    repair: Repair,
    rng: np.random.Generator,
) -> FaceSample:
    """`count` settings on many faces, made from the few that were `found` by a random walk that keeps to the rule.

    In a move, two factors trade their places in their ranges, as when one ingredient replaces another. Or else a
    factor that is not pinned is drawn afresh.
    """
    origins = np.resize(np.arange(len(found.codes)), count)
    codes, pinned = found.codes[origins], found.pinned[origins]
    tradable = np.flatnonzero(pinnable)
    for _ in range(_MOVES_PER_FACTOR * len(tradable)):
        moved, moved_pins = codes.copy(), pinned.copy()
        for index, factor in enumerate(factors):
            is_redrawn = ~pinned[:, index] & (rng.random(len(codes)) < 1 / len(factors))
            moved[is_redrawn, index] = factor.draw(rng.random(is_redrawn.sum()))
        for pair in rng.permutation(tradable)[: len(tradable) // 2 * 2].reshape(-1, 2):
            rows = np.flatnonzero(rng.random(len(codes)) < 2 / len(tradable))
            for source, target in (pair, pair[::-1]):
                moved[rows, target] = factors[target].from_unit(factors[source].to_unit(codes[rows, source]))
                moved_pins[rows, target] = pinned[rows, source]
        moved, is_allowed = repair(moved, moved_pins)
        codes[is_allowed], pinned[is_allowed] = moved[is_allowed], moved_pins[is_allowed]
    return FaceSample(codes, pinned, found.is_isolated[origins])


def kept_on_faces(
    parents: np.ndarray, moved: np.ndarray, faces: FaceSample, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Put the `moved` settings (n, F) back on the faces of their `parents`, or on neighbouring faces.

    Returns the settings, and which of their values are pinned.
    """
    can_be_pinned = faces.pinned.any(axis=0)
    pinned = np.zeros(parents.shape, bool)
    fresh_anchors = parents.copy()
    fresh_values = moved.copy()
    for index in np.flatnonzero(can_be_pinned):
        column = faces.codes[:, index]
        anchors = column[faces.pinned[:, index]]
        pinned[:, index] = np.isin(parents[:, index], anchors)
        fresh_anchors[:, index] = rng.choice(anchors, len(parents))
        free_values = column[~np.isin(column, anchors) & ~np.isnan(column)]
        if len(free_values):
            fresh_values[:, index] = rng.choice(free_values, len(parents))

    changes = rng.choice(list(_CHANCES_OF_CHANGES), (len(parents), 1), p=list(_CHANCES_OF_CHANGES.values()))
    releases = np.isin(changes, ["release", "swap"])
    pins = np.isin(changes, ["swap", "pin"])
    released = releases & _one_in_each_row(pinned, rng)
    added = pins & _one_in_each_row(can_be_pinned & ~pinned, rng)
    codes = np.select([released, added, pinned], [fresh_values, fresh_anchors, parents], moved)
    return codes, (pinned & ~released) | added


def _one_in_each_row(among: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keep one of the true entries of each row, at random."""
    lots = np.where(among, rng.random(among.shape), -1)
    return among & (lots == lots.max(axis=1, keepdims=True))


def _anchors(factors: Sequence[Any], pinnable: np.ndarray) -> np.ndarray:
    """(3, F): for each pinnable factor, its value nearest zero, its lowest and its highest."""
    anchors = np.zeros((len(_ANCHOR_CHANCES), len(factors)))
    for index in np.flatnonzero(pinnable).tolist():
        factor = factors[index]
        anchors[:, index] = factor.nearest(np.array([0, factor.low, factor.high], dtype=float))
    return anchors


def _nudged(anchors: np.ndarray, factors: Sequence[Any], pinnable: np.ndarray) -> np.ndarray:
    """The anchors (n, F) moved a little towards the middle of their ranges, and by at least one step."""
    nudged = anchors.copy()
    for index in np.flatnonzero(pinnable).tolist():
        factor = factors[index]
        unit = factor.to_unit(anchors[:, index])
        distance = max(_NUDGE, 1 / (factor.count - 1))
        nudged[:, index] = factor.from_unit(np.where(unit > 0.5, unit - distance, unit + distance))
    return nudged
