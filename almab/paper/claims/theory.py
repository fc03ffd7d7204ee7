"""The paper's formulas for scaling and regret. A bound that it states with O(...) is taken with the constant 1.

`workers` is the paper's K, and `serial` is p, the share of the work that cannot be done in parallel.
"""

import numpy as np
from scipy import integrate, stats

from almab.core.acquisition import scheduled_beta

Numbers = float | np.ndarray

# The integrand of `expected_longest` vanishes outside these standard scores. It leans towards the high ones.
_STANDARD_SCORES = np.linspace(-9, 12, 4001)


def amdahl(workers: Numbers, serial: float, efficiency: float = 1.0) -> Numbers:
    """Return the speed-up of a fixed amount of work by Amdahl's law."""
    return 1 / (serial + (1 - serial) / (efficiency * workers))


def gustafson(workers: Numbers, serial: float) -> Numbers:
    """Return the speed-up by Gustafson's law, in which the work grows with the number of workers."""
    return serial + (1 - serial) * workers


def best_workers(serial: float, alpha: float, beta: float) -> float:
    """Return the number of workers that minimises Amdahl's time plus the cost of communication, alpha K^beta."""
    return float(((1 - serial) / (alpha * beta)) ** (1 / (1 + beta)))


def printed_best_workers(serial: float, alpha: float, beta: float) -> float:
    """Return K* as the paper prints it. It minimises the time only if communication costs p alpha K^beta."""
    return best_workers(serial, serial * alpha, beta)


def overhead(workers: int, serial: float, alpha: float, beta: float) -> float:
    """Return the coordinator's time for one evaluation, in units of the time that a worker spends on it.

    Of the time that one evaluation takes, the share p is serial and 1 - p is a worker's. Communication adds
    alpha K^beta to the serial part.
    """
    return (serial + alpha * workers**beta) / (1 - serial)


def ucb_bound(steps: np.ndarray, information: np.ndarray, candidates: int, signal_to_noise: float) -> np.ndarray:
    """Bound GP-UCB's cumulative regret by theorem 1 of Srinivas et al. (2010), with its constants.

    `information` is the information gain after each of `steps`. The bound is in prior standard deviations.
    """
    beta = np.array([scheduled_beta(candidates, int(step)) for step in steps])
    constant = 8 / np.log1p(signal_to_noise)
    return np.sqrt(constant * steps * beta * information)


def bandit_bound(steps: Numbers, regions: int) -> Numbers:
    """Return the paper's bound on the cumulative regret of the bandit over regions."""
    return np.sqrt(regions * steps * np.log(steps))


def delay_bound(steps: Numbers, workers: int, mean_cost: float = 1.0) -> Numbers:
    """Return the paper's bound on the cumulative regret when results arrive late."""
    return np.sqrt((steps + workers * mean_cost) * workers * np.log(steps))


def expected_longest(workers: int, spread: float) -> float:
    """Return the mean of the longest of K log-normal durations, each of mean 1.

    A synchronous batch lasts that long, so this is the factor by which asynchronous workers gain in the long run.
    """
    z = _STANDARD_SCORES
    density_of_largest = workers * stats.norm.cdf(z) ** (workers - 1) * stats.norm.pdf(z)
    duration = np.exp(spread * z - spread**2 / 2)
    return float(integrate.trapezoid(duration * density_of_largest, z))
