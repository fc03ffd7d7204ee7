"""Ordinary situations in which advice can go badly wrong, beside Optuna's TPE and random search."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import optuna

import almab
from almab._optimiser.study.findings import Recommendation
from almab.paper.figures.style import AUTO

TPE, RANDOM = "Optuna (TPE)", "Random"
BATCH = 4
PENALTY_EDGE = 0.15  # how far beyond the best setting the penalties begin, in ranges

Params = dict[str, Any]


@dataclass(frozen=True)
class Situation:
    """A loss over the unit cube, and the way in which a run reports it.

    Each seed has its own `centre`. `loss(x, centre)` is 0 at best, and `breaks(x, centre)` says where runs break.
    `report(loss, noise)` is what a sound run returns, and `broken(x, centre)` what a broken one does. With
    `must_pass`, a broken run still gives its result, but fails a check. A share `flaky` of runs fail by chance.
    """

    factors: int
    budget: int
    loss: Callable[[np.ndarray, np.ndarray], float]
    report: Callable[[float, float], float]
    goal: str = "minimize"
    low: float | None = None
    breaks: Callable[[np.ndarray, np.ndarray], bool] = lambda x, centre: False
    broken: Callable[[np.ndarray, np.ndarray], float] = lambda x, centre: math.nan
    must_pass: bool = False
    flaky: float = 0.0
    options: int = 0  # if not 0, the last factor is a Choice among so many


def bowl(x: np.ndarray, centre: np.ndarray) -> float:
    """The first factor matters four times as much as the last."""
    return float(np.linspace(2, 0.5, len(x)) @ (x - centre) ** 2)


def slope_to_edge(x: np.ndarray, centre: np.ndarray) -> float:
    """It falls with the first factor, and is 0 on the edge of `too_large`."""
    along_edge = x[0] - x[1] - (centre[0] - centre[1])
    return float(0.4 * (centre[0] + centre[1] - x[0] - x[1]) + along_edge**2 + bowl(x[2:], centre[2:]))


def slope_to_threshold(x: np.ndarray, centre: np.ndarray) -> float:
    return float(0.6 * (centre[0] - x[0]) + bowl(x[1:], centre[1:]))


def fit_error(x: np.ndarray, centre: np.ndarray) -> float:
    """The mean squared error of a growth and a decay curve, whose four constants range over three decades."""
    times = np.linspace(0.25, 2.5, 8)

    def curves(unit: np.ndarray) -> np.ndarray:
        growth, start, decay, stock = 10 ** (3 * unit - 2)
        return np.append(start * np.exp(growth * times), stock * np.exp(-decay * times) + start)

    return float(np.mean((curves(x) - curves(0.45 + 0.3 * centre)) ** 2))


def outside_ball(x: np.ndarray, centre: np.ndarray) -> float:
    """In four factors it is 1 everywhere but in a ball with 5% of the volume."""
    radius = (0.05 * 2 / np.pi**2) ** 0.25
    return float(min(((x - centre.clip(radius, 1 - radius)) ** 2).sum() / radius**2, 1))


def too_large(x: np.ndarray, centre: np.ndarray) -> bool:
    return bool(x[0] + x[1] > centre[0] + centre[1])


def past_threshold(x: np.ndarray, centre: np.ndarray) -> bool:
    return bool(x[0] > centre[0])


def unstable(x: np.ndarray, centre: np.ndarray) -> bool:
    return bool(x[0] > centre[0] + PENALTY_EDGE)


def _situations() -> dict[str, Situation]:
    training = Situation(5, 40, bowl, lambda loss, noise: 0.3 + loss + 0.005 * noise)
    penalty = replace(training, breaks=unstable, broken=lambda x, centre: 1e9)
    accuracy = replace(penalty, goal="maximize", report=lambda loss, noise: 0.95 - 0.3 * loss + 0.002 * noise)
    logged = Situation(4, 24, bowl, lambda loss, noise: 5 * loss + 0.04 * noise)
    decades = replace(logged, report=lambda loss, noise: 10 ** (5 * loss + 0.04 * noise))
    edge = replace(training, factors=6, budget=48, loss=slope_to_edge, breaks=too_large)
    threshold = replace(training, factors=4, loss=slope_to_threshold, breaks=past_threshold, options=3)
    zeros = Situation(4, 40, outside_ball, lambda loss, noise: 1 - loss + 0.01 * noise, "maximize")
    return {
        "A crash returns 1e9": penalty,
        "A crash returns the largest float": replace(penalty, broken=lambda x, centre: sys.float_info.max),
        "A crash scores -999, with a choice": replace(accuracy, broken=lambda x, centre: -999.0, options=3),
        "A diverged run scores 0.1": replace(accuracy, broken=lambda x, centre: 0.1),
        "1e9 just beyond the best": replace(threshold, broken=lambda x, centre: 1e9),
        "The loss blows up": replace(penalty, broken=lambda x, centre: math.exp(60 * (x[0] - centre[0] - 0.13))),
        "An exact error over many decades": Situation(4, 60, fit_error, lambda loss, noise: loss),
        "Decades, logarithms by hand": logged,
        "Decades": decades,
        "Decades, low=0": replace(decades, low=0.0),
        "Decades, maximised": replace(
            logged, goal="maximize", report=lambda loss, noise: 10 ** (-5 * loss - 0.04 * noise)
        ),
        "Runs fail beyond a slanted edge": edge,
        "Runs fail beyond a threshold, with a choice": threshold,
        "A fifth of runs fail by chance": replace(training, flaky=0.2),
        "A check fails beyond a slanted edge": replace(edge, factors=3, budget=32, must_pass=True),
        "Noisy zeros": zeros,
        "A noisy plateau, minimised": replace(
            zeros, goal="minimize", report=lambda loss, noise: 50 * loss + noise
        ),
    }


SITUATIONS = _situations()


class Episode:
    """One seed of a situation: its factors, and the runs made so far."""

    def __init__(self, situation: Situation, seed: int) -> None:
        self.situation = situation
        self._rng = np.random.default_rng([seed, 22])
        self._centre = self._rng.uniform(0.3, 0.75, situation.factors)
        self.names = [f"x{index}" for index in range(situation.factors)]
        self.space: dict[str, Any] = dict.fromkeys(self.names, almab.Real(0, 1))
        if situation.options:
            self.space[self.names[-1]] = almab.Choice(np.linspace(0, 1, situation.options).tolist())
            self._centre[-1] = self._rng.integers(situation.options) / (situation.options - 1)
        self.runs: list[tuple[Params, float]] = []

    def _point(self, params: Params) -> np.ndarray:
        return np.array([params[name] for name in self.names])

    def breaks(self, params: Params) -> bool:
        return self.situation.breaks(self._point(params), self._centre)

    def regret(self, params: Params) -> float:
        return 1.0 if self.breaks(params) else min(self.situation.loss(self._point(params), self._centre), 1.0)

    def run(self, params: Params) -> float:
        situation, x = self.situation, self._point(params)
        value = situation.report(situation.loss(x, self._centre), self._rng.normal())
        if self.breaks(params) and not situation.must_pass:
            value = situation.broken(x, self._centre)
        if self._rng.random() < situation.flaky:
            value = math.nan
        self.runs.append((params, value))
        return value

    def best_reading(self) -> Params:
        sign = 1 if self.situation.goal == "minimize" else -1
        sound = [run for run in self.runs if not math.isnan(run[1]) and not self.breaks(run[0])]
        return min(sound or self.runs, key=lambda run: sign * run[1])[0]


def by_almab(episode: Episode, seed: int) -> Recommendation:
    situation = episode.situation
    goal = {"result": almab.Response(situation.goal, low=situation.low)}
    if situation.must_pass:
        goal["check"] = almab.Response(must_pass=True)
    study = almab.Study(episode.space, goal, seed=seed)
    for _ in range(situation.budget // BATCH):
        for trial in study.ask_batch(BATCH):
            results = {"result": episode.run(trial.params)}
            if situation.must_pass:
                results["check"] = not episode.breaks(trial.params)
            study.tell(trial.id, results)
    return study.recommend()


def by_optuna(episode: Episode, method: str, seed: int) -> None:
    """Optuna is told of a failed check as of a failed run."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    if method == TPE:
        sampler: Any = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
    else:
        sampler = optuna.samplers.RandomSampler(seed=seed)
    study = optuna.create_study(sampler=sampler, direction=episode.situation.goal)
    ranges: dict[str, Any] = dict.fromkeys(episode.names, optuna.distributions.FloatDistribution(0, 1))
    if episode.situation.options:
        last = episode.names[-1]
        ranges[last] = optuna.distributions.CategoricalDistribution(episode.space[last].options)
    for _ in range(episode.situation.budget // BATCH):
        for trial in [study.ask(ranges) for _ in range(BATCH)]:
            value = episode.run(trial.params)
            if math.isnan(value) or (episode.situation.must_pass and episode.breaks(trial.params)):
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
            else:
                study.tell(trial, value)


def scores(situation: Situation, method: str, seed: int) -> dict[str, float]:
    """The peers recommend their best reading. A recommendation that breaks has the regret of a poor setting."""
    episode, stated = Episode(situation, seed), {}
    if method == AUTO:
        advice = by_almab(episode, seed)
        recommended = advice.params
        predicted = advice.mean["result"] if situation.must_pass else advice.mean
        stated = {"predicted above 0": float(predicted > 0)}
        if advice.probability is not None:
            stated["stated chance"] = advice.probability
    else:
        by_optuna(episode, method, seed)
        recommended = episode.best_reading()
    regret, best_reading = episode.regret(recommended), episode.regret(episode.best_reading())
    found = {
        "regret": regret,
        "best reading": best_reading,
        "worse than it": float(regret > best_reading),
        "advice breaks": float(episode.breaks(recommended)),
        "runs broken": np.mean([episode.breaks(params) for params, _ in episode.runs]).item(),
    }
    if situation.loss is outside_ball:
        found["never found"] = float(all(episode.regret(params) == 1 for params, _ in episode.runs))
    return found | stated
