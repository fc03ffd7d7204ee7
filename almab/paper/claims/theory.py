"""The paper's formulas for scaling and regret. Bounds stated with O(...) are taken with constant 1."""

import numpy as np
from scipy import integrate, stats

from almab._policy.acquisition import scheduled_beta

Numbers = float | np.ndarray


def amdahl(workers: Numbers, serial: float, efficiency: float = 1.0) -> Numbers:
    return 1 / (serial + (1 - serial) / (efficiency * workers))


def gustafson(workers: Numbers, serial: float) -> Numbers:
    return serial + (1 - serial) * workers


def time_per_task(workers: Numbers, serial: float, alpha: float, beta: float) -> Numbers:
    """Amdahl's time plus the communication cost that the paper states, alpha K^beta."""
    return 1 / amdahl(workers, serial) + alpha * workers**beta


def best_workers(serial: float, alpha: float, beta: float) -> float:
    """The minimiser of `time_per_task`."""
    return float(((1 - serial) / (alpha * beta)) ** (1 / (1 + beta)))


def printed_best_workers(serial: float, alpha: float, beta: float) -> float:
    """K* as printed. It minimises the time only if communication costs p alpha K^beta."""
    return best_workers(serial, serial * alpha, beta)


def statistical_workers(budget: int, mean_cost: float) -> float:
    """K-dagger."""
    return float(np.sqrt(budget / mean_cost))


def ucb_bound(steps: np.ndarray, information: np.ndarray, candidates: int, signal_to_noise: float) -> np.ndarray:
    """Srinivas et al. (2010), theorem 1, in prior standard deviations, with its constants."""
    beta = np.array([scheduled_beta(candidates, int(step)) for step in steps])
    return np.sqrt(8 / np.log1p(signal_to_noise) * steps * beta * information)


def bandit_bound(steps: Numbers, regions: int) -> Numbers:
    return np.sqrt(regions * steps * np.log(steps))


def delay_bound(steps: Numbers, workers: int, mean_cost: float = 1.0) -> Numbers:
    return np.sqrt((steps + workers * mean_cost) * workers * np.log(steps))


def expected_longest(workers: int, spread: float) -> float:
    """Mean of the longest of K log-normal durations of mean 1, which is async's long-run gain."""
    z = np.linspace(-9, 12, 4001)
    density = workers * stats.norm.cdf(z) ** (workers - 1) * stats.norm.pdf(z)
    return float(integrate.trapezoid(np.exp(spread * z - spread**2 / 2) * density, z))
