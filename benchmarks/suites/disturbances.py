"""Disturbed readings: one that has a slipped decimal point, and a shift from day to day."""

import numpy as np

import almab
from almab.paper.scoreboard.development_problems import development_problems
from almab.paper.scoreboard.synthetic_problems import Problem, problems

DAYS = 10
BATCH = 4
NOISE = 0.1  # of the signal's standard deviation


def slip_problems() -> dict[str, Problem]:
    every = problems() | development_problems()
    return {name: every[name] for name in ("Noisy Hartmann-3", "Mixed reactor", "Branin", "Suppliers")}


def daily_problems() -> dict[str, tuple[Problem, bool]]:
    """Each problem with shifts and a `Block` for the day, and with neither."""
    return {
        f"{label}: {name}": (problems()[name], is_shifted)
        for label, is_shifted in (("no shift", False), ("Block", True))
        for name in ("Branin", "Noisy Hartmann-3", "Hartmann-6")
    }


def one_wild(problem: Problem, method: str, seed: int) -> dict[str, float]:
    """The response runs from 20 to 80 with noise of sd 1; then one reading loses or gains a decimal point."""
    rng, study = np.random.default_rng(seed), almab.Study(problem.space, seed=seed)
    lowest = np.quantile([problem.value(row) for row in study.sample()[:256].to_dict("records")], 0.05)

    def truth(params: dict[str, object]) -> float:
        return 20 + 60 * max(problem.value(params) - lowest, 0) / (problem.optimum - lowest)

    for count in (6, *[4] * 6):
        for trial in study.ask_batch(count):
            study.tell(trial.id, truth(trial.params) + rng.normal())
    found = {"clean regret": 80 - truth(study.recommend().params), "false alarm": not study.suspects().empty}
    values = study.to_frame()["value"]
    for label, id, factor in (("high", int(rng.integers(30)), 10), ("low", values.idxmax(), 0.1)):
        study.correct(id, factor * values[id])
        found[f"{label} regret"] = 80 - truth(study.recommend().params)
        found[f"{label} named"] = id in study.suspects()["id"].tolist()
        study.correct(id, values[id])
    return found


def with_daily_shifts(setting: tuple[Problem, bool], method: str, seed: int) -> dict[str, float]:
    """The recommendation's regret, in standard deviations of the signal. The shifts have one such."""
    problem, is_shifted = setting
    study = almab.Study(problem.space | {"day": almab.Block()} if is_shifted else problem.space, seed=seed)
    signal = float(np.std([problem.value(params) for params in study.sample().head(256).to_dict("records")]))
    rng = np.random.default_rng(seed)
    for day in range(DAYS):
        shift = rng.normal(0, signal if is_shifted else 0)
        for trial in study.ask_batch(BATCH):
            value = problem.value(trial.params) + shift + rng.normal(0, NOISE * signal)
            study.tell(trial.id, value, {"day": day} if is_shifted else None)
    return {"regret": problem.regret(study.recommend().params) / signal}
