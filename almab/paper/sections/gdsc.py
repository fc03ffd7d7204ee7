"""Find the dose nearest to half viability on GDSC's curves, in four or five tries."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from almab._checks import whole
from almab._surrogate.kernels import Prior
from almab.paper.claims import scores, statistics
from almab.paper.figures import style
from almab.paper.figures.tables import Table
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan, Runs, blocks, simulate
from almab.paper.notebook import Notebook
from almab.paper.problems import wheels
from almab.paper.problems.definitions import Case, Setup
from almab.paper.problems.gdsc_curves import DESIGNS, Source, viability

_METHODS = {"GP-UCB": almab_dc(), "Equal Spacing": baselines.equal_spacing, "Random": baselines.random_choice}
# The paper gives no GP here. Ours has P1's length-scale, half the utility's range as sd, and almost no noise.
_PRIOR = Prior.shared("rbf", 0.3, 0.125**2, 1e-6)


class Release:
    def __init__(self, notebook: Notebook, source: Source, sample: int) -> None:
        self.notebook, self.name = notebook, source.release
        (self.curves,) = notebook.jobs.map(Source.curves, [source])
        doses, self.budget, _ = DESIGNS[self.name]
        self.positions = np.linspace(0, 1, doses)
        self.utility = -((viability(self.curves, self.positions) - 0.5) ** 2).round(9)
        self.sample = np.random.default_rng(notebook.streams.seed).permutation(len(self.curves))[:sample]
        beyond = (self.curves["top"] - self.curves["m"]).to_numpy()
        self.inside = (beyond > 0) & (beyond < self.curves["width"].to_numpy())
        self.setup = Setup(self.positions[:, None], _PRIOR, mean=None)

    def run(self, method: str, rows: np.ndarray, setup: Setup) -> tuple[Runs, np.ndarray]:
        """The runs on these curves, and their regrets."""
        case = Case(setup, self.utility[rows], given=np.array([[len(self.positions) - 1]]))
        parts = [
            simulate(case, _METHODS[method], Plan(self.budget), self.notebook.streams, block)
            for block in blocks(len(rows), 5000)
        ]
        runs = Runs.joined(parts)
        return runs, case.truth.max(1) - scores.visited(case, runs)[:, -1]

    def rows(self) -> list[dict[str, object]]:
        groups = {
            "Sample": self.sample,
            "Sample, IC50 in range": self.sample[self.inside[self.sample]],
            "All eligible": np.arange(len(self.curves)),
            "All, IC50 in range": np.flatnonzero(self.inside),
        }
        rows = [
            row
            for group, members in groups.items()
            if len(members) > 1
            for row in self._compare(group, members, self.setup)
        ]
        self._compare("prior mean zero", self.sample, replace(self.setup, mean=0.0))
        self._compare("repeats allowed", self.sample, replace(self.setup, repeats=True))
        return rows

    def _compare(self, group: str, members: np.ndarray, setup: Setup) -> list[dict[str, object]]:
        regrets = {method: self.run(method, members, setup)[1] for method in _METHODS}
        first_only = self.utility[members].max(1) - self.utility[members, -1]
        reading, rows = group.lower(), []

        def record(claim: str, estimate: statistics.Estimate) -> None:
            if "IC50" not in group:  # a subgroup is another question, not another reading
                self.notebook.record(f"{self.name}.{claim}", estimate, reading)

        record(
            "spacing_beats_random", statistics.advantage(regrets["Equal Spacing"], regrets["Random"], paired=True)
        )
        for method, regret in (regrets | {"First dose only": first_only}).items():
            average, success = statistics.mean(regret), statistics.share(regret < 1e-12)
            record(f"regret.{method}", average)
            record(f"success.{method}", success)
            row = {
                "Data": self.name,
                "Curves": group,
                "R": len(members),
                "Method": method,
                "Mean regret": average,
                "Success": success,
            }
            if method in ("Equal Spacing", "Random"):
                gain = statistics.advantage(regrets["GP-UCB"], regret, paired=True)
                record(f"beats.{method}", gain)
                record(f"ties.{method}", gain)
                row |= {"Advantage of GP-UCB": gain, "p": gain.p}
            rows.append(row)
        return rows


class Gdsc:
    """`files` gives an official file per release, or "" for the default, which is skipped if unavailable."""

    def __init__(self, notebook: Notebook, files: dict[str, str], sample: int) -> None:
        self.notebook, self.releases, messages = notebook, [], set()
        for release, file in files.items():
            if file and not Path(file).expanduser().is_file():
                raise ValueError(f"There is no {release} file at {file!r}.")
            try:
                path = Path(file).expanduser().resolve() if file else wheels.fetch(wheels.GDSC)
            except wheels.Unavailable as error:
                messages.add(f"Not run. {error}")
                continue
            source = Source(release, str(path), wheels.file_digest(path), official=bool(file))
            self.releases.append(Release(notebook, source, whole("replicates", sample, least=2)))
            origin = "read from the official file" if file else "inferred"
            print(f"{release}: {len(self.releases[-1].curves):,} eligible curves; dose ranges {origin}.")
        print(*messages, sep="\n", end="\n" * bool(messages))

    def results(self) -> Table | None:
        rows = [row for release in self.releases for row in release.rows()]
        return self.notebook.table("gdsc", rows) if rows else None

    def examples(self) -> Figure | None:
        """Per release, a curve whose IC50 lies beyond the top dose, as most do, and two where it lies in range."""
        if not self.releases:
            return None
        figure, panels = style.panels(3, len(self.releases), height=3.1, squeeze=False, sharey=True)
        fine = np.linspace(0, 1, 100)
        for release, row in zip(self.releases, panels, strict=True):
            inside = release.inside[release.sample]
            for axes, curve in zip(row, [*release.sample[~inside][:1], *release.sample[inside][:2]], strict=False):
                one, fold = release.curves.iloc[[curve]], DESIGNS[release.name][2]
                axes.plot(fold ** (fine - 1), viability(one, fine)[0], color="black")
                axes.axhline(0.5, color="0.7", linewidth=1)
                for height, method in zip((-0.08, -0.19, -0.3), _METHODS, strict=True):
                    doses = fold ** (
                        release.positions[release.run(method, np.array([curve]), release.setup)[0].chosen[0]] - 1
                    )
                    axes.plot(
                        doses,
                        [height] * len(doses),
                        "o",
                        color=style.look(method)["color"],
                        markersize=10,
                        label=method,
                    )
                    for order, dose in enumerate(doses, 1):
                        axes.text(dose, height, str(order), color="white", ha="center", va="center", fontsize=7)
                axes.set(
                    xscale="log",
                    xlabel="Dose / highest dose",
                    ylabel="Viability",
                    ylim=(-0.38, 1.05),
                    yticks=[0, 0.5, 1],
                )
                axes.set_title(release.name, fontsize="medium")
        style.legend_below(figure)
        return self.notebook.figure("gdsc_examples", figure)
