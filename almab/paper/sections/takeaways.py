"""Ten lines for a practitioner. The numbers are the run's own; the words were written for the paper-scale run."""

from almab.paper.claims.statistics import short
from almab.paper.claims.verdicts import Measurements
from almab.paper.figures.style import UCB


def takeaways(measurements: Measurements) -> list[str]:
    def of(claim: str, reading: str = "", form: str = "") -> str:
        if claim not in measurements:
            return "(not run)"
        readings = measurements[claim]
        value = (readings.get(reading) or next(iter(readings.values()))).estimate.value
        return format(value, form) if form else short(value)

    def success(method: str, reading: str = "") -> str:
        return of(f"P1.success.{method}", reading, ".0%")

    return [
        f"**Never wait for a batch.** Four workers meet P3's target at time {of('sync.rounds.P3.Async')} "
        f"instead of {of('sync.rounds.P3.Sync')}, with as good a design. With equal durations there is no gain.",
        f"**A surrogate beats a random plan.** On P1, ALMAB-DC tries the best setting in {success(UCB)} of "
        f"runs, and Random in {success('Random')}.",
        f"**Trying the best setting is not knowing it.** What Algorithm 1 returns on P1 is the best in "
        f"{success(UCB, 'best observed')} of runs. The paper's figures match the more generous measure.",
        f"**If you know the model's form, use it.** D-optimal design recommends P1's best setting in "
        f"{success('D-optimal', 'recommended')} of runs, and ALMAB-DC in {success(UCB, 'recommended')}.",
        "**The region bandit adds little.** It does nothing with one worker, and with more it visits the regions "
        "almost in turn, because its reward ignores the results.",
        "**Regions cost runs unless readings are very noisy.** Without them, C1 and C2 go better, and C3 worse.",
        f"**Optuna's TPE is a strong baseline, and it does run asynchronously.** On C1 it reaches "
        f"{of('C1.best.Optuna (TPE)', form='.2%')} accuracy, and ALMAB-DC {of(f'C1.best.{UCB}', form='.2%')}.",
        f"**More workers finish sooner, but do not learn in proportion.** On C1, four reach the same quality "
        f"{of('C1.faster', form='.1f')} times sooner; in mapping (P3), {of('P3.faster', form='.1f')} times.",
        f"**For mapping, Max-Variance holds up.** P3's final variance is {of(f'P3.ipv.{UCB}')} "
        f"against Random's {of('P3.ipv.Random')}, and it beats Random on both real fields.",
        f"**Do not size a cluster by the printed K\\*.** In our example it is {of('theory.kstar', form='.1f')} "
        "times the number of workers that minimises the stated time.",
    ]
