"""UCB with a GP, a neural network or a random forest as its surrogate, for the paper's comparison of the three.

Each surrogate is updated with settings `x` (n, D) and standardised readings `y` (n,) before every decision. It
repeats the costly part of its fit only when it is told to `refit`.
"""

import importlib
import warnings
from collections import deque
from typing import Any, Protocol

import numpy as np

from almab._optimiser.space.space import Params
from almab.core.acquisition import upper_confidence_bound
from almab.core.kernels import Prior
from almab.core.posterior import Posterior
from almab.paper.methods.almab_dc import FEWEST_RESULTS_TO_FIT, INITIAL_RUNS, refit_is_due
from almab.paper.methods.rewards import PAPER_BETA
from almab.paper.problems.definitions import ROW, Task

_SHORTLIST = 400  # Scoring this many random candidates keeps a decision's cost the same on every problem.
_REFIT_SHARE = 0.2  # A refit also waits until the results have grown by this share, since it is most of the cost.


class _Surrogate(Protocol):
    def update(self, x: np.ndarray, y: np.ndarray, refit: bool) -> None: ...

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean (S,) and standard deviation (S,) at `points` (S, D)."""


class _GaussianProcess:
    """An RBF kernel whose hyperparameters scikit-learn fits, starting from those of the last fit."""

    NOISE_VARIANCE = 1e-3  # This is little more than jitter.

    def __init__(self, seed: int) -> None:
        from sklearn.gaussian_process import kernels

        self._kernel = kernels.ConstantKernel(1.0, (0.01, 100)) * kernels.RBF(0.3, (0.05, 5))

    def update(self, x: np.ndarray, y: np.ndarray, refit: bool) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor

        if refit:
            self._kernel = GaussianProcessRegressor(self._kernel, alpha=self.NOISE_VARIANCE).fit(x, y).kernel_
        variance = self._kernel.k1.constant_value
        lengthscale = self._kernel.k2.length_scale
        self._posterior = Posterior(Prior.shared("rbf", lengthscale, variance, self.NOISE_VARIANCE), x[None])
        self._posterior.observe(y[None])

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        belief = self._posterior.at(points[None])
        return belief.mean[0], np.sqrt(belief.variance[0])


class _NeuralNetwork:
    """A network with one hidden layer, and a Bayesian linear regression on that layer.

    The regression gives the network its uncertainty, and updates its output weights between refits.
    """

    UNITS = 24
    LEAST_NOISE_VARIANCE = 1e-4  # A network that fits its data exactly must not look certain.

    def __init__(self, seed: int) -> None:
        from sklearn.neural_network import MLPRegressor

        # Each refit goes on from the last, so a few iterations are enough.
        self._network = MLPRegressor(
            hidden_layer_sizes=(self.UNITS,),
            activation="tanh",
            solver="lbfgs",
            max_iter=25,
            warm_start=True,
            random_state=seed,
        )

    def update(self, x: np.ndarray, y: np.ndarray, refit: bool) -> None:
        if refit:
            self._network.fit(self._inputs(x), y)
        trained_weights = self._network.coefs_[1][:, 0]
        hidden = self._hidden_layer(x)
        residuals = y - hidden @ trained_weights - self._network.intercepts_[1]
        noise_variance = np.mean(residuals**2) + self.LEAST_NOISE_VARIANCE
        self._covariance = np.linalg.inv(hidden.T @ hidden / noise_variance + np.eye(self.UNITS))
        self._weights = trained_weights + self._covariance @ hidden.T @ residuals / noise_variance

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hidden = self._hidden_layer(points)
        mean = hidden @ self._weights + self._network.intercepts_[1]
        variance = (hidden @ self._covariance * hidden).sum(axis=1)
        return mean, np.sqrt(variance)

    def _hidden_layer(self, points: np.ndarray) -> np.ndarray:
        return np.tanh(self._inputs(points) @ self._network.coefs_[0] + self._network.intercepts_[0])

    @staticmethod
    def _inputs(points: np.ndarray) -> np.ndarray:
        """Stretch the unit cube to [-2, 2], over which tanh bends."""
        return 4 * points - 2


class _RandomForest:
    """Trees grown on bootstrap samples, whose disagreement is the uncertainty."""

    TREES = 10
    REGROWN = 2  # Between refits, the oldest few are replaced, so that new results still count.

    def __init__(self, seed: int) -> None:
        self._trees: deque[Any] = deque(maxlen=self.TREES)
        self._rng = np.random.RandomState(seed)

    def update(self, x: np.ndarray, y: np.ndarray, refit: bool) -> None:
        from sklearn.tree import DecisionTreeRegressor

        new_trees = self.TREES if refit else self.REGROWN
        for rows in self._rng.randint(len(y), size=(new_trees, len(y))):
            tree = DecisionTreeRegressor(random_state=self._rng)
            self._trees.append(tree.fit(np.float32(x[rows]), y[rows], check_input=False))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predictions = np.array([tree.tree_.predict(np.float32(points)).ravel() for tree in self._trees])
        return predictions.mean(axis=0), predictions.std(axis=0)


SURROGATES: dict[str, Any] = {"GP": _GaussianProcess, "MLP": _NeuralNetwork, "RF": _RandomForest}


class SklearnUcb:
    """An optimiser that chooses among the task's candidates by UCB.

    A pending point enters the fit with the value that was predicted when it was chosen. That is the one form of
    Kriging Believer that all three surrogates allow.
    """

    def __init__(self, task: Task, seed: int, surrogate: str) -> None:
        # Decisions are timed, so the imports must not fall within one.
        for module in ("gaussian_process", "neural_network", "tree"):
            importlib.import_module(f"sklearn.{module}")
        self._task = task
        self._surrogate: _Surrogate = SURROGATES[surrogate](seed)
        self._rng = np.random.default_rng(seed)
        self._fitted_to = 0
        self._chosen: list[int] = []  # The candidate of each ask.
        self._values: list[float] = []  # Its reading, or the value believed while it is pending.
        self._done: list[int] = []  # The asks that have been told.

    def add(self, params: Params, value: float) -> None:
        raise ValueError("This loop takes no results that it did not ask for.")

    def ask(self) -> tuple[Params, float]:
        position, believed = self._decide()
        self._chosen.append(position)
        self._values.append(believed)
        return {ROW: position}, 1.0

    def tell(self, id: int, value: float) -> None:
        self._values[id] = value
        self._done.append(id)

    def recommend(self) -> Params:
        best = max(self._done, key=lambda id: self._values[id])
        return {ROW: self._chosen[best]}

    def _decide(self) -> tuple[int, float]:
        """Return the next candidate and its predicted value, which is NaN during the random start."""
        import sklearn

        features = self._task.features
        shortlist = np.setdiff1d(self._rng.integers(len(features), size=_SHORTLIST), self._chosen)
        results = len(self._done)
        if len(self._chosen) < INITIAL_RUNS or results < FEWEST_RESULTS_TO_FIT:
            return int(self._rng.choice(shortlist)), np.nan

        values = np.array(self._values)
        usable = ~np.isnan(values)
        centre = values[self._done].mean()
        scale = values[self._done].std() or 1.0
        refit = self._fitted_to == 0 or refit_is_due(results, self._fitted_to, self._task.workers, _REFIT_SHARE)
        if refit:
            self._fitted_to = results
        without_checks = sklearn.config_context(assume_finite=True, skip_parameter_validation=True)
        with warnings.catch_warnings(action="ignore"), without_checks:
            self._surrogate.update(features[self._chosen][usable], (values[usable] - centre) / scale, refit)
            mean, sd = self._surrogate.predict(features[shortlist])
        best = upper_confidence_bound(mean, sd, PAPER_BETA).argmax()
        return int(shortlist[best]), centre + scale * mean[best]
