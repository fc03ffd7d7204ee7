"""The appendix's bandit: UCB over 15 arms, where K workers average readings of one arm."""

import numpy as np

from almab._policy.acquisition import first_best
from almab.paper.claims import statistics
from almab.paper.claims.verdicts import paper_value
from almab.paper.figures.tables import Table
from almab.paper.notebook import Notebook
from almab.paper.problems.streams import NOISE


def arm_means(arms: int) -> np.ndarray:
    """Three bumps. The paper gives no surface, so this one is ours."""
    x = np.linspace(0, 1, arms)[:, None]
    return np.exp(-((x - [0.15, 0.5, 0.85]) ** 2) / (2 * 0.08**2)) @ [0.35, 0.55, 0.45]


def play(means: np.ndarray, noise: np.ndarray, bonus_sd: float) -> np.ndarray:
    """The true reward of each pull, (R, T), given each pull's `noise` (R, T)."""
    pulls, sums = np.zeros((2, len(noise), len(means)))
    rewards, rows = np.empty_like(noise), np.arange(len(noise))
    for step in range(noise.shape[1]):
        seen = np.maximum(pulls, 1)
        arm = first_best(
            np.where(pulls > 0, sums / seen + bonus_sd * np.sqrt(2 * np.log(step + 1) / seen), np.inf)
        )
        rewards[:, step] = means[arm]
        pulls[rows, arm] += 1
        sums[rows, arm] += means[arm] + noise[:, step]
    return rewards


def comparison(notebook: Notebook, workers: int, arms: int, iterations: int, noise_sd: float) -> Table:
    means, everyone, shape = arm_means(arms), range(notebook.replicates), (-1, iterations, workers)
    noise = noise_sd * notebook.streams.normal(NOISE, everyone, iterations * workers).reshape(shape)
    durations = notebook.streams.durations(everyone, iterations * workers).reshape(shape)
    batches = durations.max(2).sum(1)  # an average waits for its slowest reading
    runs = {
        "K = 1": (play(means, noise[..., 0], noise_sd), durations[..., 0].sum(1)),
        f"K = {workers}, bonus narrowed by √K": (play(means, noise.mean(2), noise_sd / workers**0.5), batches),
        f"K = {workers}, bonus unchanged": (play(means, noise.mean(2), noise_sd), batches),
        f"K = 1, the same {iterations * workers} readings": (
            play(means, noise.mean(2), noise_sd / workers**0.5),
            durations.sum((1, 2)),
        ),
    }
    regrets = [(means.max() - rewards).sum(1) for rewards, _ in runs.values()]
    rewards = [each.mean(1) for each, _ in runs.values()]
    for index, reading in ((1, "bonus narrowed"), (2, "bonus unchanged")):
        notebook.record("mixture.lower", statistics.advantage(regrets[index], regrets[0]), reading)
        notebook.record(
            "mixture.regret",
            statistics.bootstrap(lambda a, b: 1 - a.mean() / b.mean(), regrets[index], regrets[0]),
            reading,
        )
    most = paper_value("mixture.regret.K1") / iterations / paper_value("mixture.reward.K1")
    note = f"Removing all of the paper's own regret would raise its mean reward by {most:.1%}."
    notebook.record(
        "mixture.reward",
        statistics.bootstrap(lambda a, b: a.mean() / b.mean() - 1, rewards[1], rewards[0]),
        ceiling=most,
        note=note,
    )
    notebook.record("mixture.regret.K1", statistics.mean(regrets[0]))
    notebook.record("mixture.reward.K1", statistics.mean(rewards[0]))
    for reading, alone in (
        ("equal readings", durations.sum((1, 2))),
        ("equal iterations", durations[..., 0].sum(1)),
    ):
        notebook.record("mixture.speedup", statistics.ratio(alone, batches), reading)
        notebook.record("mixture.faster", statistics.ratio(alone, batches), reading)
    rows = [
        {
            "Run": name,
            "Time (mean durations)": statistics.mean(time),
            "Cumulative regret": statistics.mean(regret),
            "Mean reward": statistics.mean(reward),
        }
        for (name, (_, time)), regret, reward in zip(runs.items(), regrets, rewards, strict=True)
    ]
    return notebook.table("almab_comparison", rows)
