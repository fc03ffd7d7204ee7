"""UCB with a GP, an MLP or a random forest from scikit-learn."""

import importlib
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import RandomState

from almab._policy.acquisition import upper_confidence_bound
from almab._space.space import Params
from almab._surrogate.kernels import Prior
from almab._surrogate.posterior import Posterior
from almab.paper.methods.almab_dc import INITIAL_RUNS, refit_is_due
from almab.paper.problems.definitions import ROW, Task

_SHORTLIST = 400
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _gp(x: np.ndarray, y: np.ndarray, memory: dict[str, Any], refit: bool) -> Predictor:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    if refit:
        start = kernels.ConstantKernel(1.0, (0.01, 100)) * kernels.RBF(0.3, (0.05, 5))
        memory["kernel"] = GaussianProcessRegressor(memory.get("kernel", start), alpha=1e-3).fit(x, y).kernel_
    variance, length = memory["kernel"].k1.constant_value, memory["kernel"].k2.length_scale
    posterior = Posterior(Prior.shared("rbf", length, variance, 1e-3), x[None])
    posterior.observe(y[None])

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        belief = posterior.at(points[None])
        return belief.mean[0], np.sqrt(belief.variance[0])

    return predict


def _mlp(x: np.ndarray, y: np.ndarray, memory: dict[str, Any], refit: bool) -> Predictor:
    """A Bayesian linear regression on the hidden layer gives its uncertainty, and updates it between refits."""
    from sklearn.neural_network import MLPRegressor

    if refit:
        fresh = MLPRegressor(hidden_layer_sizes=(24,), activation="tanh", solver="lbfgs", max_iter=25)
        memory.setdefault("model", fresh.set_params(warm_start=True, random_state=memory["seed"])).fit(
            4 * x - 2, y
        )
    (weights, output), (biases, level) = memory["model"].coefs_, memory["model"].intercepts_

    def hidden(points: np.ndarray) -> np.ndarray:
        return np.tanh((4 * points - 2) @ weights + biases)

    seen = hidden(x)
    errors = y - seen @ output[:, 0] - level
    noise = np.mean(errors**2) + 1e-4
    covariance = np.linalg.inv(seen.T @ seen / noise + np.eye(24))
    updated = output[:, 0] + covariance @ seen.T @ errors / noise

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layer = hidden(points)
        return layer @ updated + level, np.sqrt((layer @ covariance * layer).sum(1))

    return predict


def _forest(x: np.ndarray, y: np.ndarray, memory: dict[str, Any], refit: bool) -> Predictor:
    """Ten trees on bootstrap samples, whose spread is the uncertainty. Between refits, two are grown anew."""
    from sklearn.tree import DecisionTreeRegressor

    trees, rng = (
        memory.setdefault("trees", deque(maxlen=10)),
        memory.setdefault("rng", RandomState(memory["seed"])),
    )
    for rows in rng.randint(len(y), size=(10 if refit else 2, len(y))):
        trees.append(DecisionTreeRegressor(random_state=rng).fit(np.float32(x[rows]), y[rows], check_input=False))

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        votes = np.array([tree.tree_.predict(np.float32(points)).ravel() for tree in trees])
        return votes.mean(0), votes.std(0)

    return predict


SURROGATES = {"GP": _gp, "MLP": _mlp, "RF": _forest}


class SklearnUcb:
    """Chooses among the task's candidates, and refits as often as ALMAB-DC does.

    A pending point enters the fit with the value predicted when it was chosen: the believer rule
    in the one form that all three surrogates allow.
    """

    def __init__(self, task: Task, seed: int, surrogate: str) -> None:
        self._fit, self._task, self._fitted_to = SURROGATES[surrogate], task, 0
        self._features = task.features
        self._rng, self._memory = np.random.default_rng(seed), {"seed": seed}
        self._chosen: list[int] = []
        self._values: list[float] = []
        self._done: list[int] = []
        for module in ("gaussian_process", "neural_network", "tree"):  # before the clock starts
            importlib.import_module(f"sklearn.{module}")

    def add(self, params: Params, value: float) -> None:
        raise ValueError("This loop takes no results that it did not ask for.")

    def ask(self) -> tuple[Params, float]:
        row, believed = self._decide()
        self._chosen.append(row)
        self._values.append(believed)
        return {ROW: row}, 1.0

    def tell(self, id: int, value: float) -> None:
        self._values[id] = value
        self._done.append(id)

    def recommend(self) -> Params:
        return {ROW: self._chosen[max(self._done, key=self._values.__getitem__)]}

    def _decide(self) -> tuple[int, float]:
        import sklearn

        fresh = np.setdiff1d(self._rng.integers(len(self._features), size=_SHORTLIST), self._chosen)
        if len(self._chosen) < INITIAL_RUNS or len(self._done) < 2:
            return int(self._rng.choice(fresh)), np.nan
        y = np.array(self._values)
        usable, centre, scale = ~np.isnan(y), y[self._done].mean(), y[self._done].std() or 1.0
        with (
            warnings.catch_warnings(action="ignore"),
            sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
        ):
            due = refit_is_due(len(self._done), self._fitted_to, self._task.workers)
            refit = due or not self._fitted_to
            self._fitted_to = len(self._done) if refit else self._fitted_to
            x = self._features[self._chosen][usable]
            mean, sd = self._fit(x, (y[usable] - centre) / scale, self._memory, refit)(self._features[fresh])
        best = upper_confidence_bound(mean, sd, 2.0).argmax()
        return int(fresh[best]), centre + scale * mean[best]
