"""The values that all wells of a plate share."""

from collections.abc import Callable, Sequence

import numpy as np

from almab._errors import Exhausted
from almab._policy.acquisition import first_best
from almab._policy.auto.outlook import Outlook, settings_to_beat
from almab._policy.history import History
from almab._space.domain import Domain
from almab._space.responses import Response
from almab._space.space import Params, among, distinct
from almab._surrogate.model import Model

COMPARED = 8
_CONSIDERED, _WELLS, _POOL = 200, 8, 512


def best_plate(
    domain: Domain,
    names: Sequence[str],
    offered: np.ndarray,
    count: int,
    barred: np.ndarray,
    worth: Callable[[Domain], float] | None,
) -> Params:
    """Of the first values in `offered` that leave `count` settings, that of most `worth`, or the very first."""
    space, found = domain.space, list[tuple[float, Params]]()
    for values in space.all_params(distinct(np.where(np.isin(space.names, names), offered, np.nan))[:_CONSIDERED]):
        plate = Domain(space, domain.fixed | values, domain.seed, absent=set(names) - set(values))
        if plate.candidates is None or (~among(plate.candidates, barred)).sum() >= count:
            found.append((round(worth(plate), 6) if worth else 0, values))
        if len(found) == (COMPARED if worth else 1):
            break
    if not found:
        raise Exhausted(f"No value of {', '.join(names)} leaves {count} different settings to try.")
    return max(found, key=lambda pair: pair[0])[1]


def joint_gain(
    responses: Sequence[Response],
    models: Sequence[Model | None],
    history: History,
    domain: Domain,
    count: int,
    rng: np.random.Generator,
) -> Callable[[Domain], float]:
    """A plate's worth: the log of what its first few wells promise together, each believed in turn."""
    features = domain.space.features
    standing = settings_to_beat(responses, history, domain)  # the same for every plate
    leaders = standing[Outlook(responses, models, features(history.pending), features(standing)).leaders()]

    def worth(plate: Domain) -> float:
        points = features(rng.permutation(plate.pool(rng, _POOL // 4, leaders))[:_POOL])
        rivals, pending, total = features(standing), features(history.pending), -np.inf
        for _ in range(min(count, _WELLS)):
            gains = Outlook(responses, models, pending, rivals).log_gain(points)
            total, well = np.logaddexp(total, gains.max()), points[first_best(gains)]
            rivals, pending = np.vstack([rivals, well]), np.vstack([pending, well])
        return float(total)

    return worth
