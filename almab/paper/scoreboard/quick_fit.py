"""Let BoTorch and BayBE fit their GPs many times faster, so that comparisons with them can have enough seeds.

Nearly all of a fit's time is PyTorch's overhead on tiny matrices. Here NumPy computes the same loss and gradient
for the peer's own optimiser. Each fit first checks both against the peer's, and uses the peer's if they differ.
With this, a peer's CPU time is lower than its users would see.

M is the number of the GP's outputs, n that of results, and D that of features.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.special import expit, gammaln

from almab.core.kernels import correlation_and_slope, squared_distances

Arrays = dict[str, np.ndarray]  # An array for each hyperparameter, by GPyTorch's name for it: (M, D) or (M, 1).


def _short_name(dotted: str) -> str:
    return dotted.rpartition(".")[2]


class _Loss:
    """BoTorch's loss for an exact GP with a constant mean: the negative log posterior, divided by n."""

    def __init__(self, model: Any, parameters: dict[str, Any]) -> None:
        self._parameters = {_short_name(name): tensor for name, tensor in parameters.items()}
        self._priors = {_short_name(name): prior for name, _, prior, *_ in model.named_priors()}
        # A parameter with an enforced constraint is its lower bound plus the softplus of its raw value.
        self._lower_bounds = {
            _short_name(name): float(constraint.lower_bound)
            for name, _, constraint in model.named_parameters_and_constraints()
            if constraint is not None and constraint.enforced
        }
        kernel = getattr(model.covar_module, "base_kernel", model.covar_module)
        self._kernel = "matern52" if hasattr(kernel, "nu") else "rbf"
        inputs = model.transform_inputs(model.train_inputs[0]).detach().numpy()
        self._x = inputs.reshape(-1, *inputs.shape[-2:])[0]  # All outputs share these inputs, (n, D).
        self._y = np.atleast_2d(model.train_targets.numpy())  # (M, n)

    def __call__(self) -> tuple[Any, list[Any]]:
        """Return the loss and its gradient for each raw parameter, as tensors."""
        import torch

        outputs, n = self._y.shape
        raw = {name: tensor.detach().numpy().reshape(outputs, -1) for name, tensor in self._parameters.items()}
        values = dict(raw)
        for name in raw.keys() & self._lower_bounds.keys():
            values[name] = np.logaddexp(0, raw[name]) + self._lower_bounds[name]

        log_posterior, gradients = self._log_likelihood(values)
        for name, value in values.items():
            prior = self._priors.get(name.removeprefix("raw_") + "_prior")
            if prior is not None:
                log_density, gradient = _log_prior(prior, value)
                log_posterior = log_posterior + log_density.sum()
                gradients[name] = gradients[name] + gradient

        raw_gradients = []
        for name, tensor in self._parameters.items():
            by_raw = expit(raw[name]) if name in self._lower_bounds else 1
            gradient = gradients[name] * by_raw / -n
            raw_gradients.append(torch.from_numpy(gradient.reshape(tensor.shape)))
        return torch.tensor(-log_posterior / n), raw_gradients

    def _log_likelihood(self, values: Arrays) -> tuple[Any, Arrays]:
        """Return the log marginal likelihood, summed over the outputs, and its gradients."""
        outputs, n = self._y.shape
        ones = np.ones((outputs, 1))
        lengthscales = values.get("raw_lengthscale", ones)
        variance = values.get("raw_outputscale", ones)[..., None]
        noise = values.get("raw_noise", ones)[..., None]
        residuals = self._y - values.get("raw_constant", ones)

        x = self._x / lengthscales[:, None]
        correlation, slope = correlation_and_slope(self._kernel, squared_distances(x, x))
        gram = variance * correlation + noise * np.eye(n)
        half_log_determinant = np.log(np.linalg.cholesky(gram).diagonal(axis1=1, axis2=2)).sum()
        precision = np.linalg.inv(gram)
        weights = (precision @ residuals[..., None])[..., 0]
        constant = outputs * n / 2 * np.log(2 * np.pi)
        log_likelihood = -(weights * residuals).sum() / 2 - half_log_determinant - constant

        # This is twice the derivative by each entry of the Gram matrix. The chain rule gives the rest.
        by_gram = weights[..., None] * weights[:, None] - precision
        by_distance = by_gram * slope * variance
        by_log_lengthscale = (by_distance.sum(axis=1)[..., None] * x**2 - (by_distance @ x) * x).sum(axis=1)
        return log_likelihood, {
            "raw_lengthscale": by_log_lengthscale / lengthscales,
            "raw_outputscale": (by_gram * correlation).sum(axis=(1, 2))[:, None] / 2,
            "raw_noise": by_gram.trace(axis1=1, axis2=2)[:, None] / 2,
            "raw_constant": weights.sum(axis=1)[:, None],
        }


def _log_prior(prior: Any, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density of a gamma or log-normal prior, and its derivative."""
    if hasattr(prior, "concentration"):
        shape = float(prior.concentration)
        rate = float(prior.rate)
        log_density = shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(value) - rate * value
        return log_density, (shape - 1) / value - rate
    sd = float(prior.scale)
    z = (np.log(value) - float(prior.loc)) / sd
    log_density = -(z**2) / 2 - np.log(value * sd * np.sqrt(2 * np.pi))
    return log_density, -(z / sd + 1) / value


def _agree(ours: Any, theirs: Any) -> bool:
    """Say whether two functions give the same loss and gradients at the current parameters."""
    import torch

    our_loss, our_gradients = ours()
    their_loss, their_gradients = theirs()
    pairs = zip([our_loss, *our_gradients], [their_loss, *their_gradients], strict=True)
    return all(torch.allclose(a, b, rtol=1e-5, atol=1e-6) for a, b in pairs)


@contextmanager
def quick_fits() -> Iterator[None]:
    """Within this block, BoTorch fits its GPs with our loss wherever that agrees with its own."""
    from botorch.optim.closures import get_loss_closure_with_grads

    def closure_for(mll: Any, parameters: dict[str, Any], **options: Any) -> Any:
        theirs = get_loss_closure_with_grads(mll, parameters, **options)
        try:
            ours = _Loss(mll.model, parameters)
            if not _agree(ours, theirs):
                return theirs
        except (AttributeError, KeyError, ValueError):  # The model is of a kind that `_Loss` does not know.
            return theirs

        def quick() -> Any:
            try:
                return ours()
            except np.linalg.LinAlgError:  # The peer adds jitter to such a matrix.
                return theirs()

        return quick

    with patch("botorch.optim.fit.get_loss_closure_with_grads", closure_for):
        yield
