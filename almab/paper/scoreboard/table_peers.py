"""Optimisers for `stepwise.drive` that choose rows of a measured table, in synchronous batches.

BoTorch and BayBE need the `peers` extra.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.replay.measured_table import MeasuredTable
from almab._optimiser.space.space import Params
from almab._optimiser.study.study import Study
from almab.paper.problems.definitions import Task
from almab.paper.scoreboard.botorch import fitted_gp, seed_torch

Readings = dict[str, float]  # One row's results, by response.

_ROWS_SCORED_AT_ONCE = 256  # This bounds the memory of a Monte Carlo acquisition function.
_LEAST_RANGE = 1e-300  # A constant column must not cause a division by zero.


class _InBatches:
    """Chooses a batch of rows whenever all the workers are free, and hands them out one by one.

    `rows` are those with a result, and `values` (rows, responses) are their readings, which `signs` turn so
    that larger is better.
    """

    def __init__(self, task: Task, seed: int, table: MeasuredTable, signs: Sequence[float]) -> None:
        self.task = task
        self.seed = seed
        self.table = table
        self.signs = np.array(signs)
        self.rows: list[int] = []
        self.values = np.empty((0, len(signs)))
        self._batch: list[int] = []
        self._asked: list[Params] = []

    def choose(self, count: int) -> list[int]:
        """Return so many rows that have not been tried."""
        raise NotImplementedError

    def best_row(self) -> int:
        return self.rows[self.values[:, 0].argmax()]

    def add(self, params: Params, value: Readings) -> None:
        self.rows.append(self.table.params.index(params))
        self.values = np.vstack([self.values, self.signs * list(value.values())])

    def ask(self) -> tuple[Params, float]:
        if not self._batch:
            self._batch = self.choose(min(self.task.workers, self.task.budget - len(self.rows)))
        self._asked.append(self.table.params[self._batch.pop(0)])
        return self._asked[-1], 1.0

    def tell(self, id: int, value: Readings) -> None:
        self.add(self._asked[id], value)

    def recommend(self) -> Params:
        return self.table.params[self.best_row()]


class RandomOnTable(_InBatches):
    """Goes on through the random order from which every method's first batch comes."""

    def choose(self, count: int) -> list[int]:
        order, _ = self.table.drawn(self.seed)
        tried = len(self.rows)
        return order[tried : tried + count].tolist()


class StudyOnTable(_InBatches):
    """A `Study` with these `options`. If they include a `space`, it describes the table's columns."""

    def __init__(
        self, task: Task, seed: int, table: MeasuredTable, signs: Sequence[float], **options: Any
    ) -> None:
        super().__init__(task, seed, table, signs)
        options["candidates" if "space" in options else "space"] = table.settings
        self.study = Study(workers=task.workers, seed=seed, repeats=False, **options)
        self._trial_of_row: dict[int, int] = {}

    def add(self, params: Params, value: Readings) -> None:
        super().add(params, value)
        if self.rows[-1] in self._trial_of_row:
            self.study.tell(self._trial_of_row[self.rows[-1]], value)
        else:
            self.study.add(params, value)

    def choose(self, count: int) -> list[int]:
        batch = {self.table.params.index(trial.params): trial.id for trial in self.study.ask_batch(count)}
        self._trial_of_row.update(batch)
        return list(batch)

    def best_row(self) -> int:
        return self.table.params.index(self.study.recommend().params)


class BotorchOnTable(_InBatches):
    """BoTorch's default GP, refitted for each batch, on factors scaled to [0, 1] and one-hot options.

    With one response it uses log expected improvement and Kriging Believer. With several, the first `goals` are
    optimised and the rest are only limits, and `reference` holds the worst signed value of each that counts.
    It then uses qLogNEHVI for two goals or more, and constrained qLogNEI for one.
    """

    def __init__(
        self,
        task: Task,
        seed: int,
        table: MeasuredTable,
        signs: Sequence[float],
        reference: Sequence[float] = (),
        goals: int = 1,
    ) -> None:
        import torch

        super().__init__(task, seed, table, signs)
        seed_torch(seed)
        encoded = pd.get_dummies(table.settings).to_numpy(float)
        ranges = np.ptp(encoded, axis=0).clip(_LEAST_RANGE)
        self._x = torch.tensor((encoded - encoded.min(axis=0)) / ranges)
        self._reference = list(reference)
        self._goals = goals

    def _fit(self) -> Any:
        return fitted_gp(self._x[self.rows], self._x.new_tensor(self.values))

    def choose(self, count: int) -> list[int]:
        """Build a batch greedily, taking the best row that is left under each of a series of acquisitions."""
        import torch

        batch: list[int] = []
        series = self._kriging_believer if len(self.signs) == 1 else self._monte_carlo
        with warnings.catch_warnings(action="ignore"):
            acquisitions = series(self._fit(), batch)
            with torch.no_grad():
                while len(batch) < count:
                    acquisition = next(acquisitions)
                    parts = self._x.split(_ROWS_SCORED_AT_ONCE)
                    scores = torch.cat([acquisition(part[:, None]) for part in parts])
                    scores[self.rows + batch] = -torch.inf
                    batch.append(int(scores.argmax()))
        return batch

    def _kriging_believer(self, model: Any, batch: list[int]) -> Iterator[Any]:
        """Yield an acquisition for each place in the growing `batch`, believing the mean at its earlier rows."""
        from botorch.acquisition import LogExpectedImprovement

        best = float(self.values.max())
        while True:
            yield LogExpectedImprovement(model, best)
            latest = self._x[batch[-1:]]
            believed = model.posterior(latest).mean
            model = model.condition_on_observations(latest, believed)
            best = max(best, believed.item())

    def _monte_carlo(self, model: Any, batch: list[int]) -> Iterator[Any]:
        """Yield an acquisition for each place in the growing `batch`, with its earlier rows pending."""
        from botorch.acquisition.logei import qLogNoisyExpectedImprovement
        from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
        from botorch.acquisition.objective import GenericMCObjective

        seen = self._x[self.rows]
        if self._goals == len(self.signs):
            acquisition = qLogNoisyExpectedHypervolumeImprovement(
                model, self._reference, seen, prune_baseline=True
            )
        else:
            first_response = GenericMCObjective(lambda samples, X=None: samples[..., 0])
            limits = [partial(self._shortfall, response) for response in range(1, len(self.signs))]
            acquisition = qLogNoisyExpectedImprovement(model, seen, objective=first_response, constraints=limits)
        while True:
            yield acquisition
            acquisition.set_X_pending(self._x[batch])

    def _shortfall(self, response: int, samples: Any) -> Any:
        """Express a limit as BoTorch needs it, by a number that is negative where the limit is met."""
        return self._reference[response] - samples[..., response]

    def best_row(self) -> int:
        with warnings.catch_warnings(action="ignore"):
            means = self._fit().posterior(self._x[:, None]).mean
        return int(means[:, 0, 0].argmax())


class BaybeOnTable(_InBatches):
    """A BayBE campaign at its defaults, except that it repeats no row. It recommends by its posterior mean."""

    def __init__(self, task: Task, seed: int, table: MeasuredTable, signs: Sequence[float]) -> None:
        from baybe import Campaign
        from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
        from baybe.searchspace import SearchSpace
        from baybe.targets import NumericalTarget

        super().__init__(task, seed, table, signs)
        seed_torch(seed)
        parameters = []
        for name, column in table.settings.items():
            kind = NumericalDiscreteParameter if column.dtype.kind in "fi" else CategoricalParameter
            parameters.append(kind(name, column.unique()))
        self._campaign = Campaign(
            SearchSpace.from_dataframe(table.settings, parameters),
            NumericalTarget("result").to_objective(),
            allow_recommending_already_measured=False,
        )

    def _catch_up(self) -> None:
        """Give BayBE the results that it lacks, as one batch."""
        known = len(self._campaign.measurements)
        new_rows = self.table.settings.iloc[self.rows[known:]]
        self._campaign.add_measurements(new_rows.assign(result=self.values[known:, 0]))

    def choose(self, count: int) -> list[int]:
        self._catch_up()
        with warnings.catch_warnings(action="ignore"):
            return self._campaign.recommend(count).index.tolist()

    def best_row(self) -> int:
        self._catch_up()
        with warnings.catch_warnings(action="ignore"):
            means = self._campaign.posterior_stats(self.table.settings, ["mean"])
        return int(means.to_numpy().argmax())
