"""The best design for a map that an exchange algorithm can find. It is a yardstick, and proves no optimum."""

import numpy as np

from almab._optimiser.auto.mapping import plan_readings
from almab.core.posterior import Posterior
from almab.paper.problems.definitions import Case


def least_ipv(case: Case, readings: int, starts: int = 20) -> float:
    """Return the least integrated posterior variance found for a design of `readings` sites.

    The search begins from each of `starts` random designs. The case's given sites are in every design.
    """
    prior = case.setup.prior
    assert prior is not None
    sites = case.setup.features
    given = case.given[0]
    after_given = Posterior(prior, sites[given][None])
    free_sites = np.setdiff1d(np.arange(len(sites)), given)
    to_place = readings - len(given)

    rng = np.random.default_rng(0)
    designs = []
    for _ in range(starts):
        # The search begins from the first few sites, so shuffling them gives it a random start.
        shuffled = rng.permutation(free_sites)
        placed = plan_readings(after_given, sites[shuffled], sites, to_place, False, list(range(to_place)))
        designs.append([*given, *shuffled[placed]])
    variances = Posterior(prior, sites[designs]).at(sites[None]).variance
    return float(variances.mean(axis=1).min())
