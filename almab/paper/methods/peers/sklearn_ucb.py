"""UCB with a GP, an MLP or a random forest from scikit-learn."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from almab._policy.acquisition import upper_confidence_bound
from almab._space.space import Params
from almab.paper.methods.almab_dc import INITIAL_RUNS
from almab.paper.problems.definitions import Task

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


class SklearnUcb:
    """Chooses rows of `features`.

    A pending point enters the fit with the value predicted when it was chosen: the believer rule
    in the one form that all three surrogates allow.
    """

    def __init__(self, task: Task, seed: int, surrogate: str, features: np.ndarray) -> None:
        self._fit, self._features = SURROGATES[surrogate], features
        self._rng, self._memory = np.random.default_rng(seed), {"seed": seed}
        self._chosen: list[int] = []
        self._values: list[float] = []
        self._done: list[int] = []
        with warnings.catch_warnings(action="ignore"):  # load the library before the clock starts
            self._fit(features[[0, -1]], np.array([-1.0, 1.0]), {"seed": 0})

    def add(self, params: Params, value: float) -> None:
        raise ValueError("This loop takes no results that it did not ask for.")

    def ask(self) -> tuple[Params, float]:
        row, believed = self._decide()
        self._chosen.append(row)
        self._values.append(believed)
        return {"row": row}, 1.0

    def tell(self, id: int, value: float) -> None:
        self._values[id] = value
        self._done.append(id)

    def recommend(self) -> Params:
        return {"row": self._chosen[max(self._done, key=self._values.__getitem__)]}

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
            predict = self._fit(self._features[self._chosen][usable], (y[usable] - centre) / scale, self._memory)
            mean, sd = predict(self._features[fresh])
        best = upper_confidence_bound(mean, sd, 2.0).argmax()
        return int(fresh[best]), centre + scale * mean[best]
