"""Speed-up with the number of workers on C1 to C3, on the virtual clock."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import curve_fit

from almab.paper.claims import scores, statistics, theory
from almab.paper.claims.verdicts import paper_value
from almab.paper.contests.computational import CASES, Contest
from almab.paper.figures import style
from almab.paper.figures.tables import Table
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.notebook import Notebook
from almab.paper.sections.design import record_scaling

LAWS = {"Amdahl": theory.amdahl, "Gustafson": theory.gustafson}


def serial_fraction(law: str, workers: list[int], speed_ups: list[float]) -> float:
    """Least squares on the logarithm of the speed-up."""
    fitted, _ = curve_fit(
        lambda k, p: np.log(LAWS[law](k, p)), np.array(workers, float), np.log(speed_ups), 0.1, bounds=(0, 1)
    )
    return round(float(fitted[0]), 4)


class Scaling:
    """Equal quality is the time until the best reading is truly as good as 3 in 4 runs of the weakest K end."""

    def __init__(self, notebook: Notebook, workers: list[int]) -> None:
        self.notebook, self.workers = notebook, sorted({1, *workers})
        self.elapsed: dict[str, dict[int, np.ndarray]] = {}
        self.rows: dict[str, list[dict]] = {name: self._measure(Contest.of(notebook, name, 1)) for name in CASES}

    def _measure(self, contest: Contest) -> list[dict]:
        name = contest.name
        runs = {
            k: replace(contest, plan=replace(contest.plan, workers=k)).runs(almab_dc()).in_finishing_order()
            for k in self.workers
        }
        best = {k: scores.best_observed(contest.benchmark.case, each) for k, each in runs.items()}
        target = min(np.quantile(curve[:, -1], 0.25, method="lower") for curve in best.values())
        times = {k: scores.time_to(best[k] >= target, each.finished) for k, each in runs.items()}
        self.elapsed[name] = elapsed = {k: each.finished[:, -1] for k, each in runs.items()}
        throughput = {k: statistics.ratio(elapsed[1], elapsed[k]) for k in runs}
        record_scaling(self.notebook, name, times, throughput)
        quality = {k: statistics.ratio(times[1], times[k], np.median) for k in runs}
        if 16 in runs and name != "C3":
            serial = paper_value(f"{name}.serial")
            bound = float(theory.amdahl(16, serial))
            limit = {
                "ceiling": bound,
                "note": f"Amdahl's law with the paper's own p = {serial} allows at most {bound:.2f}.",
            }
            self.notebook.record(f"{name}.speedup", throughput[16], "equal evaluations", **limit)
            self.notebook.record(f"{name}.speedup", quality[16], "equal quality", **limit)
        if 4 in runs:
            self.notebook.record(f"{name}.linear_to_4", throughput[4].times(1 / 4), "equal evaluations")
            self.notebook.record(f"{name}.linear_to_4", quality[4].times(1 / 4), "equal quality")
        if {8, 16} <= set(runs):
            self.notebook.record(
                f"{name}.saturates", statistics.ratio(times[8], times[16], np.median), "equal quality"
            )
            self.notebook.record(
                f"{name}.saturates", statistics.ratio(elapsed[8], elapsed[16]), "equal evaluations"
            )
        durations = contest.benchmark.case.durations
        taken = {k: 1.0 if durations is None else durations[each.chosen].mean() for k, each in runs.items()}
        return [
            {
                "Case": name,
                "K": k,
                "Final value": statistics.mean(contest.benchmark.sign * best[k][:, -1]),
                "Speed-up, equal evaluations": throughput[k],
                "Speed-up, equal quality": quality[k],
                "Mean duration, over K = 1": taken[k] / taken[1],
            }
            for k in runs
        ]

    def results(self) -> Table:
        return self.notebook.table("scalability", [row for rows in self.rows.values() for row in rows])

    def _serial(self, name: str, law: str) -> statistics.Estimate:
        def fit(*elapsed: np.ndarray) -> float:
            return serial_fraction(law, self.workers, [elapsed[0].mean() / each.mean() for each in elapsed])

        return statistics.bootstrap(fit, *self.elapsed[name].values(), draws=80)

    def laws(self) -> Table:
        rows = []
        for name in self.rows:
            fits = {f"{law}'s serial fraction": self._serial(name, law) for law in LAWS}
            self.notebook.record(f"{name}.serial", fits["Amdahl's serial fraction"])
            rows.append({"Case": name, **fits})
        return self.notebook.table("scalability_laws", rows)

    def figure(self) -> Figure:
        figure, panels = style.panels(3, height=3.8, sharey=True)
        fine, colour = np.geomspace(1, max(self.workers), 50), style.look(style.UCB)["color"]
        for axes, (name, rows) in zip(panels, self.rows.items(), strict=True):
            axes.plot(fine, fine, color="0.75", label="Ideal")
            equal = [row["Speed-up, equal evaluations"].value for row in rows]
            for (law, formula), line in zip(LAWS.items(), ("--", ":"), strict=True):
                axes.plot(
                    fine,
                    formula(fine, serial_fraction(law, self.workers, equal)),
                    line,
                    color="0.3",
                    label=f"{law}, fitted",
                )
            axes.plot(self.workers, equal, "o", color=colour, label="Equal evaluations")
            quality = [row["Speed-up, equal quality"].value for row in rows]
            axes.plot(self.workers, quality, "s-", color=colour, mfc="white", label="Equal quality")
            axes.set(xscale="log", yscale="log", xlabel="Workers K", ylabel="Speed-up (simulated)")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_ticks(self.workers, map(str, self.workers))
            axes.minorticks_off()
            axes.set_title(name, fontsize="medium")
        style.legend_below(figure)
        return self.notebook.figure("scalability", figure)
