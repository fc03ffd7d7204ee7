"""Choose the values that all wells of a plate share, such as its temperature.

This is our own heuristic. A few offers are compared by filling the first wells of each plate greedily, under
Kriging Believer, and adding up their expected improvements.
"""

from collections.abc import Callable, Sequence

import numpy as np

from almab._errors import Exhausted
from almab._policy.acquisition import first_best
from almab._policy.auto.acquisition import Acquisition, incumbent_settings
from almab._policy.history import History
from almab._space.domain import Domain
from almab._space.responses import Response
from almab._space.space import Params
from almab._surrogate.model import Model

# Caps on time. The cost of a comparison is the product of the first three.
PLATES_COMPARED = 8
_WELLS_SCORED = 8
_CANDIDATES_PER_PLATE = 512
_OFFERS_EXAMINED = 200  # in the search for plates that have room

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

    The first few offers that leave enough settings which are not `barred` are compared by `score`. Without a
    score, the very first is taken.
    """
    space = domain.space
    shared_codes = space.without_repeats(np.where(np.isin(space.names, names), offered, np.nan))
    offers = []
    scores = []
    for values in space.all_params(shared_codes[:_OFFERS_EXAMINED]):
        plate = Domain(space, domain.fixed | values, domain.seed, absent=set(names) - set(values))
        has_room = plate.candidates is None or (~space.is_among(plate.candidates, barred)).sum() >= count
        if not has_room:
            continue
        if score is None:
            return values
        offers.append(values)
        scores.append(round(score(plate), 6))  # so that the CPU's rounding cannot break ties
        if len(offers) == PLATES_COMPARED:
            break
    if not offers:
        raise Exhausted(f"No value of {', '.join(names)} leaves {count} different settings to try.")
    return offers[scores.index(max(scores))]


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
        pool = plate.pool(rng, _CANDIDATES_PER_PLATE // 4, leaders)
        points = features(rng.permutation(pool)[:_CANDIDATES_PER_PLATE])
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
