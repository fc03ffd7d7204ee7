"""BoTorch, BayBE and random search as players of a measured table. The first two need the `peers` extra."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from almab._replay.measured_table import MeasuredTable


class _Tried:
    """Keeps the readings, times `signs`, so that larger is better."""

    def __init__(self, table: MeasuredTable, seed: int, signs: Sequence[float]) -> None:
        self.table, self.seed, self.signs = table, seed, np.array(signs)
        self.rows: list[int] = []
        self.values = np.empty((0, len(signs)))

    def tell(self, rows: list[int], readings: np.ndarray) -> None:
        self.rows, self.values = self.rows + rows, np.vstack([self.values, readings * self.signs])

    def recommend(self) -> int:
        return self.rows[self.values[:, 0].argmax()]


class RandomPlayer(_Tried):
    def choose(self, count: int) -> list[int]:
        return self.table.drawn(self.seed)[0][len(self.rows) :][:count].tolist()


class BotorchPlayer(_Tried):
    """The default GP, refitted for each batch, on factors scaled to [0, 1] and one-hot options.

    One response: log-EI with Kriging Believer. Several: `reference` holds the worst signed value of
    each that counts, and the first `goals` are optimised while the rest are only limits. That is
    qLogNEHVI for two goals or more, and constrained qLogNEI for one.
    """

    def __init__(
        self,
        table: MeasuredTable,
        seed: int,
        signs: Sequence[float],
        reference: Sequence[float] = (),
        goals: int = 1,
    ) -> None:
        import torch

        super().__init__(table, seed, signs)
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        encoded = pd.get_dummies(table.settings).to_numpy(float)
        self._x = torch.tensor((encoded - encoded.min(0)) / np.ptp(encoded, axis=0).clip(1e-300))
        self._reference, self._goals = list(reference), goals

    def _fit(self) -> Any:
        from botorch.exceptions import ModelFittingError
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from gpytorch.mlls import ExactMarginalLogLikelihood

        model = SingleTaskGP(self._x[self.rows], self._x.new_tensor(self.values))
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:
            model.eval()  # carry on with the priors' modes
        return model

    def choose(self, count: int) -> list[int]:
        import torch

        with warnings.catch_warnings(action="ignore"):
            model, chosen = self._fit(), list[int]()
            with torch.no_grad():
                scorer = self._believing(model, chosen) if len(self.signs) == 1 else self._sampling(model, chosen)
                while len(chosen) < count:
                    acquisition = next(scorer)
                    scores = torch.cat([acquisition(part[:, None]) for part in self._x.split(256)])
                    scores[self.rows + chosen] = -torch.inf
                    chosen.append(int(scores.argmax()))
        return chosen

    def _believing(self, model: Any, chosen: list[int]) -> Any:
        from botorch.acquisition import LogExpectedImprovement

        best = float(self.values.max())
        while True:
            yield LogExpectedImprovement(model, best)
            believed = model.posterior(self._x[chosen[-1:]]).mean
            model, best = (
                model.condition_on_observations(self._x[chosen[-1:]], believed),
                max(best, believed.item()),
            )

    def _sampling(self, model: Any, chosen: list[int]) -> Any:
        from botorch.acquisition.logei import qLogNoisyExpectedImprovement
        from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
        from botorch.acquisition.objective import GenericMCObjective

        seen = self._x[self.rows]
        if self._goals == len(self.signs):
            acquisition = qLogNoisyExpectedHypervolumeImprovement(
                model, self._reference, seen, prune_baseline=True
            )
        else:
            limits = [lambda y, m=m: self._reference[m] - y[..., m] for m in range(1, len(self.signs))]
            first = GenericMCObjective(lambda y, X=None: y[..., 0])
            acquisition = qLogNoisyExpectedImprovement(model, seen, objective=first, constraints=limits)
        while True:
            yield acquisition
            acquisition.set_X_pending(self._x[chosen])

    def recommend(self) -> int:
        with warnings.catch_warnings(action="ignore"):
            return int(self._fit().posterior(self._x[:, None]).mean[:, 0, 0].argmax())


class BaybePlayer(_Tried):
    """A campaign at its defaults, but for never repeating a row. It recommends by its posterior mean."""

    def __init__(self, table: MeasuredTable, seed: int, signs: Sequence[float]) -> None:
        import torch
        from baybe import Campaign
        from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
        from baybe.searchspace import SearchSpace
        from baybe.targets import NumericalTarget

        super().__init__(table, seed, signs)
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        parameters = [
            (NumericalDiscreteParameter if column.dtype.kind in "fi" else CategoricalParameter)(
                name, column.unique()
            )
            for name, column in table.settings.items()
        ]
        self._campaign = Campaign(
            SearchSpace.from_dataframe(table.settings, parameters),
            NumericalTarget("result").to_objective(),
            allow_recommending_already_measured=False,
        )

    def tell(self, rows: list[int], readings: np.ndarray) -> None:
        super().tell(rows, readings)
        self._campaign.add_measurements(self.table.settings.iloc[rows].assign(result=self.values[-len(rows) :, 0]))

    def choose(self, count: int) -> list[int]:
        with warnings.catch_warnings(action="ignore"):
            return self._campaign.recommend(count).index.tolist()

    def recommend(self) -> int:
        with warnings.catch_warnings(action="ignore"):
            return int(self._campaign.posterior_stats(self.table.settings, ["mean"]).to_numpy().argmax())
