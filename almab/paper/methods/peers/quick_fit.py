"""Let BoTorch and BayBE fit their GPs many times sooner, so that comparisons can have enough seeds.

Nearly all of a fit's time is PyTorch's overhead on tiny matrices. Here NumPy computes the same loss
and gradient, for the peer's own optimiser. Each fit first checks both against the peer's, and
uses the peer's if they differ. A peer's CPU time is lower with this than its users would see.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.special import expit, gammaln

from almab._surrogate.kernels import correlation_and_slope, squared_distances

_PARTS = ("raw_lengthscale", "raw_outputscale", "raw_noise", "raw_constant")


class _Loss:
    """Minus the log posterior per result, of each output of an exact GP with a constant mean."""

    def __init__(self, model: Any, parameters: dict[str, Any]) -> None:
        self._parameters = {name.rpartition(".")[2]: tensor for name, tensor in parameters.items()}
        self._priors = {name.rpartition(".")[2]: prior for name, _, prior, *_ in model.named_priors()}
        self._floors = {  # of those that go through a softplus
            name.rpartition(".")[2]: float(constraint.lower_bound)
            for name, _, constraint in model.named_parameters_and_constraints()
            if constraint is not None and constraint.enforced
        }
        kernel = getattr(model.covar_module, "base_kernel", model.covar_module)
        self._kernel = "matern52" if hasattr(kernel, "nu") else "rbf"
        x = model.transform_inputs(model.train_inputs[0]).detach().numpy()
        self._x, self._y = x.reshape(-1, *x.shape[-2:])[0], np.atleast_2d(model.train_targets.numpy())

    def __call__(self) -> tuple[Any, list[Any]]:
        import torch

        outputs, n = self._y.shape
        raw = {name: tensor.detach().numpy().reshape(outputs, -1) for name, tensor in self._parameters.items()}
        value = {k: np.logaddexp(0, v) + self._floors[k] if k in self._floors else v for k, v in raw.items()}
        lengths, variance, noise, mean = (value.get(name, np.ones((outputs, 1))) for name in _PARTS)
        x = self._x / lengths[:, None]
        shape, slope = correlation_and_slope(self._kernel, squared_distances(x, x))
        gram = variance[..., None] * shape + noise[..., None] * np.eye(n)
        half_log_det = np.log(np.linalg.cholesky(gram).diagonal(axis1=1, axis2=2)).sum()
        weights = ((precision := np.linalg.inv(gram)) @ (self._y - mean)[..., None])[..., 0]
        total = -(weights * (self._y - mean)).sum() / 2 - half_log_det - outputs * n / 2 * np.log(2 * np.pi)
        pull = weights[..., None] * weights[:, None] - precision
        along = pull * slope * variance[..., None]
        by_length = (along.sum(1)[..., None] * x**2 - (along @ x) * x).sum(1) / lengths
        by_rest = (pull * shape).sum((1, 2)) / 2, pull.trace(axis1=1, axis2=2) / 2, weights.sum(1)
        slopes = dict(zip(_PARTS, [by_length, *(each[:, None] for each in by_rest)], strict=True))
        for name, each in value.items():
            if (prior := self._priors.get(f"{name[4:]}_prior")) is not None:
                density, gradient = _log_prior(prior, each)
                total, slopes[name] = total + density.sum(), slopes[name] + gradient
        gradients = (slopes[name] * (expit(raw[name]) if name in self._floors else 1) / -n for name in raw)
        pairs = zip(gradients, self._parameters.values(), strict=True)
        return torch.tensor(-total / n), [torch.from_numpy(each.reshape(tensor.shape)) for each, tensor in pairs]


def _log_prior(prior: Any, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(prior, "concentration"):
        a, b = float(prior.concentration), float(prior.rate)
        return a * np.log(b) - gammaln(a) + (a - 1) * np.log(value) - b * value, (a - 1) / value - b
    z = (np.log(value) - float(prior.loc)) / (sd := float(prior.scale))
    return -(z**2) / 2 - np.log(value * sd * np.sqrt(2 * np.pi)), -(z / sd + 1) / value


@contextmanager
def quick_fits() -> Iterator[None]:
    import torch
    from botorch.optim.closures import get_loss_closure_with_grads

    def closure_for(mll: Any, parameters: dict[str, Any], **options: Any) -> Any:
        theirs = get_loss_closure_with_grads(mll, parameters, **options)

        def quick() -> Any:
            try:
                return ours()
            except np.linalg.LinAlgError:  # the peer adds jitter here
                return theirs()

        with suppress(AttributeError, KeyError, ValueError):  # a model of another shape
            ours = _Loss(mll.model, parameters)
            pairs = zip(*([loss, *gradients] for loss, gradients in (ours(), theirs())), strict=True)
            if all(torch.allclose(a, b, rtol=1e-5, atol=1e-6) for a, b in pairs):
                return quick
        return theirs

    with patch("botorch.optim.fit.get_loss_closure_with_grads", closure_for):
        yield
