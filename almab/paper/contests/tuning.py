"""What the notebooks of the tuning problems, C1 to C3, do alike: their tables, and the paper's claims."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from almab.paper.claims.scores import final
from almab.paper.claims.statistics import against, mean, weakest, wins
from almab.paper.contests.replication import auto, bohb
from almab.paper.figures.style import AUTO, TPE, TS, UCB
from almab.paper.problems.definitions import Case

_COMPARISONS = 5  # The paper corrects its tests for comparing its method with five others.
_CONVERGED_BY = 30  # The paper says that its method has converged by this evaluation.


class Lab(Protocol):
    """What these functions need of a `Notebook`, which lies in a higher layer."""

    @property
    def peer_replicates(self) -> int: ...

    def replicate(self, *arguments: Any, **options: Any) -> pd.DataFrame: ...


def tuning_claims(case: Case, runs: pd.DataFrame, regret: str = "observed") -> dict[str, Any]:
    """Return our estimate for each claim, by the end of its id in claims.csv.

    `regret` is a column of `runs`. Claims about all six methods are measured only if the Thompson variant was run.
    """
    regrets = final(runs, regret)
    step = min(_CONVERGED_BY, runs["evaluation"].max())
    at_that_step = runs[(runs["method"] == UCB) & (runs["evaluation"] == step)]
    average_regret = case.truth.max() - case.truth.mean()
    claims = {
        "beats": against(regrets, UCB, tests=_COMPARISONS),
        "by 30": mean(1 - at_that_step[regret] / average_regret),
    }
    if TS in regrets:
        claims["Thompson"] = wins(regrets[TS], regrets[TPE])
        claims["least regret"] = weakest(against(final(runs, "cumulative"), UCB))
        claims["least time"] = weakest(against(final(runs, "time"), UCB))
    return claims


def fewer_peers(lab: Lab, divisor: int) -> int:
    """Return a smaller number of replicates for a slow method that the paper does not ask for."""
    return min(lab.peer_replicates, max(lab.peer_replicates // divisor, 2))


def our_rows(lab: Lab, case: Case, budget: int, workers: int) -> pd.DataFrame:
    """Run the two methods that we add to the paper's table."""
    capped = {"BOHB, capped": bohb(widest=0.3)}
    return pd.concat(
        [
            lab.replicate(case, capped, budget, workers, peer_replicates=fewer_peers(lab, 2)),
            lab.replicate(case, {AUTO: auto()}, budget, workers, peer_replicates=fewer_peers(lab, 8)),
        ]
    )


def _time_unit(case: Case) -> str:
    return "mean durations" if case.durations is None else "s"


def results_table(case: Case, runs: pd.DataFrame, response: str) -> pd.DataFrame:
    """Make the paper's table for one case. `response` names what is measured."""
    regrets = final(runs, "observed")
    columns = {
        "R": regrets.count(),
        response: final(runs, "best").apply(mean),
        "Sd": final(runs, "best").std(),
        "Cumulative regret": final(runs, "cumulative").apply(mean),
        f"Wall-clock ({_time_unit(case)})": final(runs, "time").apply(mean),
        "Win rate of UCB": against(regrets, UCB, tests=_COMPARISONS),
    }
    return pd.concat(columns, axis=1)


def variants_table(
    variant_runs: pd.DataFrame, runs: pd.DataFrame, over: tuple[str, ...] = ("Random", TPE, UCB)
) -> pd.DataFrame:
    """Give the regret of ALMAB-DC, its variants and `auto`, and their win rates `over` some methods of `runs`."""
    regrets = final(runs, "observed")
    compared = pd.concat(
        [regrets.filter([UCB, TS]), final(variant_runs, "observed"), regrets.filter([AUTO])], axis=1
    )
    table = pd.DataFrame({"R": compared.count(), "Final regret": compared.apply(mean)})
    for baseline in regrets.filter(over):
        others = compared.drop(columns=baseline, errors="ignore")
        table[f"Over {baseline}"] = others.apply(wins, theirs=regrets[baseline])
    return table.rename_axis("method")


def time_table(case: Case, runs: pd.DataFrame) -> pd.DataFrame:
    """Give the mean value and duration of the settings tried. BOHB is left out, as it may stop one early."""
    durations = np.ones(case.truth.size) if case.durations is None else case.durations
    tried = runs.assign(duration=durations[runs["candidate"]]).query("method != 'BOHB'")
    means = tried.groupby("method", observed=True)[["value", "duration"]].mean()
    return means.set_axis(["Mean value tried", f"Mean duration ({_time_unit(case)})"], axis=1)


def standing_in(runs: pd.DataFrame, others: pd.DataFrame, stand_ins: Mapping[str, str]) -> pd.DataFrame:
    """Replace some methods' `runs`. `stand_ins` names, for each, the method of `others` that takes its place.

    If UCB is replaced and the Thompson variant is not, that is left out, since the two would no longer be alike.
    """
    left_out = [*stand_ins, TS] if UCB in stand_ins else list(stand_ins)
    replacements = [others[others["method"] == other].assign(method=name) for name, other in stand_ins.items()]
    return pd.concat([runs[~runs["method"].isin(left_out)], *replacements])


def claims_by_choice(
    lab: Lab, case: Case, methods: Mapping[str, Any], runs: pd.DataFrame, added: pd.DataFrame, replicates: int
) -> dict[str, dict[str, Any]]:
    """Measure the claims under each reading of the paper.

    `runs` are those of the paper's `methods`, and `added` holds `our_rows` and the variants. Other numbers of
    workers are run here, with so many `replicates`.
    """
    without_regions = {UCB: "Without regions", TS: "Thompson without regions"}
    claims = {
        "": tuning_claims(case, runs),
        "Regret: visited": tuning_claims(case, runs, "visited"),
        "Partition: K-means": tuning_claims(case, standing_in(runs, added, {UCB: "K-means regions"})),
        "If there are no regions": tuning_claims(case, standing_in(runs, added, without_regions)),
        "BOHB's bandwidth: capped": tuning_claims(case, standing_in(runs, added, {"BOHB": "BOHB, capped"})),
    }
    four_methods = {name: methods[name] for name in ("Grid", "Random", TPE, UCB)}
    budget = int(runs["evaluation"].max())
    for count in (1, 8):
        other_runs = lab.replicate(
            case, four_methods, budget, count, replicates=replicates, peer_replicates=fewer_peers(lab, 2)
        )
        claims[f"Workers: {count}"] = tuning_claims(case, other_runs)
    return claims


def choices_table(claims: Mapping[str, dict[str, Any]]) -> pd.DataFrame:
    """Give UCB's win rates over the baselines under each open choice, from `claims_by_choice`."""
    win_rates = {
        choice or "Our defaults": found["beats"] for choice, found in claims.items() if not choice.startswith("If")
    }
    return pd.DataFrame(win_rates).loc[["Grid", "Random", "BOHB", TPE]].T.rename_axis("choice")
