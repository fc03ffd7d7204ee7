"""The GPU appendix: the same experiments with noise from an independent generator."""

import copy
import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from almab._checks import one_of
from almab.paper.claims import statistics
from almab.paper.contests.computational import Contest
from almab.paper.figures.style import UCB
from almab.paper.figures.tables import Table
from almab.paper.notebook import Notebook
from almab.paper.problems import cases
from almab.paper.sections.design import DesignSection
from almab.paper.sections.field_mapping import FieldMapping
from almab.paper.sections.optimum_finding import DoseFinding

_SEED_OFFSET = 2026  # so that the methods' own random choices are fresh too


def choose_generator(wish: str) -> str:
    one_of("generator", wish, ("auto", "philox"))
    if wish == "philox" or importlib.util.find_spec("torch") is None:
        return "philox"
    import torch

    return "torch:" + (
        "mps" if torch.backends.mps.is_available() else "cuda" if torch.cuda.is_available() else "cpu"
    )


def _consistency(
    first: np.ndarray, second: np.ndarray, average: Callable[..., Any] = np.mean
) -> dict[str, object]:
    """The paper's rule. It takes one run's standard error for a difference, so one in six fails by chance."""
    change, allowed = average(second) - average(first), 2 * second.std(ddof=1) / np.sqrt(len(second))
    return {
        "Δ": change,
        "2σ/√R": round(allowed, 12),
        "Consistent": "yes" if abs(change) < max(allowed, 1e-12) else "no",
    }


class Replication:
    def __init__(self, notebook: Notebook, generator: str) -> None:
        self.first, self.second = notebook, copy.copy(notebook)
        generator = choose_generator(generator)
        self.second.streams = replace(
            notebook.streams, seed=notebook.streams.seed + _SEED_OFFSET, generator=generator
        )
        self.source = (
            f"PyTorch on {generator[6:].upper()}" if generator != "philox" else "NumPy's Philox on the CPU"
        )
        self._summary: list[dict[str, object]] = []

    def c1(self, workers: int, peer_replicates: int) -> Table:
        first, second = (
            Contest.of(each, "C1", workers, peer_replicates).all_curves() for each in (self.first, self.second)
        )
        rows = []
        for method, curves in second.items():
            row = {"Method": method, "R": len(curves.best), "Accuracy": statistics.mean(curves.best[:, -1])}
            row |= _consistency(first[method].best[:, -1], curves.best[:, -1])
            row |= {
                "Cumulative regret": statistics.mean(curves.regret[:, -1]),
                "Wall-clock (s)": curves.elapsed.mean(),
            }
            rows.append(
                row
                | {
                    "Δ regret": curves.regret[:, -1].mean() - first[method].regret[:, -1].mean(),
                    "Generator": self.source,
                }
            )
        self.first.record(
            "gpu.C1.consistent", statistics.exact(np.mean([row["Consistent"] == "yes" for row in rows]))
        )
        orders = [np.argsort([curves.best[:, -1].mean() for curves in each.values()]) for each in (first, second)]
        self.first.record("gpu.C1.ranking", statistics.exact(np.mean(orders[0] == orders[1])))
        return self.first.table("gpu_case1", rows)

    def p2(self, noise_sd: float) -> tuple[Table, Figure]:
        case = cases.dose_finding(noise_sd=noise_sd)
        return self._design(
            [DoseFinding(each, case, [2, 4, 8]) for each in (self.first, self.second)], "gpu_case2"
        )

    def p3(self) -> tuple[Table, Figure]:
        pair = [
            FieldMapping(each, cases.spatial_field(each.streams, each.replicates), [2, 4])
            for each in (self.first, self.second)
        ]
        least = pair[0].best_found(30)
        note = f"The best 30-point design that exchange search finds on this grid has IPV {least:.4f}."
        self.first.record("gpu.P3.cpu", statistics.median(pair[0].finals[UCB]), floor=least, note=note)
        return self._design(pair, "gpu_case3")

    def _design(self, pair: Sequence[DesignSection], label: str) -> tuple[Table, Figure]:
        def finals(section: DesignSection) -> dict[str, np.ndarray]:
            runs = section.sequential | {f"{UCB}, K = {k}": each for k, each in section.parallel.items() if k > 1}
            return {method: section.loss(each)[:, -1] for method, each in runs.items()}

        (first, second), name, rows = map(finals, pair), pair[0].name, []
        for method, final in second.items():
            self.first.record(f"gpu.{name}.{method}", statistics.median(final))
            row = {"Method": method, "Final median": statistics.median(final), "Sd": final.std().round(10)}
            rows.append(row | _consistency(first[method], final, np.median) | {"Generator": self.source})
        verdict = _consistency(first[UCB], second[UCB], np.median)
        self.first.record(
            f"gpu.{name}.consistent", statistics.exact(verdict["Consistent"] == "yes", len(second[UCB]))
        )
        self._summary.append(
            {
                "Case": name,
                "First median": np.median(first[UCB]),
                "Second median": np.median(second[UCB]),
                **verdict,
            }
        )
        return self.first.table(label, rows), pair[1].figure(f"gpu_case{name}")

    def summary(self) -> Table:
        return self.first.table("gpu_summary", [row | {"Generator": self.source} for row in self._summary])
