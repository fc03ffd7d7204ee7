"""The batched engine beside a GPy `set_XY` loop on P1, and its memory at 20,000 replicates."""

import resource
import sys
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from almab.core.acquisition import first_best
from almab.core.gpy import gpy_model
from almab.paper.claims import scores
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan, Runs, blocks, simulate
from almab.paper.problems import cases
from almab.paper.problems.streams import NOISE, Streams


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def batched(replicates: int) -> Runs:
    return Runs.joined(
        list(map(partial(simulate, cases.polymer(), almab_dc(), Plan(20), Streams()), blocks(replicates, 500)))
    )


def with_gpy(replicates: int) -> np.ndarray:
    truth, designs = cases.polymer().truth[0], []
    model = gpy_model("rbf", cases.GRID[:1], np.zeros(1), 0.3, 16.0, 3.2**2)
    for noise in 3.2 * Streams().normal(NOISE, range(replicates), 20):
        chosen = list(cases.CORNERS[0])
        while len(chosen) < 20:
            values = truth[chosen] + noise[: len(chosen)]
            model.set_XY(cases.GRID[chosen], (values - values.mean())[:, None])
            mean, variance = model.predict_noiseless(cases.GRID)
            chosen.append(first_best((mean + np.sqrt(2 * variance))[:, 0], 4.0))
        designs.append(chosen)
    return np.array(designs)


def main() -> None:
    for replicates in (2000, 20_000):
        scores.scored(cases.polymer(), batched(replicates))
        print(f"{replicates:,} replicates, scored: peak {peak_megabytes():.0f} MB")
    with_gpy(1)
    started = time.process_time()
    ours = batched(2000).chosen
    middle = time.process_time()
    theirs = with_gpy(2000)
    fast, slow = middle - started, time.process_time() - middle
    print(f"2,000 replicates: {fast:.3f} s against {slow:.1f} s, {slow / fast:.0f} times faster")
    print(f"Identical designs: {(ours == theirs).all(1).mean():.1%}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
