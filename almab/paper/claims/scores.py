"""Score finished runs against the truth, and summarise the table that `Notebook.replicate` makes of them.

R is the number of replicates, n that of evaluations, and A that of candidates.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from almab.core.acquisition import first_best
from almab.core.posterior import Belief, Posterior
from almab.paper.methods import batched_fit
from almab.paper.methods.engine import Runs, blocks
from almab.paper.problems.definitions import Case, Setup, rows_for

Scores = dict[str, np.ndarray]  # Each column has the shape (R, n).

_REPLICATES_PER_POSTERIOR = 100  # A posterior holds an array of shape (R, n, A), so this bounds its memory.
_IPV_DECIMALS = 10  # Rounding lets designs that are mirror images of each other tie exactly.


def scored(case: Case, runs: Runs, cost: np.ndarray | None = None, favourite: np.ndarray | None = None) -> Scores:
    """Compute the columns of `Notebook.replicate`, with the evaluations in the order in which they ended.

    `cost` (R, n) is each evaluation's share of a full one. A reading that cost more outranks any that cost less.
    `favourite` (R,) is the candidate that each run recommends. By default it is the best under the case's GP.
    """
    order = np.argsort(runs.finished, axis=1, kind="stable")
    chosen = np.take_along_axis(runs.chosen, order, axis=1)
    values = np.take_along_axis(runs.values, order, axis=1)
    time = np.take_along_axis(runs.finished, order, axis=1)
    truth = case.true_values(chosen)
    scores = {
        "sent": order + 1,
        "time": time,
        "candidate": chosen,
        "reading": case.sign * values,
        "value": case.sign * truth,
    }
    if case.goal == "map":
        return scores | _map_scores(case, chosen, values)

    if cost is None:
        cost = np.ones(truth.shape)
        merit = values
    else:
        cost = np.take_along_axis(cost, order, axis=1)
        # Rank by cost, then by reading. Of two that are equal in both, the earlier ranks higher.
        merit = np.lexsort((-time, values, cost)).argsort()
    truth_at_best_reading = np.take_along_axis(truth, _running_argmax(merit), axis=1)
    optimum = _optimum(case, len(chosen))
    scores["best"] = case.sign * truth_at_best_reading
    scores["observed"] = optimum - truth_at_best_reading
    scores["cost"] = cost.cumsum(axis=1)
    scores["visited"] = optimum - np.maximum.accumulate(truth, axis=1)
    scores["cumulative"] = np.cumsum(cost * (optimum - truth), axis=1)

    if favourite is None and case.setup.prior is not None:
        beliefs = _final_beliefs(case.setup, chosen, values)
        favourite = np.concatenate([first_best(belief.mean) for belief in beliefs])
    if favourite is not None:
        regret = optimum - case.true_values(favourite[:, None])
        scores["recommended"] = _in_last_column(regret, chosen.shape)
    return scores


def _optimum(case: Case, replicates: int) -> float | np.ndarray:
    """Return the value from which regret is measured: one number, or one for each replicate (R, 1)."""
    if case.optimum is not None:
        return case.optimum
    return rows_for(case.truth.max(axis=1, keepdims=True), range(replicates))


def _in_last_column(finals: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Make a score (R, n) that is known only at the end of each run, and is NaN before."""
    score = np.full(shape, np.nan)
    score[:, -1] = finals.ravel()
    return score


def _running_argmax(merit: np.ndarray) -> np.ndarray:
    """Return, for each step of `merit` (R, n), the first step at which the highest value so far occurred."""
    highest_so_far = np.maximum.accumulate(merit, axis=1)
    is_record = np.diff(highest_so_far, axis=1, prepend=-np.inf) > 0
    record_steps = np.where(is_record, np.arange(merit.shape[1]), 0)
    return np.maximum.accumulate(record_steps, axis=1)


def _final_beliefs(setup: Setup, chosen: np.ndarray, values: np.ndarray) -> Iterator[Belief]:
    """Yield the posterior at every candidate after all readings, for one block of replicates at a time."""
    assert setup.prior is not None
    for block in blocks(len(chosen), _REPLICATES_PER_POSTERIOR):
        posterior = Posterior(setup.prior, setup.features[chosen[block]])
        posterior.observe(values[block], setup.mean)
        yield posterior.at(setup.features[None])


def _map_scores(case: Case, chosen: np.ndarray, values: np.ndarray) -> Scores:
    """Score a map by its integrated posterior variance, and by its error and variance at the unread sites."""
    assert case.setup.prior is not None
    means, variances, reductions = [], [], []
    for belief in _final_beliefs(case.setup, chosen, values):
        means.append(belief.mean)
        variances.append(belief.variance)
        # The square of row i of `whitened` is the variance that reading i removed at each site.
        reductions.append(np.einsum("rns,rns->rn", belief.whitened, belief.whitened))
    replicates = len(chosen)
    sites = len(case.setup.features)
    ipv = case.setup.prior.variance - np.cumsum(np.vstack(reductions), axis=1) / sites

    unread = np.ones((replicates, sites), bool)
    np.put_along_axis(unread, chosen, False, axis=1)
    unread_count = np.maximum(unread.sum(axis=1), 1)
    squared_errors = (np.vstack(means) - rows_for(case.truth, range(replicates))) ** 2
    rmse = np.sqrt(squared_errors.sum(axis=1, where=unread) / unread_count)
    average_variance = np.vstack(variances).sum(axis=1, where=unread) / unread_count
    return {
        "ipv": ipv.round(_IPV_DECIMALS),
        "rmse": _in_last_column(rmse, chosen.shape),
        "apv": _in_last_column(average_variance, chosen.shape),
    }


def final(runs: pd.DataFrame, column: str, by: str | Sequence[str] = "method") -> pd.DataFrame:
    """Take each run's last value of a column, and set the methods side by side.

    Parameters
    ----------
    runs : DataFrame
        Rows from `Notebook.replicate`.
    column : str
        The column to read, such as "observed".
    by : str or list of str
        The columns that, with the replicate, tell the runs apart.

    Returns
    -------
    DataFrame
        A row for each replicate, and a column for each value of `by`.

    Examples
    --------
    >>> from almab.paper import Notebook, baselines, final, problem
    >>> slope = problem([0, 0.5, 1], truth=[1, 2, 3])
    >>> methods = {"Scan": baselines.raster_scan, "Even": baselines.equal_spacing}
    >>> runs = Notebook("mine", output="results").replicate(slope, methods, budget=2)
    >>> final(runs, "best").to_dict("list")
    {'Scan': [2.0, 2.0], 'Even': [3.0, 3.0]}
    """
    return _side_by_side(runs[runs["last"]], column, by)


def time_to(runs: pd.DataFrame, column: str, target: float, by: str | Sequence[str] = "method") -> pd.DataFrame:
    """Find the time at which each run first brings a column down to a target.

    Parameters
    ----------
    runs : DataFrame
        Whole runs from `Notebook.replicate`, in their original order.
    column : str
        The column to watch, such as "visited".
    target : float
        The target is met when the column is at most this.
    by : str or list of str
        The columns that, with the replicate, tell the runs apart.

    Returns
    -------
    DataFrame
        The times, laid out like `final`. A time is infinite if the run never meets the target.

    Examples
    --------
    >>> from almab.paper import Notebook, baselines, problem, time_to
    >>> lab = Notebook("mine", output="results", spread=0)
    >>> slope = problem([0, 0.5, 1], truth=[1, 2, 3])
    >>> runs = lab.replicate(slope, {"Scan": baselines.raster_scan}, budget=3, workers=[1, 3])
    >>> time_to(runs, "visited", 0, by="workers").to_dict("list")
    {1: [3.0, 3.0], 3: [1.0, 1.0]}
    """
    time_if_met = runs["time"].where(runs[column] <= target, np.inf).to_numpy()
    earliest = np.minimum.reduceat(time_if_met, np.flatnonzero(_starts_a_run(runs)))
    return _side_by_side(runs[runs["last"]].assign(time=earliest), "time", by)


def in_rounds(runs: pd.DataFrame) -> pd.DataFrame:
    """Count time in rounds, as the paper does. With K workers a round is K results.

    Parameters
    ----------
    runs : DataFrame
        Whole runs from `Notebook.replicate`, in their original order.

    Returns
    -------
    DataFrame
        The same rows, with the round in the column "time". Points given at the start are in round 0.

    Examples
    --------
    >>> from almab.paper import Notebook, baselines, in_rounds, problem
    >>> slope = problem([0, 0.25, 0.5, 0.75, 1], truth=[1, 2, 3, 4, 5], given=[0])
    >>> lab = Notebook("mine", output="results")
    >>> runs = lab.replicate(slope, {"Random": baselines.random_choice}, budget=5, workers=2)
    >>> in_rounds(runs).query("replicate == 0")["time"].tolist()
    [0.0, 1.0, 1.0, 2.0, 2.0]
    """
    run_number = _starts_a_run(runs).cumsum().to_numpy()
    was_chosen = runs["time"] > 0
    chosen_so_far = was_chosen.groupby(run_number).cumsum().to_numpy()
    return runs.assign(time=np.ceil(chosen_so_far / runs["workers"].to_numpy()))


def _starts_a_run(runs: pd.DataFrame) -> pd.Series:
    return runs["last"].shift(fill_value=True)


def _side_by_side(last_rows: pd.DataFrame, column: str, by: str | Sequence[str]) -> pd.DataFrame:
    keys = [by] if isinstance(by, str) else list(by)
    if last_rows.duplicated([*keys, "replicate"]).any():
        raise ValueError(f"Several runs share a replicate and {', '.join(keys)}. Select some, or add to `by`.")
    # Grouping by a name gives plain labels, whereas grouping by a list gives tuples.
    grouper = by if isinstance(by, str) else keys
    groups = last_rows.set_index("replicate").groupby(grouper, sort=False, observed=True)
    return pd.DataFrame({key: group[column] for key, group in groups}).rename_axis(columns=by)


def regret_by_model(case: Case, runs: pd.DataFrame) -> np.ndarray:
    """Fit a GP to each of one method's runs, and return the regret (R,) of the tried point that it rates best."""
    replicates = runs["last"].sum()
    chosen = runs["candidate"].to_numpy().reshape(replicates, -1)
    values = case.sign * runs["reading"].to_numpy().reshape(replicates, -1)
    points = case.setup.features[chosen]
    prior, _ = batched_fit.fit(points, values, start=None)
    posterior = Posterior(prior, points)
    posterior.observe(values, None)
    best_step = first_best(posterior.mean_at(points))
    favourite = np.take_along_axis(chosen, best_step[:, None], axis=1)
    return case.truth.max() - case.true_values(favourite)[:, 0]
