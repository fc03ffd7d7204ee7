"""The surrogate of `auto`: two outlooks, each refitted from where it last stood. The evidence decides.

A few noisy results cannot pin down hyperparameters, and a fit that follows them loses more than it
gains. So a smooth, noisy outlook with firm priors is presumed, until a flexible one explains the
results clearly better.
"""

from dataclasses import replace

import numpy as np

from almab._policy.base import History, Note, Policy
from almab._surrogate.evidence import JITTER, Evidence, Outlook
from almab._surrogate.kernels import Prior
from almab._surrogate.model import Model, Scaling, varies

SMOOTH = Outlook("rbf", 0.22, length_variance=0.06, signal_variance=0.5, noise=0.2, noise_tail=2, least_noise=0.02)
FLEXIBLE = Outlook(
    "matern52", 0.25, length_variance=0.3, signal_variance=2.25, noise=0.02, noise_tail=0.7, least_noise=1e-9
)
WARPS = (0.0, 0.3, 1.0, 3.0, 10.0)
_FITTED_RESULTS = 200  # a fit is cubic in these
_ALWAYS_REFIT = 60  # beyond this many results, a fit waits for 5% more


class Fitter:
    """A fit is a note: a warp and `_evidence` logs per outlook, which one leads, and the results it saw."""

    presumption = 3.0  # log odds in favour of the smooth outlook

    def __init__(self, policy: Policy) -> None:
        self._policy, gp = policy, policy.gp
        outlooks = {"smooth": SMOOTH, "flexible": FLEXIBLE}
        if policy.goal == "map" or policy.all_fixed:  # a map's variance should not presume smoothness
            del outlooks["smooth"]
        self.outlooks = {name: replace(each, kernel=gp.kernel or each.kernel) for name, each in outlooks.items()}
        self._fit_level = gp.mean is None and not policy.all_fixed
        # Values given in the user's units would not survive a warp, and a map is judged in those units.
        plain = policy.goal == "map" or (gp.variance, gp.noise_sd, gp.mean) != (None, None, None)
        self.warps = WARPS[:1] if plain else WARPS

    def fit(self, history: History, thorough: bool = False) -> Note:
        policy, results = self._policy, len(history.done)
        fit = history.latest("fit") or {"leader": "flexible", "results": 0, "round": 0} | {
            name: {"warp": 0.0, "logs": each.typical(policy.space.numeric).tolist()}
            for name, each in self.outlooks.items()
        }
        grown = abs(results - fit["results"])
        due = thorough or grown >= (1 if results <= _ALWAYS_REFIT else results / 20)
        if policy.all_fixed or not due or not varies(history.values):
            return fit
        thorough = thorough or grown > max(results / 2, 2 * policy.initial_runs)  # results were imported
        some = _subset(policy.sign * history.values)
        features = policy.features(history.done[some])

        def improved(name: str, state: Note) -> tuple[float, Note]:
            scaling = Scaling.of(history.values, policy.sign, policy.gp, state["warp"])
            scaled = scaling.forward(history.values[some])
            evidence = Evidence(self.outlooks[name], features, scaled, policy.space.owner, self._fit_level)
            logs, score = evidence.maximise(*self._start(state, scaling), 60 if thorough else 20)
            reluctance = np.log1p(state["warp"]) + (state["warp"] > 0)  # a warp must earn its place
            score += scaling.log_slope(history.values[some]) - reluctance + self.presumption * (name == "smooth")
            return score, state | {"logs": logs.tolist()}

        best = {name: improved(name, fit[name]) for name in self.outlooks}
        for _ in range(len(self.warps) if thorough else 1):
            champion = best["flexible"]
            rivals = self._rivals(champion[1])
            for rival in rivals if thorough else [rivals[fit["round"] % len(rivals)]]:
                if (found := improved("flexible", rival))[0] > best["flexible"][0] + 0.01:
                    best["flexible"] = found
            if best["flexible"] is champion:
                break
        states = {name: state for name, (_, state) in best.items()}
        return states | {
            "leader": max(best, key=lambda name: best[name][0]),
            "results": results,
            "round": fit["round"] + 1,
        }

    def model(self, history: History, fit: Note) -> Model:
        policy, state, kernel = self._policy, fit[fit["leader"]], self.outlooks[fit["leader"]].kernel
        scaling = Scaling.of(history.values, policy.sign, policy.gp, state["warp"])
        scales = np.exp(self._start(state, scaling)[0])
        prior = Prior.shared(kernel, scales[policy.space.owner], scales[-2], scales[-1] + JITTER * scales[-2])
        return Model(
            prior, scaling, policy.features(history.done), scaling.forward(history.values), self._fit_level
        )

    def _start(self, state: Note, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        """The logs with the user's fixed values put in, and which are free."""
        variance, noise = self._policy.given_scales(scaling)
        given = np.log(np.array([*self._policy.lengths, variance, noise if noise != 0 else 1e-12], dtype=float))
        return np.where(np.isnan(given), state["logs"], given), np.isnan(given)

    def _rivals(self, state: Note) -> list[Note]:
        """The neighbouring warps, and a fresh start with the opposite view of the noise."""
        fresh = FLEXIBLE.typical(self._policy.space.numeric, 1e-6 if state["logs"][-1] > -7 else 0.1)
        position = self.warps.index(state["warp"])
        neighbours = [self.warps[each] for each in (position + 1, position - 1) if 0 <= each < len(self.warps)]
        return [state | {"warp": warp} for warp in neighbours] + [state | {"logs": fresh.tolist()}]


def _subset(values: np.ndarray) -> np.ndarray:
    """All results, or the best quarter of the limit and an even spread of the rest."""
    if len(values) <= _FITTED_RESULTS:
        return np.arange(len(values))
    spread = np.linspace(0, len(values) - 1, _FITTED_RESULTS * 3 // 4).astype(int)
    return np.union1d(np.argsort(-values, kind="stable")[: _FITTED_RESULTS // 4], spread)
