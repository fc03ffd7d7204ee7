"""The best design that a search can find for a map: a yardstick, not a proof."""

import numpy as np

from almab._policy.auto.mapping import plan_readings
from almab._surrogate.posterior import Posterior
from almab.paper.problems.definitions import Case


def least_ipv(case: Case, readings: int, starts: int = 20) -> float:
    """Over exchange searches from random designs, with the given points fixed."""
    prior, points, rng = case.setup.prior, case.setup.features, np.random.default_rng(0)
    assert prior is not None
    posterior, start = Posterior(prior, points[case.given[:1]]), range(readings - case.given.shape[1])
    free, designs = np.setdiff1d(np.arange(len(points)), case.given[0]), []
    for order in (rng.permutation(free) for _ in range(starts)):
        plan = plan_readings(posterior, points[order], points, len(start), False, list(start))
        designs.append([*case.given[0], *order[plan]])
    return float(Posterior(prior, points[designs]).at(points[None]).variance.mean(1).min())
