"""One asynchronous UCB loop with a GP, an MLP or a random forest from scikit-learn."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from almab._acquisition import upper_confidence_bound
from almab._dispatch import Dispatcher, VirtualClock
from almab.paper.almab_dc import INITIAL_RUNS
from almab.paper.engine import Case, Plan
from almab.paper.streams import Streams

_SHORTLIST = 400
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _gp(x: np.ndarray, y: np.ndarray, memory: dict[str, Any]) -> Predictor:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    start = kernels.ConstantKernel(1.0, (0.01, 100)) * kernels.RBF(0.3, (0.05, 5))
    model = GaussianProcessRegressor(memory.get("kernel", start), alpha=1e-3).fit(x, y)
    memory["kernel"] = model.kernel_
    return lambda points: model.predict(points, return_std=True)


def _mlp(x: np.ndarray, y: np.ndarray, memory: dict[str, Any]) -> Predictor:
    """Its uncertainty is that of a Bayesian linear regression on the hidden layer."""
    from sklearn.neural_network import MLPRegressor

    fresh = MLPRegressor(hidden_layer_sizes=(24,), activation="tanh", solver="lbfgs", max_iter=25, warm_start=True)
    model = memory.setdefault("model", fresh.set_params(random_state=memory["seed"])).fit(4 * x - 2, y)

    def hidden(points: np.ndarray) -> np.ndarray:
        return np.tanh((4 * points - 2) @ model.coefs_[0] + model.intercepts_[0])

    noise = np.mean((model.predict(4 * x - 2) - y) ** 2) + 1e-4
    covariance = np.linalg.inv(hidden(x).T @ hidden(x) / noise + np.eye(24))
    return lambda points: (
        model.predict(4 * points - 2),
        np.sqrt((hidden(points) @ covariance * hidden(points)).sum(1)),
    )


def _forest(x: np.ndarray, y: np.ndarray, memory: dict[str, Any]) -> Predictor:
    """Its uncertainty is the spread of its ten trees."""
    from sklearn.ensemble import RandomForestRegressor

    trees = RandomForestRegressor(10, random_state=memory["seed"] + len(y)).fit(x, y).estimators_

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        votes = np.array([tree.predict(points.astype(np.float32), check_input=False) for tree in trees])
        return votes.mean(0), votes.std(0)

    return predict


SURROGATES = {"GP": _gp, "MLP": _mlp, "RF": _forest}


def optimise(
    surrogate: str,
    features: np.ndarray,
    durations: np.ndarray,
    pool: Dispatcher,
    seed: int,
    spend: Callable[[float], None],
) -> tuple[float, float, float]:
    """The best value, the elapsed time, and the CPU time per decision. A job is (candidate, duration).

    A pending point enters the fit with the value predicted when it was chosen: the believer rule
    in the one form that all three surrogates allow.
    """
    import sklearn

    rng, memory = np.random.default_rng(seed), {"seed": seed}
    with warnings.catch_warnings(action="ignore"):  # load the library before the clock starts
        SURROGATES[surrogate](features[[0, -1]], np.array([-1.0, 1.0]), {"seed": 0})
    chosen: list[int] = []
    values: list[Any] = []
    done: list[int] = []
    began, thinking = pool.now(), 0.0

    def decide() -> tuple[int, float]:
        fresh = np.setdiff1d(rng.integers(len(features), size=_SHORTLIST), chosen)
        if len(chosen) < INITIAL_RUNS or len(done) < 2:
            return int(rng.choice(fresh)), np.nan
        y, real = np.array(values), np.array(values)[done]
        usable, centre, scale = ~np.isnan(y), real.mean(), real.std() or 1.0
        mean, sd = SURROGATES[surrogate](features[chosen][usable], (y[usable] - centre) / scale, memory)(
            features[fresh]
        )
        best = upper_confidence_bound(mean, sd, 2.0).argmax()
        return int(fresh[best]), centre + scale * mean[best]

    with (
        warnings.catch_warnings(action="ignore"),
        sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        while len(done) < len(durations):
            while pool.busy < pool.workers and len(chosen) < len(durations):
                started = time.thread_time()
                candidate, believed = decide()
                spend(taken := time.thread_time() - started)
                thinking += taken
                pool.submit(len(chosen), (candidate, durations[len(chosen)]))
                chosen.append(candidate)
                values.append(believed)
            for outcome in pool.wait_any():
                values[outcome.id] = outcome.value
                done.append(outcome.id)
    return max(values), pool.now() - began, thinking / len(durations)


def simulate_loop(
    surrogate: str, case: Case, plan: Plan, seconds: float, streams: Streams, replicates: range
) -> np.ndarray:
    """`optimise` on the virtual clock, with the measured decision time charged to it. Shape (R, 3)."""
    results = []
    for replicate, durations in zip(replicates, seconds * streams.durations(replicates, plan.budget), strict=True):
        clock = VirtualClock(lambda job: (case.truth[0, job[0]], job[1]), plan.workers)
        results.append(
            optimise(
                surrogate, case.setup.features, durations, clock, streams.seed * 10_007 + replicate, clock.spend
            )
        )
    return np.array(results)
