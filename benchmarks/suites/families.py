"""What earlier campaigns save on families of measured tasks, and what misleading ones cost.

A folder of families has an `index.json` as for tables.py, and each table has a column `task`. Each seed draws a
new task, four earlier ones, and 24 rows of each of those. Then come 16 runs on the new task, in batches of 4.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import almab
from almab.paper.scoreboard.table_contest import gaps

CAMPAIGNS = 4
EARLIER_ROWS = 24
BATCH = 4
BATCHES = 4
HISTORIES = ("cold", "true", "shuffled", "reversed", "fewer options")

Family = list[pd.DataFrame]  # a table for each task: its factors, and a "value" to maximise
Chooser = Callable[[pd.DataFrame], list[int]]  # from the last batch with its results, to the rows of the next


@dataclass(frozen=True)
class Draw:
    new: pd.DataFrame
    earlier: list[pd.DataFrame]
    seed: int

    @property
    def settings(self) -> pd.DataFrame:
        return self.new.drop(columns="value")


def families_in(folder: Path) -> dict[str, Family]:
    """Repeated rows are averaged, and a task whose best equals its median is dropped."""
    families = {}
    for entry in json.loads((folder / "index.json").read_text()):
        ((response, goal),) = entry["responses"].items()
        table = pd.read_csv(folder / f"{entry['name']}.csv")
        table["value"] = table[response] if goal == "maximize" else -table[response]
        factors = list(entry["factors"])
        tasks = [task.groupby(factors, as_index=False)["value"].mean() for _, task in table.groupby("task")]
        families[entry["name"]] = [task for task in tasks if task["value"].max() > task["value"].median()]
    return families


def with_histories(families: dict[str, Family]) -> dict[str, tuple[Family, str]]:
    """Each family with each kind of history. Only a first factor that is text has options to leave out."""
    return {
        f"{history}: {name}": (family, history)
        for history in HISTORIES
        for name, family in families.items()
        if history != "fewer options" or not pd.api.types.is_numeric_dtype(family[0].iloc[:, 0])
    }


def drawn(family: Family, history: str, seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    new, *others = [family[task] for task in rng.permutation(len(family))[: 1 + CAMPAIGNS]]
    if history == "fewer options":  # No earlier task had a third of the options of the first factor.
        options = rng.permutation(new.iloc[:, 0].unique())
        others = [task[~task.iloc[:, 0].isin(options[: len(options) // 3])] for task in others]
    earlier = [task.iloc[rng.choice(len(task), min(EARLIER_ROWS, len(task)), replace=False)] for task in others]
    if history == "shuffled":
        earlier = [task.assign(value=rng.permutation(task["value"])) for task in earlier]
    if history == "reversed":
        earlier = [task.assign(value=-task["value"]) for task in earlier]
    return Draw(
        new.iloc[rng.permutation(len(new))].reset_index(drop=True), [] if history == "cold" else earlier, seed
    )


def study_chooser(study: almab.Study, draw: Draw) -> Chooser:
    for task in draw.earlier:
        study.learn_from(task)
    row_of_setting = {tuple(setting): row for row, setting in enumerate(draw.settings.to_numpy().tolist())}

    def choose(last: pd.DataFrame) -> list[int]:
        for trial, value in zip(study.pending(), last["value"], strict=True):
            study.tell(trial.id, value)
        return [row_of_setting[tuple(trial.params.values())] for trial in study.ask_batch(BATCH)]

    return choose


def baybe_chooser(draw: Draw) -> Chooser:
    from suites.baybe_with_tasks import BaybeWithTasks  # It needs the `peers` extra.

    peer = BaybeWithTasks(draw.settings, draw.earlier, draw.seed)
    return partial(peer.next_rows, count=BATCH)


def replayed(problem: tuple[Family, str], method: str, seed: int) -> dict[str, float]:
    """The gap averaged over the batches and after the last, and the share of campaigns that are called alike."""
    family, history = problem
    draw = drawn(family, history, seed)
    study = almab.Study(draw.settings, seed=seed, repeats=False)
    choose = baybe_chooser(draw) if method == "BayBE" else study_chooser(study, draw)
    rows: list[int] = []
    for _ in range(BATCHES):
        rows += choose(draw.new.iloc[rows[-BATCH:]])
    assert len(set(rows)) == BATCH * BATCHES

    least_so_far = np.minimum.accumulate(gaps(draw.new["value"].to_numpy(), np.array(rows)).clip(max=1))
    scores = {"gap": least_so_far[BATCH - 1 :: BATCH].mean(), "last gap": least_so_far[-1]}
    if history == "cold" or method == "BayBE":
        return scores
    for trial, value in zip(study.pending(), draw.new["value"][rows[-BATCH:]], strict=True):
        study.tell(trial.id, value)
    verdicts = study.groups()["verdict"]
    return scores | {"alike": verdicts.eq("alike").mean(), "opposite": verdicts.eq("opposite").mean()}
