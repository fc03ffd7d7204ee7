"""Judge finished runs against the truth, and read the tidy table that results."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from almab._policy.acquisition import first_best
from almab._surrogate.posterior import Belief, Posterior
from almab.paper.methods import batched_fit
from almab.paper.methods.engine import Runs, blocks
from almab.paper.problems.definitions import Case, Setup, rows_for

Scores = dict[str, np.ndarray]  # each (R, n)


def scored(case: Case, runs: Runs, cost: np.ndarray | None = None, favourite: np.ndarray | None = None) -> Scores:
    """The columns of `Notebook.replicate`.

    `cost` is each evaluation's share of a full one. A reading that cost more outranks any that cost less.
    `favourite` is the candidate that each run recommends; by default the best under the case's fixed GP.
    """
    order = np.argsort(runs.finished, axis=1, kind="stable")
    chosen, values, time = (np.take_along_axis(x, order, 1) for x in (runs.chosen, runs.values, runs.finished))
    truth, field = case.true_values(chosen), rows_for(case.truth, range(len(chosen)))
    scores = {
        "sent": order + 1,
        "time": time,
        "candidate": chosen,
        "reading": case.sign * values,
        "value": case.sign * truth,
    }
    if case.goal == "map":
        return scores | _mapped(case.setup, chosen, values, field)
    optimum = case.optimum
    if optimum is None:
        optimum = case.truth.max() if len(case.truth) == 1 else field.max(1, keepdims=True)
    spent = np.ones(truth.shape) if cost is None else np.take_along_axis(cost, order, 1)
    merit = values if cost is None else np.lexsort((-time, values, spent)).argsort()
    best = np.take_along_axis(truth, _leading(merit), 1)
    scores |= {"best": case.sign * best, "observed": optimum - best, "cost": spent.cumsum(1)}
    scores["visited"] = optimum - np.maximum.accumulate(truth, axis=1)
    scores["cumulative"] = np.cumsum(spent * (optimum - truth), axis=1)
    if favourite is None and case.setup.prior is not None:
        favourite = np.concatenate([first_best(belief.mean) for belief in _beliefs(case.setup, chosen, values)])
    if favourite is not None:
        scores["recommended"] = _at_the_end(optimum - case.true_values(favourite[:, None]), chosen)
    return scores


def _at_the_end(finals: np.ndarray, like: np.ndarray) -> np.ndarray:
    column = np.full(like.shape, np.nan)
    column[:, -1] = finals.ravel()
    return column


def _leading(merit: np.ndarray) -> np.ndarray:
    """Where the highest so far stands."""
    record = np.diff(np.maximum.accumulate(merit, axis=1), axis=1, prepend=-np.inf) > 0
    return np.maximum.accumulate(np.where(record, np.arange(merit.shape[1]), 0), axis=1)


def _beliefs(setup: Setup, chosen: np.ndarray, values: np.ndarray) -> Iterator[Belief]:
    assert setup.prior is not None
    for block in blocks(len(chosen), 100):
        posterior = Posterior(setup.prior, setup.features[chosen[block]])
        posterior.observe(values[block], setup.mean)
        yield posterior.at(setup.features[None])


def _mapped(setup: Setup, chosen: np.ndarray, values: np.ndarray, field: np.ndarray) -> Scores:
    assert setup.prior is not None
    parts = [
        (belief.mean, belief.variance, np.einsum("rns,rns->rn", belief.whitened, belief.whitened))
        for belief in _beliefs(setup, chosen, values)
    ]
    means, variances, removed = map(np.vstack, zip(*parts, strict=True))
    unseen = np.ones(means.shape, bool)
    np.put_along_axis(unseen, chosen, False, 1)
    left = np.maximum(unseen.sum(1), 1)
    return {  # rounded, so that mirror-image designs tie exactly
        "ipv": (setup.prior.variance - np.cumsum(removed, axis=1) / means.shape[1]).round(10),
        "rmse": _at_the_end(np.sqrt(((means - field) ** 2).sum(1, where=unseen) / left), chosen),
        "apv": _at_the_end(variances.sum(1, where=unseen) / left, chosen),
    }


def final(runs: pd.DataFrame, column: str, by: str | Sequence[str] = "method") -> pd.DataFrame:
    """Each run's last value of `column`: a row per replicate, and a column for each value of `by`."""
    return _side_by_side(runs[runs["last"]], column, by)


def time_to(runs: pd.DataFrame, column: str, target: float, by: str | Sequence[str] = "method") -> pd.DataFrame:
    """When `column` is first at most `target`, laid out like `final`. Infinite where that never happens."""
    met = runs["time"].where(runs[column] <= target, np.inf).to_numpy()
    earliest = np.minimum.reduceat(met, np.flatnonzero(runs["last"].shift(fill_value=True)))
    return _side_by_side(runs[runs["last"]].assign(time=earliest), "time", by)


def in_rounds(runs: pd.DataFrame) -> pd.DataFrame:
    """With `time` counted in rounds of K results each, after those given at the start."""
    made = runs["time"].gt(0).groupby(runs["last"].shift(fill_value=True).cumsum().to_numpy()).cumsum()
    return runs.assign(time=np.ceil(made.to_numpy() / runs["workers"].to_numpy()))


def _side_by_side(rows: pd.DataFrame, column: str, by: str | Sequence[str]) -> pd.DataFrame:
    keys = [by] if isinstance(by, str) else list(by)
    if rows.duplicated([*keys, "replicate"]).any():
        raise ValueError(f"Several runs share a replicate and {', '.join(keys)}. Select some, or add to `by`.")
    groups = rows.set_index("replicate").groupby(by if isinstance(by, str) else keys, sort=False, observed=True)
    return pd.DataFrame({key: group[column] for key, group in groups}).rename_axis(columns=by)


def regret_by_model(case: Case, runs: pd.DataFrame) -> np.ndarray:
    """Of the point tried with the best posterior mean, under a GP fitted to each of one method's `runs`."""
    chosen, values = (runs[key].to_numpy().reshape(runs["last"].sum(), -1) for key in ("candidate", "reading"))
    points, values = case.setup.features[chosen], case.sign * values
    posterior = Posterior(batched_fit.fit(points, values, None)[0], points)
    posterior.observe(values, None)
    favourite = np.take_along_axis(chosen, first_best(posterior.mean_at(points))[:, None], 1)
    return case.truth.max() - case.true_values(favourite)[:, 0]
