"""One suggestion from 10,000 and 100,000 candidates with 200 results, for every acquisition."""

import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from replicates import peak_megabytes
from threadpoolctl import threadpool_limits

import almab
from almab.paper.figures.tables import Table

METHODS: dict[str, tuple[str, str | almab.Paper]] = {"auto": ("maximize", "auto"), "auto, map": ("map", "auto")}
METHODS |= {
    name: ("maximize", almab.Paper(name, regions=1)) for name in ("ucb", "ei", "max_variance", "thompson", "ipv")
}


def measure(name: str) -> dict[str, object]:
    """The surrogate is fixed, so that the time is the candidates' and not the fit's."""
    seconds = {}
    for count in (10_000, 100_000):
        table = pd.DataFrame(np.random.default_rng(0).random((count, 6))).add_prefix("x")
        study = almab.Study(table, *METHODS[name], surrogate=almab.GP("matern52", 0.8, 1.0, 0.2))
        for _, row in table.head(200).iterrows():
            study.add(row, np.sin(3 * row).sum())
        with threadpool_limits(1):
            started = time.process_time()
            study.ask()
            seconds[count] = time.process_time() - started
    row = {"Method": name, **{f"{count:,} (s)": taken for count, taken in seconds.items()}}
    return row | {"Ratio": seconds[100_000] / seconds[10_000], "Peak (MB)": peak_megabytes()}


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # a process each, so that peaks are their own
        print(Table(list(pool.map(measure, METHODS))).markdown())
