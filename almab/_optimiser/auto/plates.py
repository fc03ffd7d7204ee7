"""Choose the values that all wells of a plate share, such as its temperature.

This is our own heuristic. A few offers are compared by filling the first wells of each plate greedily, under
Kriging Believer, and adding up their expected improvements.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from almab._optimiser.auto.acquisition import Acquisition, incumbent_settings
from almab._optimiser.model.model import Model
from almab._optimiser.model.sizes import WIDE_POOL
from almab._optimiser.policy.history import History
from almab._optimiser.responses import Response
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Params
from almab.core.acquisition import first_best
from almab.core.errors import Exhausted
from almab.core.kernels import squared_distances

# Caps on time. The cost of a comparison is the product of the first three.
PLATES_COMPARED = 8
_WELLS_SCORED = 8
_OFFERS_EXAMINED = 200  # in the search for plates that have room
_MOST_CRAMPED = 32  # plates whose wells are near copies; after so many, the whole domain is likely to be thin

# Wells are clearly different if they are about a hundredth of the domain's extent apart in some factor.
_GRID_STEPS = 100

PlateScore = Callable[[Domain], float]  # a plate is the domain in which its shared values are fixed


def best_plate(
    domain: Domain,
    names: Sequence[str],
    offered: np.ndarray,
    count: int,
    barred: np.ndarray,
    score: PlateScore | None,
) -> Params:
    """The values of the factors `names` for a plate of `count` wells, taken from one of the `offered` settings.

    The first few offers that leave room for the wells are compared by `score`. Without a score, the very first
    is taken.
    """
    plates = list(
        islice(_plates_with_room(domain, names, offered, count, barred), PLATES_COMPARED if score else 1)
    )
    if not plates:
        raise Exhausted(f"No value of {', '.join(names)} leaves {count} different settings to try.")
    best = plates[0]
    if score is not None:
        best = max(plates, key=lambda plate: round(score(plate), 6))  # The CPU's rounding must not break ties.
    return {name: best.fixed[name] for name in names if name in best.fixed}


def _plates_with_room(
    domain: Domain, names: Sequence[str], offered: np.ndarray, count: int, barred: np.ndarray
) -> Iterator[Domain]:
    """The plates of the `offered` settings that hold `count` clearly different wells which are not `barred`.

    If there are none, those whose wells differ at all will do.
    """
    space = domain.space
    is_shared = np.isin(space.names, names)
    offers = space.without_repeats(np.where(is_shared, offered, np.nan))
    if domain.candidates is not None:
        offers = offers[space.is_among(offers, _common_values(domain, is_shared, count, barred))]
    cramped = []
    any_has_room = False
    for _ in range(min(len(offers), _OFFERS_EXAMINED)):
        offer, offers = offers[0], offers[1:]
        plate = _plate(domain, names, offer)
        if plate is not None and len(wells := plate.others_than(barred, count)) >= count:
            if plate.candidates is not None or _clearly_different(domain, wells, count) >= count:
                any_has_room = True
                yield plate
                continue
            cramped.append(plate)
            if len(cramped) == _MOST_CRAMPED:
                break
        # The best value often lies in a corner of a recipe. The next best then lies as near to it as has room.
        offers = _nearest_first(domain, offers, offer)
    if not any_has_room:
        yield from cramped


def _common_values(domain: Domain, is_shared: np.ndarray, count: int, barred: np.ndarray) -> np.ndarray:
    """The values of the shared factors that at least `count` candidates have, with NaN for the other factors."""
    codes = domain.others_than(barred, count)
    shared = np.where(is_shared & ~np.isnan(codes), codes, np.inf)  # To `np.unique`, rows with NaN all differ.
    values, counts = np.unique(shared, axis=0, return_counts=True)
    return np.where(np.isinf(values), np.nan, values)[counts >= count]


def _plate(domain: Domain, names: Sequence[str], offer: np.ndarray) -> Domain | None:
    """The domain in which the shared factors are as in the `offer`, or None if no setting of it is found."""
    values = domain.space.params(offer)
    try:
        return Domain(domain.space, domain.fixed | values, domain.seed, absent=set(names) - set(values))
    except ValueError:
        return None


def _clearly_different(domain: Domain, wells: np.ndarray, count: int) -> int:
    """How many of the `wells` remain different when they are rounded to a grid over the whole domain."""
    extent = np.ptp(domain.space.features(domain.design_set), axis=0)
    spacing = np.where(extent > 0, extent, 1) / max(_GRID_STEPS, 2 * count)
    return len(np.unique(np.rint(domain.space.features(wells) / spacing), axis=0))


def _nearest_first(domain: Domain, offers: np.ndarray, offer: np.ndarray) -> np.ndarray:
    """The `offers` with the one that is most like `offer` moved to the front."""
    if not len(offers):
        return offers
    features = domain.space.features
    nearest = first_best(-squared_distances(features(offer[None]), features(offers))[0])
    return np.vstack([offers[nearest], np.delete(offers, nearest, axis=0)])


def plate_score(
    responses: Sequence[Response],
    models: Sequence[Model | None],
    history: History,
    domain: Domain,
    count: int,
    rng: np.random.Generator,
) -> PlateScore:
    """Scores a plate of `count` wells by the log of the total expected improvement of its first few."""
    features = domain.space.features
    # Every plate must beat the same incumbents, or one with poor values would find improvement easy.
    incumbent_codes = incumbent_settings(responses, history, domain)
    incumbents = features(incumbent_codes)
    pending = features(history.pending)
    leaders = incumbent_codes[Acquisition(responses, models, pending, incumbents).leaders()]

    def score(plate: Domain) -> float:
        pool = plate.pool(rng, WIDE_POOL // 4, leaders)
        points = features(rng.permutation(pool)[:WIDE_POOL])
        wells = points[:0]
        log_total = -np.inf
        for _ in range(min(count, _WELLS_SCORED)):
            acquisition = Acquisition(
                responses, models, np.vstack([pending, wells]), np.vstack([incumbents, wells])
            )
            log_improvements = acquisition.log_expected_improvement(points)
            log_total = np.logaddexp(log_total, log_improvements.max())
            wells = np.vstack([wells, points[first_best(log_improvements)]])
        return float(log_total)

    return score
