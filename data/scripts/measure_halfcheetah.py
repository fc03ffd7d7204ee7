"""Measure case C3: policy search on MuJoCo HalfCheetah at space-filling settings.

The learner is augmented random search (Mania, Guy and Recht, 2018) on a small tanh network.
It has no entropy bonus and no replay buffer. Their nearest counterparts are `exploration`, the
size of its parameter perturbations, and `directions`, the rollout pairs behind one update.

The ranges stop short of steps so large that a search ends wherever chance leaves it.

Needs the `measure` extra. Rows are appended as they finish, so a stopped run resumes.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium
import mujoco
import numpy as np
import pandas as pd
from scipy.stats import qmc

CHECKPOINTS = (18_000, 54_000, 162_000)  # environment steps; thirds, as successive halving wants
TRAINING_HORIZON = 150  # short rollouts buy more updates from the same steps
TEST_HORIZON, TEST_EPISODES = 1000, 3
OBSERVATIONS, ACTIONS = 17, 6


def settings(count: int) -> list[dict[str, Any]]:
    """The first `count` points of one scrambled Sobol sequence."""
    return [
        {
            "setting": index,
            "learning_rate": float(f"{10 ** (-3.3 + 1.9 * u[0]):.4g}"),
            "depth": 1 + int(3 * u[1]),
            "width": round(4 * 16 ** u[2]),
            "discount": round(0.9 + 0.099 * u[3], 4),
            "exploration": float(f"{10 ** (-2 + 1.6 * u[4]):.4g}"),
            "directions": round(4 * 8 ** u[5]),
        }
        for index, u in enumerate(qmc.Sobol(6, seed=0).random(count))
    ]


class Learner:
    """A policy with `depth` hidden layers, and running statistics that whiten what it sees."""

    def __init__(self, setting: dict[str, Any]) -> None:
        self.setting = setting
        self.rng = np.random.default_rng([setting["setting"], setting["seed"]])
        self.env = gymnasium.make("HalfCheetah-v5").unwrapped
        self.env.reset(seed=int(self.rng.integers(2**31)))
        sizes = [OBSERVATIONS, *[setting["width"]] * setting["depth"], ACTIONS]
        self.layers = [self.rng.normal(0, n**-0.5, (m, n)) for n, m in zip(sizes, sizes[1:], strict=False)]
        self.layers[-1][:] = 0  # start by standing still
        self.centre, self.spread = np.zeros(OBSERVATIONS), np.ones(OBSERVATIONS)
        self.sums, self.steps = np.zeros((2, OBSERVATIONS)), 0

    def rollout(self, layers: list[np.ndarray], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The environment's own observation and reward, without its bookkeeping, which adds half to a step."""
        self.env.reset()
        model, data = self.env.model, self.env.data
        states, actions = np.empty((horizon + 1, OBSERVATIONS + 1)), np.empty((horizon, ACTIONS))
        position, velocity, control = data.qpos, data.qvel, data.ctrl
        first, rest = layers[0] / self.spread, layers[1:]
        states[0] = *position, *velocity
        for step in range(horizon):
            signal = np.tanh(first @ (states[step, 1:] - self.centre))
            for layer in rest:
                signal = np.tanh(layer @ signal)
            control[:] = actions[step] = signal
            mujoco.mj_step(model, data, self.env.frame_skip)
            states[step + 1, :9], states[step + 1, 9:] = position, velocity
        return states[:-1, 1:], np.diff(states[:, 0]) / self.env.dt - 0.1 * (actions**2).sum(1)

    def training_return(self, direction: list[np.ndarray], step: float) -> float:
        moved = [layer + step * change for layer, change in zip(self.layers, direction, strict=True)]
        seen, rewards = self.rollout(moved, TRAINING_HORIZON)
        self.sums += [seen.sum(0), (seen**2).sum(0)]
        self.steps += TRAINING_HORIZON
        return float(rewards @ self.setting["discount"] ** np.arange(TRAINING_HORIZON))

    def update(self) -> None:
        size, count = self.setting["exploration"], self.setting["directions"]
        directions = [[self.rng.normal(size=layer.shape) for layer in self.layers] for _ in range(count)]
        returns = np.array([[self.training_return(d, sign * size) for sign in (1, -1)] for d in directions])
        elite = np.argsort(-returns.max(1))[: max(1, count // 2)]
        rate = self.setting["learning_rate"] / (len(elite) * (returns[elite].std() + 1e-8))
        for index in elite:
            for layer, change in zip(self.layers, directions[index], strict=True):
                layer += rate * (returns[index, 0] - returns[index, 1]) * change
        self.centre = self.sums[0] / self.steps
        self.spread = np.sqrt(np.maximum(self.sums[1] / self.steps - self.centre**2, 1e-6))

    def test_return(self) -> float:
        return float(np.mean([self.rollout(self.layers, TEST_HORIZON)[1].sum() for _ in range(TEST_EPISODES)]))


def measure(setting: dict[str, Any]) -> dict[str, Any]:
    """Undiscounted test return at each checkpoint, and the CPU seconds of the whole trial."""
    started = time.process_time()
    learner, row = Learner(setting), dict(setting)
    for steps, column in zip(CHECKPOINTS, ("value@1/9", "value@1/3", "value"), strict=True):
        while learner.steps < steps:
            learner.update()
        row[column] = round(learner.test_return(), 1)
    return row | {"duration": round(time.process_time() - started, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--settings", type=int, default=128, help="a power of two")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    done = pd.read_csv(options.output, index_col=["setting", "seed"]).index if options.output.exists() else []
    runs = [setting | {"seed": seed} for setting in settings(options.settings) for seed in range(options.seeds)]
    waiting = [run for run in runs if (run["setting"], run["seed"]) not in done]
    with ProcessPoolExecutor(options.processes) as pool:
        for row in pool.map(measure, waiting):
            pd.DataFrame([row]).to_csv(options.output, mode="a", header=not options.output.exists(), index=False)


if __name__ == "__main__":
    main()
