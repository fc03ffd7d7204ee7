"""Round a setting to what a person can set, without breaking the study's rules."""

import math
from collections.abc import Collection

from almab._space.factors import Real
from almab._space.space import Params
from almab._study.study import Study
from almab._views.predictions import completed

_DIGITS = 3  # a thousandth of the range is about as finely as a dial is set
_MOST_EXTRA_DIGITS = 5  # for rules that no rounder setting keeps to
_LARGEST_CORRECTION = 20  # in the last digit: more than rounding can take from a sum of all the factors


def rounded(study: Study, params: Params, fixed: Collection[str], shared: Collection[str] = ()) -> Params:
    """Return the roundest allowed setting near `params`. `fixed` factors stay; `shared` ones are only rounded."""
    continuous = {
        name: factor
        for name, factor in study.factors.items()
        if isinstance(factor, Real) and not factor.step and name in params and name not in fixed
    }
    coarsest = {name: _DIGITS - round(math.log10(f.span_near(params[name]))) for name, f in continuous.items()}
    for extra in range(_MOST_EXTRA_DIGITS + 1):
        decimals = {name: count + extra for name, count in coarsest.items()}
        plain = dict(params)
        for name, factor in continuous.items():
            plain[name] = float(min(max(round(params[name], decimals[name]), factor.low), factor.high))
        adjustable = {name: factor for name, factor in continuous.items() if name not in shared}
        found = _first_allowed(study, [plain]) or _first_allowed(study, _corrections(plain, adjustable, decimals))
        if found:
            return found
    return params


def _corrections(params: Params, factors: dict[str, Real], decimals: dict[str, int]) -> list[Params]:
    """Return settings in which one factor makes up what rounding took from a sum, the finest factor first."""
    settings = []
    for name in sorted(factors, key=lambda name: (-decimals[name], name)):
        for size in range(1, _LARGEST_CORRECTION + 1):
            for steps in (-size, size):
                value = round(params[name] + steps * 10.0 ** -decimals[name], decimals[name])
                if factors[name].low <= value <= factors[name].high:
                    settings.append(params | {name: value})
    return settings


def _first_allowed(study: Study, settings: list[Params]) -> Params | None:
    if not settings:
        return None
    try:
        allowed = study.allows(completed(study, settings))
    except ValueError:  # rounding has crossed the edge of a condition, so that a factor is missing
        return None
    return settings[allowed.argmax()] if allowed.any() else None
