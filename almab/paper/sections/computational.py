"""Cases C1 to C3."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from almab.paper.claims import statistics
from almab.paper.claims.curves import Curves
from almab.paper.contests.computational import TPE, Contest
from almab.paper.figures import style
from almab.paper.figures.style import TS, UCB
from almab.paper.figures.tables import Table


def description(contest: Contest) -> Table:
    benchmark = contest.benchmark
    facts = {
        "Measured rows": f"{benchmark.rows:,}",
        "Factors": ", ".join(benchmark.space),
        "Settings in the benchmark": f"{len(benchmark.truth):,}",
        "Best value": statistics.short(benchmark.sign * benchmark.truth.max(), 4),
        "Values come from": "an extra-trees emulator" if benchmark.r_squared else "look-up",
    }
    facts |= {f"Cross-validated R², {name}": f"{score:.2f}" for name, score in benchmark.r_squared.items()}
    if benchmark.case.noise_sd:
        facts["Noise sd (what the emulator leaves unexplained)"] = statistics.short(benchmark.case.noise_sd)
    return Table([{"Benchmark": fact, "": value} for fact, value in facts.items()])


def results(contest: Contest, curves: dict[str, Curves]) -> Table:
    notebook, name = contest.notebook, contest.name
    found = statistics.against_all({method: -each.best[:, -1] for method, each in curves.items()}, UCB)
    rows = []
    for method, each in curves.items():
        best, regret, elapsed = map(statistics.mean, (contest.final(each), each.regret[:, -1], each.elapsed))
        for measure, estimate in (("best", best), ("regret", regret), ("time", elapsed)):
            notebook.record(f"{name}.{measure}.{method}", estimate)
        row = {
            "Method": method,
            "R": best.replicates,
            contest.response: best,
            "Sd": contest.final(each).std(ddof=1),
        }
        row |= {"Cumulative regret": regret, f"Wall-clock ({contest.time_unit})": elapsed}
        if gain := found.get(method):
            notebook.record(f"{name}.beats.{method}", gain)
            notebook.record(f"{name}.lead.{method}", gain.times(1 if name == "C1" else 1 / abs(best.value)))
            row |= {"Advantage of UCB": gain, "Effect size": gain.effect, "p": gain.p}
        rows.append(row)
    notebook.record(f"{name}.H2", statistics.weakest(gain for method, gain in found.items() if method != TS))
    for claim, losses in (
        ("least_regret", {method: each.regret[:, -1] for method, each in curves.items()}),
        ("least_time", {method: each.elapsed for method, each in curves.items()}),
    ):
        notebook.record(f"{name}.{claim}", statistics.weakest(statistics.against_all(losses, UCB).values()))
    order = [-curves[method].best[:, -1] for method in (TS, TPE, "BOHB", "Random", "Grid")]
    notebook.record(f"{name}.order", statistics.weakest(map(statistics.advantage, order, order[1:])))
    return notebook.table(f"case{name}", rows)


def draw_shortfall(axes: Any, contest: Contest, curves: dict[str, Curves]) -> None:
    """Mean distance from the optimum with 95% intervals, on a log scale if it falls tenfold."""
    for method, each in curves.items():
        style.mean_band(axes, np.arange(each.best.shape[1]) + 1, contest.shortfall(each), style.look(method))
    axes.set(xlabel="Evaluations", ylabel=f"{contest.response}: gap to the best")
    means = np.array([contest.shortfall(each).mean(0) for each in curves.values()])
    if means.max() > 10 * means.min() > 0:
        axes.set(yscale="log", ylim=(means.min() / 2, means.max() * 2))


def figure(contest: Contest, curves: dict[str, Curves]) -> Figure:
    picture, (best, gap, regret) = style.panels(3, height=3.8)
    for method, each in curves.items():
        steps = np.arange(each.best.shape[1]) + 1
        style.mean_band(best, steps[4:], contest.benchmark.sign * each.best[:, 4:], style.look(method))
        style.mean_band(regret, steps, each.regret, style.look(method))
    draw_shortfall(gap, contest, curves)
    best.set(xlabel="Evaluations", ylabel=f"{contest.response} at the best reading")
    regret.set(xlabel="Evaluations", ylabel=f"Cumulative regret ({contest.response.lower()})")
    style.legend_below(picture)
    return contest.notebook.figure(f"case{contest.name}", picture)
