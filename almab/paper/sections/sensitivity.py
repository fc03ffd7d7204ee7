"""Budget, rate of convergence, and noise."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from almab.paper.claims import statistics
from almab.paper.contests.computational import CASES, METHODS, TPE, Contest
from almab.paper.figures import style
from almab.paper.figures.style import TS, UCB
from almab.paper.figures.tables import Table
from almab.paper.notebook import Notebook

_FIRST_FITTED = 10


def budget(contest: Contest, budgets: list[int]) -> tuple[Table, Figure]:
    """Only Grid plans for its budget; for the others a smaller one is the start of a larger."""

    def with_budget(evaluations: int) -> Contest:
        return replace(contest, plan=replace(contest.plan, budget=evaluations))

    best = {
        method: with_budget(max(budgets)).curves(method).best[:, np.array(budgets) - 1] for method in METHODS[1:]
    }
    best = {"Grid": np.column_stack([with_budget(each).curves("Grid").best[:, -1] for each in budgets])} | best
    leads = [statistics.advantage(-best[UCB][:, index], -best[TPE][:, index]) for index in range(len(budgets))]
    contest.notebook.record("budget.always", statistics.weakest(leads))
    if 40 in budgets:
        contest.notebook.record("budget.lead", leads[budgets.index(40)])
    figure, (level, lead) = style.panels(2, width=4.8, height=3.9)
    for method, values in best.items():
        style.mean_band(level, np.array(budgets), values, style.look(method))
    points = [100 * each.value for each in leads]
    lead.errorbar(
        budgets,
        points,
        [50 * (each.high - each.low) for each in leads],
        fmt="o-",
        color=style.look(UCB)["color"],
        capsize=3,
    )
    lead.axhline(0, color="0.5", linewidth=1)
    level.set(xlabel="Budget (evaluations)", ylabel=contest.response)
    lead.set(xlabel="Budget (evaluations)", ylabel="UCB less Optuna (points of accuracy)")
    style.legend_below(figure, columns=3)
    rows = [
        {
            "Method": method,
            "R": len(values),
            **{f"N = {n}": statistics.mean(column) for n, column in zip(budgets, values.T, strict=True)},
        }
        for method, values in best.items()
    ]
    return contest.notebook.table("budget", rows), contest.notebook.figure("budget", figure)


def convergence(contest: Contest, thresholds: tuple[float, float] = (0.88, 0.91)) -> tuple[Table, Figure]:
    """Fit gap = a exp(-rate n) to each mean curve, from the end of the random start."""
    import statsmodels.api as sm

    figure, (fits, reach, speeds) = style.panels(3, height=4, width=4.2)
    steps, notebook = np.arange(contest.plan.budget) + 1, contest.notebook
    late, rows, gaps = steps >= _FIRST_FITTED, [], {}

    def rate(gap: np.ndarray) -> float:
        return -np.polyfit(steps[late], np.log(gap.mean(0)[late]), 1)[0]

    for position, (method, curves) in enumerate(contest.all_curves().items()):
        gaps[method], look = contest.shortfall(curves), style.look(method)
        line = sm.OLS(np.log(gaps[method].mean(0)[late]), sm.add_constant(steps[late])).fit()
        fitted = statistics.bootstrap(rate, gaps[method])
        notebook.record(f"convergence.rate.{method}", fitted)
        row = {"Method": method, "R": len(curves.best), "Rate λ": fitted, "R²": line.rsquared}
        for threshold, offset, fill in zip(thresholds, (0.2, -0.2), (0.45, 1), strict=True):
            needed = statistics.median(np.where(curves.best >= threshold, steps, np.inf).min(1))
            notebook.record(f"convergence.reach.{threshold}.{method}", needed)
            row[f"Evaluations to {threshold}"] = needed
            bar = reach.barh(position + offset, min(needed.value, steps[-1]), 0.4, color=look["color"], alpha=fill)
            reach.bar_label(
                bar,
                [f"{threshold}: " + (f"{needed.value:g}" if needed.value < np.inf else "never")],
                padding=2,
                fontsize="x-small",
            )
        fits.plot(steps, gaps[method].mean(0), **look)
        fits.plot(steps[late], np.exp(line.fittedvalues), color=look["color"], linewidth=0.6)
        speeds.barh(position, fitted.value, 0.6, color=look["color"])
        speeds.annotate(
            f"R² = {line.rsquared:.3f}",
            (max(fitted.value, 0), position),
            (3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
        rows.append(row)
    notebook.record("convergence.fit", statistics.exact(min(row["R²"] for row in rows)))
    for other in (TPE, "Grid"):
        notebook.record(
            f"convergence.faster.{other}",
            statistics.bootstrap(lambda a, b: rate(a) / rate(b), gaps[UCB], gaps[other]),
        )
    fits.set(xlabel="Evaluations", ylabel="Mean gap in accuracy (thin: fit)", yscale="log")
    for axes, label in ((reach, "Median evaluations to an accuracy"), (speeds, "Rate λ (per evaluation)")):
        axes.set(xlabel=label, yticks=range(len(METHODS)), yticklabels=METHODS)
        axes.margins(x=0.45)
    style.legend_below(figure)
    return notebook.table("convergence", rows), notebook.figure("convergence", figure)


def noise(notebook: Notebook, workers: int, peer_replicates: int, levels: list[float]) -> tuple[Table, Figure]:
    """A level is the added noise's sd, as a share of the response's sd over the whole space."""
    figure, panels = style.panels(2, 3, width=4.8, height=2.9)
    rows, levels = [], sorted({0.0, *levels})
    for name, (level_axes, loss_axes) in zip(CASES, panels, strict=True):
        clean = Contest.of(notebook, name, workers, peer_replicates)
        sweep = [
            (replace(clean, benchmark=clean.benchmark.noisier(level)) if level else clean).all_curves()
            for level in levels
        ]
        losses = {}
        for method in METHODS:
            best = np.column_stack([curves[method].best[:, -1] for curves in sweep])
            losses[method] = best[:, 0] - best[:, -1]
            style.mean_band(level_axes, np.array(levels), clean.benchmark.sign * best, style.look(method))
            style.mean_band(loss_axes, np.array(levels), best[:, :1] - best, style.look(method))
            ends = {
                f"Noise {levels[end]:g}": statistics.mean(clean.benchmark.sign * best[:, end]) for end in (0, -1)
            }
            rows.append(
                {"Case": name, "Method": method, "R": len(best), **ends, "Loss": statistics.mean(losses[method])}
            )
        del losses[TS]
        notebook.record(f"noise.{name}", statistics.weakest(statistics.against_all(losses, UCB).values()))
        for axes, label in (
            (level_axes, f"{name}: {clean.response.lower()}"),
            (loss_axes, f"Loss in {clean.response.lower()}"),
        ):
            axes.set(xlabel="Added noise (sd of the response = 1)", ylabel=label, xticks=levels)
    style.legend_below(figure, columns=3)
    return notebook.table("noise", rows), notebook.figure("noise", figure)
