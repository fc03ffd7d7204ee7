"""The surrogate of `auto`: one GP, averaged over samples of its hyperparameters.

The evidence also decides how smooth it is, how much to warp the response, and whether a reading is wild.
A fit is stored as a note: the mode, the samples, the form, the wild trials, and what it had seen.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from almab._policy.history import Note
from almab._space.responses import Response
from almab._space.space import Space
from almab._surrogate.condensing import representatives
from almab._surrogate.evidence import JITTER, Evidence, Hyperprior, block_distances
from almab._surrogate.kernels import Prior, squared_distances
from almab._surrogate.model import Model
from almab._surrogate.options import GP, fixed_lengths, leaves_nothing_to_fit
from almab._surrogate.readings import Readings
from almab._surrogate.scaling import Scaling, varies

KERNELS = ("rbf", "matern52")
WARPS = (0.0, 0.3, 1.0, 3.0, 10.0)
_FITTED_RESULTS = 160  # a fit is cubic in these
_FEWEST_TO_DOUBT, _MOST_WILD = 8, 3
_MEMBERS, _CHAIN_STEPS = 8, 6
# Log odds: against the other kernel, against any one reading being wild, and for a signal above noise.
_KERNEL_COST, _WILD_COST, _TELLING = 2.0, 7.0, 2.0
_SURPRISING = 3.3  # a standardised residual from which a reading is examined

Form = tuple[str, float]  # a kernel and a warp


@dataclass(frozen=True)
class _Explanation:
    """One account of the readings: a form, the rows that are wild, and the best hyperparameters for the rest."""

    form: Form
    wild: tuple[int, ...]
    mode: np.ndarray
    score: float
    gain: float  # log evidence beyond that of pure noise
    evidence: Evidence


class Fitter:
    """Of one response."""

    def __init__(self, space: Space, response: Response, gp: GP) -> None:
        self._space, self._response, self._gp = space, response, gp
        self._lengths = fixed_lengths(gp, space)
        self.all_fixed = leaves_nothing_to_fit(gp, self._lengths)
        self._fit_level = gp.mean is None and not self.all_fixed
        # Values in the user's units would not survive a warp, and a map or a target is judged in them.
        given = (gp.variance, gp.noise_sd, gp.mean) != (None, None, None)
        self.warps = WARPS[:1] if given or response.goal == "map" or response.target is not None else WARPS
        # The first is presumed. A map's variance should not presume smoothness.
        presumed = KERNELS[::-1] if response.goal == "map" or self.all_fixed else KERNELS
        self.kernels = (gp.kernel,) if gp.kernel else presumed
        self.members = _MEMBERS
        self._memo: dict[Any, Any] = {}

    def usable(self, readings: Readings) -> Readings:
        """A reading a little beyond what is possible counts as at that end; one far beyond is left out."""
        low, high = self._response.possible
        inside = readings.values.clip(low, high)
        if (inside == readings.values).all():
            return readings
        width = high - low if np.isfinite(high - low) else np.ptp(inside)
        return replace(readings, values=inside)[np.abs(readings.values - inside) <= 0.1 * width + 3 * readings.sd]

    def is_due(self, fit: Note | None, readings: Readings, revision: int) -> bool:
        """A long study waits for a few more results, unless one lies far outside all before."""
        if fit is None or fit["revision"] != revision:
            return True
        old, grown = readings.values[: fit["results"]], len(readings) - fit["results"]
        return grown > 0 and (grown >= len(old) / 20 or np.ptp(readings.values) > 1.5 * np.ptp(old))

    def fit(
        self,
        readings: Readings,
        last: Note | None,
        revision: int,
        rng: np.random.Generator,
        thorough: bool = False,
    ) -> Note:
        start = np.zeros(len(self._lengths) + 3)
        note: Note = {
            "results": len(readings),
            "revision": revision,
            "form": [self.kernels[0], 0.0],
            "wild": [],
            "round": 0,
            "telling": False,
        }
        if self.all_fixed or not varies(readings.values):
            return note | {"mode": start.tolist(), "samples": [start.tolist()]}
        cold = last is None or len(readings) > max(1.5 * last["results"], last["results"] + 8)
        last = last or note | {"mode": start}
        some = readings[self._fitted_rows(readings, last["wild"])]
        if some.side.any():  # for the fit, a bound is a reading of what a first model expects there
            first = self.model(
                some, last if not cold else self._noted(self._explain(some, last, False), some, last, 1, 0, rng)
            )
            expected = first.scaling.inverse(first.moments(some.features)[0])
            some = replace(some, values=np.where((expected - some.values) * some.side > 0, expected, some.values))
        best = self._explain(some, last, thorough or (cold and len(some) > 8))
        count = max(1, min(self.members, round(self.members * (48 / len(readings)) ** 2)))
        count, steps = (2 * count - (count == 1), 3 * _CHAIN_STEPS) if thorough else (count, _CHAIN_STEPS)
        return note | self._noted(best, some, last, count, steps, rng)

    @staticmethod
    def _noted(
        best: _Explanation, some: Readings, last: Note, count: int, steps: int, rng: np.random.Generator
    ) -> Note:
        return {
            "form": list(best.form),
            "telling": bool(best.gain > _TELLING or best.evidence.scaled.max() > 2.5),
            "wild": some.ids[list(best.wild)].tolist(),
            "round": last["round"] + 1,
            "mode": best.mode.tolist(),
            "samples": best.evidence.samples(best.mode, count, steps, rng).tolist(),
        }

    def _fitted_rows(self, readings: Readings, wild: list[int]) -> np.ndarray:
        """In a long study, a sample; with the worst reading and those in doubt, so that they are examined."""
        merit = self._response.merit(readings.values)
        doubtful = [merit.argmin(), *np.flatnonzero(np.isin(readings.ids, wild))]
        return np.union1d(representatives(merit, _FITTED_RESULTS), doubtful)

    def _explain(self, readings: Readings, last: Note, thorough: bool) -> _Explanation:
        distances, n = block_distances(readings.features, self._space.owner), len(readings)

        def explained(form: Form, wild: tuple[int, ...], start: np.ndarray) -> _Explanation:
            (kernel, warp), keep = form, np.delete(np.arange(n), wild)
            rest, among = readings[keep], distances.reshape(-1, n, n)[:, keep][:, :, keep] if wild else distances
            scaling = self._scaling(rest, warp)
            errors = rest.errors(scaling) + 0.25 * (rest.side != 0)
            parts = among.reshape(len(distances), -1), scaling.forward(rest.values), errors
            evidence = Evidence(kernel, self._hyperprior(scaling), *parts, self._fit_level)
            mode, score = evidence.mode(start, 60 if thorough else 15 if wild == known else 25)
            gain = score + len(rest) / 2
            score += np.log(scaling.slope(rest.values)).sum() - (
                np.log1p(warp) + (warp > 0)
            )  # a warp must earn its place
            score -= _KERNEL_COST * self.kernels.index(kernel)
            score += _wild_density(readings.values[list(wild)], rest.values) - _WILD_COST * len(wild)
            return _Explanation(form, wild, mode, score, gain, evidence)

        def improved(best: _Explanation, every: bool) -> _Explanation:
            for _ in range(len(self.warps) if every else 1):
                rivals, before = self._rivals(best), best
                for form, start in rivals if every else [rivals[last["round"] % len(rivals)]]:
                    if (rival := explained(form, best.wild, start)).score > best.score + 0.01:
                        best = rival
                if best.form == before.form:
                    break
            return best

        known = tuple(np.flatnonzero(np.isin(readings.ids, last["wild"])).tolist())
        best = trial = improved(explained(tuple(last["form"]), (), np.array(last["mode"])), thorough)
        while n - len(trial.wild) >= _FEWEST_TO_DOUBT and len(trial.wild) < _MOST_WILD:
            if (row := self._oddest(readings, trial, known)) is None:
                break
            trial = explained(tuple(last["form"]), (*trial.wild, row), np.array(last["mode"]))
            if trial.score > best.score - _WILD_COST * thorough:  # close enough to deserve its own best form
                trial = improved(trial, thorough)
            best = max(best, trial, key=lambda each: each.score)
        return best

    def _oddest(self, readings: Readings, account: _Explanation, known: tuple[int, ...]) -> int | None:
        """The row most worth doubting, by the fit or by its value alone, unless its neighbour bears it out."""
        keep = np.delete(np.arange(len(readings)), account.wild)
        values, surprises = readings.values[keep], account.evidence.surprises(account.mode)
        offsets = np.abs(values - np.median(values))
        far = offsets > 3 * np.sort(offsets)[-1 - min(_MOST_WILD, len(values) // 8)]
        oddness = surprises + _SURPRISING * (far | np.isin(keep, known))
        for position in np.argsort(-oddness.round(6), kind="stable")[: _MOST_WILD + 1]:
            row, rest = int(keep[position]), np.delete(values, position)
            if (
                oddness[position] > _SURPRISING
                and not readings.side[row]
                and varies(rest)
                and not _borne_out(readings, row)
            ):
                return row
        return None

    def _rivals(self, account: _Explanation) -> list[tuple[Form, np.ndarray]]:
        """The neighbouring forms, and fresh starts from other views, since the evidence has several peaks."""
        (kernel, warp), own = account.form, np.zeros(len(account.mode) - 3)
        position = self.warps.index(warp)
        forms = [
            (kernel, self.warps[each]) for each in (position + 1, position - 1) if 0 <= each < len(self.warps)
        ]
        forms += [(each, warp) for each in self.kernels if each != kernel]
        noisy, rough, smooth = (np.append(own, rest) for rest in ([0, 0, 0.5], [-1.5, 0, -2.0], [1.5, 2.0, -3.0]))
        opposite = ((self.kernels[-1], warp), rough) if account.mode[-1] > -1.2 else (account.form, noisy)
        return [*((form, account.mode) for form in forms), opposite, ((self.kernels[0], 0.0), smooth)]

    def _scaling(self, readings: Readings, warp: float) -> Scaling:
        return Scaling.of(readings.telling, self._response.sign, self._gp, warp, self._response.possible)

    def _hyperprior(self, scaling: Scaling) -> Hyperprior:
        space, (variance, noise) = self._space, scaling.given(self._gp)
        given = np.log(np.array([*self._lengths, variance, 1e-12 if noise == 0 else noise], dtype=float))
        first = np.append(True, np.diff(space.factor_of) > 0)
        return Hyperprior.of(first & ~space.numeric[space.factor_of], given)

    def model(self, readings: Readings, fit: Note) -> Model:
        trusted = readings[~np.isin(readings.ids, fit["wild"])] if fit["wild"] else readings
        scaling = self._scaling(trusted, fit["form"][1])
        scales = np.exp(self._hyperprior(scaling).logs(np.array(fit["samples"])))
        variance = scales[:, -2:-1]
        prior = Prior(
            fit["form"][0], scales[:, None, self._space.owner], variance, scales[:, -1:] + JITTER * variance
        )
        return Model(prior, scaling, trusted, None if self._fit_level else 0.0, self._memo)


def _wild_density(wild: np.ndarray, others: np.ndarray) -> float:
    """A wild reading could be anything: Cauchy, as wide as the others' range. Less the normal's constant."""
    width = np.ptp(others)
    return float(
        np.sum(np.log(np.sqrt(2 / np.pi) / width) - 2 * np.log(np.hypot(1, (wild - np.median(others)) / width)))
    )


def _borne_out(readings: Readings, row: int) -> bool:
    """Whether the nearest other run is nearer to this one's value than to those of the runs around."""
    distances = squared_distances(readings.features[[row]], readings.features)[0].round(10)
    distances[row] = np.inf
    nearest, *around = np.argsort(distances, kind="stable")[:6]
    value, other = readings.values[row], readings.values[nearest]
    return bool(abs(value - other) < abs(other - np.median(readings.values[around])) / 2)
