"""BayBE with its `TaskParameter`, at its defaults, as a peer for groups.py. It needs the `peers` extra.

With tasks, BayBE maximises a leave-one-out likelihood, which takes its optimiser thousands of steps. As in
`almab.paper.scoreboard.quick_fit`, NumPy here computes the same loss and gradient for that optimiser, and each
fit first checks both against BayBE's. So its CPU time is far lower than its users would see.
"""

from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from baybe import Campaign
from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter, TaskParameter
from baybe.searchspace import SearchSpace
from baybe.targets import NumericalTarget
from botorch.optim.closures import get_loss_closure_with_grads
from scipy.linalg.lapack import dtrtri
from scipy.special import expit

from almab.core.kernels import correlation_and_slope, squared_distances
from almab.paper.scoreboard.botorch import seed_torch
from almab.paper.scoreboard.quick_fit import _agree, _log_prior, _short_name


class BaybeWithTasks:
    """A campaign over the rows of `settings`. Each of `earlier` has their columns, and a "value" to maximise."""

    def __init__(self, settings: pd.DataFrame, earlier: list[pd.DataFrame], seed: int) -> None:
        seed_torch(seed)
        results = pd.concat([task.assign(task=f"task {number}") for number, task in enumerate(earlier)])
        parameters = [TaskParameter("task", [*results["task"].unique(), "new"], active_values=["new"])]
        for name in settings:
            values = pd.concat([settings[name], results[name]])
            kind = NumericalDiscreteParameter if values.dtype.kind in "fi" else CategoricalParameter
            parameters.append(kind(name, values.unique()))
        self._campaign = Campaign(
            SearchSpace.from_dataframe(settings.assign(task="new"), parameters),
            NumericalTarget("value").to_objective(),
            allow_recommending_already_measured=False,
        )
        self._campaign.add_measurements(results.reset_index(drop=True))

    def next_rows(self, last_batch: pd.DataFrame, count: int) -> list[int]:
        if len(last_batch):
            self._campaign.add_measurements(last_batch.assign(task="new"))
        with patch("botorch.optim.fit.get_loss_closure_with_grads", _checked_loss):
            return self._campaign.recommend(count).index.tolist()


def _checked_loss(mll: Any, parameters: dict[str, Any], **options: Any) -> Any:
    theirs = get_loss_closure_with_grads(mll, parameters, **options)
    ours = _LeaveOneOutLoss(mll.model, parameters)
    assert _agree(ours, theirs), "BayBE's default model has changed."

    def loss() -> Any:
        try:
            return ours()
        except np.linalg.LinAlgError:  # BayBE adds jitter to such a matrix.
            return theirs()

    return loss


class _LeaveOneOutLoss:
    """BayBE's loss, for a kernel that is Matérn's times a covariance among the tasks."""

    def __init__(self, model: Any, parameters: dict[str, Any]) -> None:
        self._parameters = {_short_name(name): tensor for name, tensor in parameters.items()}
        self._priors = {_short_name(name): prior for name, _, prior, *_ in model.named_priors()}
        matern, self._task_kernel = model.covar_module.kernels
        inputs = model.transform_inputs(model.train_inputs[0]).detach().numpy()
        self._x = inputs[:, matern.active_dims]
        tasks = inputs[:, self._task_kernel.active_dims.item()].astype(int)
        self._is_of_task = np.eye(self._task_kernel.num_tasks)[tasks]  # (n, tasks)
        self._y = model.train_targets.numpy()

    def __call__(self) -> tuple[Any, list[Any]]:
        raw = {name: tensor.detach().numpy() for name, tensor in self._parameters.items()}
        n = len(self._y)
        factor = np.logaddexp(0, raw["raw_covar_factor"])
        unscaled = factor @ factor.T + np.diag(np.logaddexp(0, raw["raw_var"]))
        unit = unscaled[0, 0] if self._task_kernel.unit_scale_for_target else 1.0
        between_tasks = self._is_of_task @ (unscaled / unit) @ self._is_of_task.T
        x = self._x / raw["raw_lengthscale"]
        correlation, slope = correlation_and_slope("matern52", squared_distances(x, x))
        gram = between_tasks * correlation + raw["raw_noise"] * np.eye(n)
        inverse_factor = dtrtri(np.linalg.cholesky(gram), lower=1)[0]
        precision = inverse_factor.T @ inverse_factor

        # Rasmussen and Williams, equations 5.10 to 5.13.
        weights = precision @ (self._y - raw["raw_constant"])
        precisions = precision.diagonal()
        misfits = weights**2 / precisions
        log_posterior = (np.log(precisions / (2 * np.pi)) - misfits).sum() / 2
        by_mean = precision @ (weights / precisions)
        by_gram = np.outer(by_mean, weights) - (precision * (1 + misfits) / (2 * precisions)) @ precision
        by_gram = (by_gram + by_gram.T) / 2

        by_distance = by_gram * slope * between_tasks
        by_log_lengthscale = 2 * (by_distance.sum(1)[:, None] * x**2 - (by_distance @ x) * x).sum(0)
        by_unscaled = self._is_of_task.T @ (by_gram * correlation) @ self._is_of_task / unit
        if self._task_kernel.unit_scale_for_target:
            by_unscaled[0, 0] -= np.vdot(by_unscaled, unscaled) / unit
        gradients = {
            "raw_lengthscale": by_log_lengthscale / raw["raw_lengthscale"],
            "raw_noise": by_gram.trace(),
            "raw_constant": by_mean.sum(),
            "raw_var": by_unscaled.diagonal() * expit(raw["raw_var"]),
            "raw_covar_factor": 2 * by_unscaled @ factor * expit(raw["raw_covar_factor"]),
        }
        for name in ("lengthscale", "noise"):
            log_density, gradient = _log_prior(self._priors[f"{name}_prior"], raw[f"raw_{name}"])
            log_posterior += log_density.sum()
            gradients[f"raw_{name}"] += gradient
        return torch.tensor(-log_posterior / n), [torch.tensor(-gradients[name] / n) for name in raw]
