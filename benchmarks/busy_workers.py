"""How busy real Ray workers are kept, by the objective's own clock, beside Ray Tune with Optuna's sampler.

The objective is Hartmann's function of six factors, and sleeps for a log-normal time. Studies are stored on disk.
Tune needs `pip install "ray[tune]"`, and is left out without it.
"""

import argparse
import importlib.util
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import almab
from almab.core.ray.cluster import ray_session
from almab.paper.scoreboard import synthetic_problems as synthetic

# Each case is (workers, mean seconds of an evaluation, trials).
CASES = {"short": (4, 0.5, 200), "eight": (8, 1.0, 400), "long": (4, 5.0, 100), "wide": (32, 5.0, 600)}
METHODS = ("auto", "paper", "tune")
FACTORS = [f"x{index}" for index in range(6)]
SPREAD = 0.5  # of a duration's logarithm
Objective = Callable[[dict], float]


def sleeper(seconds: float, diary: Path) -> Objective:
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(synthetic)  # so that workers need not import almab
    hartmann = synthetic.problems()["Hartmann-6"].truth

    def objective(params: dict) -> float:
        started = time.time()
        time.sleep(seconds * np.random.default_rng().lognormal(-(SPREAD**2) / 2, SPREAD))
        value = float(hartmann(*(params[name] for name in FACTORS)))
        with diary.open("a") as file:
            file.write(f"{os.getpid()} {started} {time.time()} {value}\n")
        return value

    return objective


def by_almab(method: str, objective: Objective, workers: int, trials: int, folder: Path) -> None:
    space = dict.fromkeys(FACTORS, almab.Real(0, 1))
    almab.Study(space, method=method, workers=workers, path=folder / "study").run(
        objective, trials, progress=False
    )


def by_tune(objective: Objective, workers: int, trials: int, folder: Path) -> None:
    """Set up for speed: actors are reused, every free worker may have a trial waiting, and nothing is logged."""
    os.environ.update(TUNE_MAX_PENDING_TRIALS_PG=str(workers), TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1")
    os.environ.update(RAY_AIR_NEW_OUTPUT="0")
    import optuna
    import ray
    from ray import tune
    from ray.tune.search.optuna import OptunaSearch

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    (present := folder / "present").mkdir()

    class Trial(tune.Trainable):  # quicker than a function, which gets a thread and a second round trip
        def step(self) -> dict:
            # Tune gives up starting an actor when another comes free, so short trials would never get them all.
            (present / str(os.getpid())).touch()
            deadline = time.monotonic() + 180
            while len(os.listdir(present)) < workers and time.monotonic() < deadline:
                time.sleep(0.2)
            return {"value": objective(self.config), "done": True}

        def reset_config(self, config: dict) -> bool:
            return True

    # Cores set the number of workers. With `max_concurrent_trials` instead, no trial could wait for one.
    share = np.floor(1000 * ray.cluster_resources()["CPU"] / workers) / 1000
    tune.Tuner(
        tune.with_resources(Trial, {"cpu": float(share)}),
        param_space={name: tune.uniform(0, 1) for name in FACTORS},
        tune_config=tune.TuneConfig(
            metric="value",
            mode="max",
            search_alg=OptunaSearch(seed=0),
            num_samples=trials,
            reuse_actors=True,
        ),
        run_config=tune.RunConfig(
            storage_path=str(folder), verbose=0, checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False)
        ),
    ).fit()


def busy_share(diary: np.ndarray, workers: int) -> float:
    """From when the last worker took its first trial until the last trial began."""
    process, started, finished = diary[np.argsort(diary[:, 1]), :3].T
    begin, end = np.sort(started[np.unique(process, return_index=True)[1]])[:workers][-1], started[-1]
    return float((finished.clip(begin, end) - started.clip(begin, end)).sum() / (workers * (end - begin)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    print("workers  seconds  method  trials  processes   busy    best  driver's CPU per trial  load")
    for case in options.cases:
        workers, seconds, trials = CASES[case]
        for method in options.methods:
            if method == "tune" and not all(map(importlib.util.find_spec, ("pyarrow", "fsspec", "pydantic"))):
                print(f"{workers:7}  {seconds:7}  tune    left out: pip install 'ray[tune]'")
                continue
            with tempfile.TemporaryDirectory() as name, ray_session("local"):
                folder, cpu = Path(name), time.process_time()
                task = sleeper(seconds, folder / "diary"), workers, trials, folder
                by_tune(*task) if method == "tune" else by_almab(method, *task)
                diary, cpu = np.loadtxt(folder / "diary"), time.process_time() - cpu
            print(
                f"{workers:7}  {seconds:7}  {method:6}  {len(diary):6}  {len(set(diary[:, 0])):9}  "
                f"{busy_share(diary, workers):5.1%}  "
                f"{diary[:, 3].max():6.3f}  {1000 * cpu / trials:19.0f} ms  {os.getloadavg()[0]:4.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
