"""Waiting for any worker against waiting for all."""

import numpy as np
from matplotlib.figure import Figure
from scipy import integrate, stats

from almab.paper.claims import statistics
from almab.paper.figures import style
from almab.paper.figures.tables import Table
from almab.paper.methods import baselines
from almab.paper.methods.engine import Plan
from almab.paper.notebook import Notebook
from almab.paper.problems import cases
from almab.paper.sections.design import DesignSection
from almab.paper.sections.field_mapping import FieldMapping
from almab.paper.sections.optimum_finding import DoseFinding, Polymer


def expected_longest(workers: int, spread: float) -> float:
    """Mean of the longest of K log-normal durations of mean 1, which is async's long-run gain."""
    z = np.linspace(-9, 12, 4001)
    density = workers * stats.norm.cdf(z) ** (workers - 1) * stats.norm.pdf(z)
    return float(integrate.trapezoid(np.exp(spread * z - spread**2 / 2) * density, z))


def design_sections(notebook: Notebook) -> list[DesignSection]:
    field = cases.spatial_field(notebook.streams, notebook.replicates)
    return [
        Polymer(notebook, cases.polymer(), []),
        DoseFinding(notebook, cases.dose_finding(), []),
        FieldMapping(notebook, field, []),
    ]


def comparison(notebook: Notebook, workers: int) -> Table:
    """Equal evaluations. Times are in mean durations of one run."""
    rows = []
    for section in design_sections(notebook):
        runs = {"Async": section.run(workers), "Sync": section.run(workers, synchronous=True)}
        times = {variant: section.time_to_target(each) for variant, each in runs.items()}
        finals = {variant: section.loss(each)[:, -1] for variant, each in runs.items()}
        never = max(each.finished.max() for each in runs.values())  # a target never met ranks last
        sooner = statistics.advantage(np.minimum(times["Async"], never), np.minimum(times["Sync"], never))
        better = statistics.advantage(finals["Async"], finals["Sync"])
        notebook.record(f"sync.sooner.{section.name}", sooner)
        notebook.record(f"sync.same.{section.name}", better)
        for variant, each in runs.items():
            notebook.record(f"sync.rounds.{section.name}.{variant}", statistics.median(times[variant]))
            notebook.record(
                f"sync.regret.{section.name}.{variant}", statistics.median(finals[variant]), **section.least_loss()
            )
            row = {
                "Case": section.name,
                "Variant": variant,
                "Time to target": statistics.median(times[variant]),
                "Time for the budget": statistics.mean(each.finished[:, -1]),
                "Final median loss": statistics.median(finals[variant]),
                "Final mean loss": statistics.mean(finals[variant]),
                "Distinct points": np.mean([len(set(design)) for design in each.chosen.tolist()]),
            }
            rows.append(row | ({"p (time)": sooner.p, "p (loss)": better.p} if variant == "Async" else {}))
    return notebook.table("sync_async", rows)


def gain_by_spread(
    notebook: Notebook, spreads: list[float], counts: tuple[int, ...] = (2, 4, 8, 16)
) -> tuple[Table, Figure]:
    """Sync's time over async's for ten runs per worker. The choice of points does not affect it."""
    figure, axes = style.panels(1, width=6.4, height=3.8)
    rows, fine = [], np.linspace(0, max(spreads), 40)
    for count in counts:
        gains = []
        for spread in spreads:
            plans = [Plan(4 + 10 * count, count, synchronous) for synchronous in (True, False)]
            runs = [
                notebook.simulate(cases.dose_finding(), baselines.random_choice, plan, spread=spread)
                for plan in plans
            ]
            gains.append(statistics.ratio(*(each.finished.max(1) for each in runs)))
            rows.append(
                {"K": count, "Log-sd": spread, "Gain": gains[-1], "Long-run gain": expected_longest(count, spread)}
            )
        look = style.workers_look(count)
        axes.plot(spreads, [gain.value for gain in gains], "o-", **look)
        axes.plot(
            fine, [expected_longest(count, spread) for spread in fine], "--", color=look["color"], linewidth=1
        )
    axes.plot([], [], "--", color="0.4", linewidth=1, label="Long run")
    axes.set(xlabel="Spread of durations (sd of the logarithm)", ylabel="Sync time / async time")
    axes.legend(frameon=False)
    return notebook.table("sync_async_spread", rows), notebook.figure("sync_async_spread", figure)
