"""Try a new space's conditions on many settings, to catch one that never works or never matters."""

import numpy as np

from almab._optimiser.space.rules.conditions import Condition
from almab._optimiser.space.sameness import first_occurrences
from almab._optimiser.space.space import Space
from almab.core.errors import notify

# This many random settings find a region that takes up a thousandth of the space, almost surely.
_PROBE_COUNT = 8192
# Draws reach this far beyond each end and are clipped, so that a rule such as "x == 0" meets its case.
_BEYOND_THE_ENDS = 0.15


def probe_rules(space: Space) -> None:
    """Refuse a `when` or `forbidden` that always fails. Warn of one that fails in places or is idle."""
    conditions = list(space.conditions.values())
    if space.rule is not None:
        conditions.append(space.rule)
    if not conditions:
        return
    codes = _probe_settings(space)
    if not len(codes):  # The factors offer no row of the table, which `Domain` reports.
        return
    for condition in conditions:
        _probe(space, condition, codes)


def _probe_settings(space: Space) -> np.ndarray:
    rng = np.random.default_rng(0)
    if space.table is not None:
        drawn = space.draw(rng.random(space.sifted_table.codes.shape))
        return space.without_inactive(np.where(space.measured, drawn, space.sifted_table.codes))
    uniform = rng.uniform(-_BEYOND_THE_ENDS, 1 + _BEYOND_THE_ENDS, (_PROBE_COUNT, len(space.names)))
    return space.without_inactive(space.draw(uniform.clip(0, 1)))


def _probe(space: Space, condition: Condition, codes: np.ndarray) -> None:
    # Settings that differ only in factors which the condition does not use need to be tried only once.
    probes = codes[first_occurrences(np.where(condition.involved, codes, np.nan))]
    rows = space.rows(probes, condition.names)
    is_forbidden_rule = condition is space.rule

    errors = [verdict for verdict in condition.verdicts(rows) if isinstance(verdict, Exception)]
    if len(errors) == len(rows):
        raise condition.refusal(f"cannot be evaluated: {errors[0]}.")
    if errors:
        effect = "are never suggested" if is_forbidden_rule else "count as false"
        notify(f"{condition.label} cannot be evaluated at some settings ({errors[0]}). Those {effect}.")
    for part in condition.alternatives:
        if True not in condition.verdicts(rows, part):
            effect = "forbids nothing" if is_forbidden_rule else "is never true"
            notify(f"In {condition.label}, `{condition.shown(part)}` {effect} among the settings tried.")
