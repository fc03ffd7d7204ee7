"""Make a study's first space, or the space that follows another while every old result still counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from almab._optimiser.space.definition import MAX_OPTIONS, blocking_factors, factors_and_table
from almab._optimiser.space.factors.blocking import Block, as_label
from almab._optimiser.space.factors.kinds import Choice, Factor, Numeric, Real
from almab._optimiser.space.factors.options import as_option, plain
from almab._optimiser.space.factors.widening import widened
from almab._optimiser.space.rule_probing import probe_rules
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.serialization import stored_rule
from almab._optimiser.space.space import Params, Space
from almab.core.checks import number
from almab.core.errors import notify


def checked_space(space: Space) -> Space:
    """A new `space`, once its rules have been tried and found to leave something to suggest."""
    probe_rules(space)
    Domain(space)  # This raises if no setting is allowed.
    if space.table is not None and space.sifted_table.not_offered.any():
        left_out = space.sifted_table.not_offered.any(axis=1).sum()
        notify(
            f"{left_out:,} of the {len(space.table):,} candidates will never be suggested. "
            f"{space.sifted_table.example} To use them, widen the factors."
        )
    return space


def changed_space(
    old: Space, definition: Any, rules: Sequence[Any], runs: Mapping[int, Params], earlier: Any
) -> tuple[Space, Params]:
    """The space that follows `old`, and the checked values of `earlier`.

    `definition` and `earlier` are the arguments of `Study.change_space`, and `rules` are its forbidden,
    constraints and candidates. `runs` are the settings of the trials that count, by id. The new space must
    take them all.
    """
    forbidden, constraints, candidates = rules
    factors, _ = factors_and_table(definition, candidates)
    blocking = blocking_factors(definition)
    for name in old.blocking:
        if name not in blocking:
            raise ValueError(f"The block {name!r} must stay a Block(), since it explains the old results.")
    earlier_values = _checked_earlier(earlier, factors | dict.fromkeys(blocking, Block()), list(runs.values()))
    runs = {id: earlier_values | run for id, run in runs.items()}
    modelled_factors = _modelled_factors(old, factors, blocking, runs)
    space = checked_space(Space(definition, forbidden, constraints, candidates, modelled_factors))
    for id, run in runs.items():
        try:
            space.codes(run)
        except ValueError as error:
            raise ValueError(f"Trial {id} would not fit: {error} Give its old value by earlier=.") from error
    return space, earlier_values


def described_change(old: Space, new: Space) -> str:
    """What differs between two spaces, in words for the study's history."""
    changes = []
    for name, factor in new.by_name.items():
        if old.by_name.get(name) != factor:
            changes.append(f"{name} is now {factor!r:.200}")
    changes += [f"{name} is now Block()" for name in new.blocking if name not in old.blocking]
    if new.forbidden != old.forbidden:
        changes.append(f"forbidden is now {stored_rule(new.forbidden)!r}")
    if new.constraints.texts != old.constraints.texts:
        changes.append(f"the constraints are now {new.constraints.texts}")
    if new.table is not None:
        changes.append(f"there are {len(new.table):,} candidates")
    return "; ".join(changes)


def _checked_earlier(earlier: Any, factors: Mapping[str, Factor | Block], runs: Sequence[Params]) -> Params:
    """The value that each new factor had in the runs so far, as plain Python objects."""
    if not isinstance(earlier, Mapping | None):
        raise ValueError(f"earlier must be a dict of new factors and the value that each had, not {earlier!r}.")
    values = {}
    for name, value in (earlier or {}).items():
        every_run_has_it = bool(runs) and all(name in run for run in runs)
        if name not in factors or every_run_has_it:
            raise ValueError(f"earlier names {name!r}, which is not a new factor.")
        values[name] = as_label(name, value) if isinstance(factors[name], Block) else plain(value)
    for name, factor in factors.items():
        needs_a_value = not (factor.when or factor.measured)
        if needs_a_value and name not in values and any(name not in run for run in runs):
            raise ValueError(f"Give the value that {name!r} had in the runs so far: earlier={{{name!r}: ...}}.")
    return values


def _modelled_factors(
    old: Space, factors: Mapping[str, Factor], blocking: list[str], runs: Mapping[int, Params]
) -> dict[str, Factor]:
    """Each of the new `factors`, widened to cover what the `old` space modelled and what the `runs` used."""
    for name in old.names:
        if name not in factors and name not in blocking:
            raise ValueError(
                f"Factor {name!r} cannot be dropped, since it explains the old results. "
                "Hold it at one value instead, as in Levels([5]) or Choice(['water'])."
            )
    modelled = {}
    for name, factor in factors.items():
        used = {id: run[name] for id, run in runs.items() if name in run}
        former = old.modelled_by_name.get(name)
        if isinstance(factor, Choice):
            modelled[name] = _modelled_choice(name, factor, former, list(map(as_option, used.values())))
        else:
            modelled[name] = _modelled_number(name, factor, former, used)
    return modelled


def _modelled_choice(name: str, choice: Choice, former: Factor | None, used: list[Any]) -> Factor:
    if not isinstance(former, Choice):
        modelled = widened(choice, used)
        if modelled.count > max(MAX_OPTIONS, choice.count):
            raise ValueError(
                f"Factor {name!r} cannot become a Choice: with the values of the old runs it would have "
                f"{modelled.count:,} options, and the limit is {MAX_OPTIONS}. Make it Levels instead."
            )
        return modelled
    descriptors: Any = former.descriptors
    if descriptors is not None:
        options = pd.Index(former.options, dtype=object, tupleize_cols=False)
        descriptors = pd.DataFrame(descriptors.rows, options, descriptors.columns)
    return widened(choice, [*former.options, *used], descriptors)


def _modelled_number(name: str, factor: Any, former: Factor | None, used: Mapping[int, Any]) -> Factor:
    for id, value in used.items():
        try:
            number("its value in an old run", value, above=0 if factor.log else None)
        except ValueError as error:
            raise ValueError(
                f"Factor {name!r} cannot become {factor!r}: {error} Correct or withdraw trial {id} first."
            ) from error
    former_ends = [former.low, former.high] if isinstance(former, Numeric) else []
    usable_ends = [end for end in former_ends if end > 0 or not factor.log]
    wide: Any = widened(factor, [*used.values(), *usable_ends])
    if wide.low == wide.high:
        return factor
    return Real(wide.low, wide.high, wide.log)  # The surrogate treats every number as continuous.
