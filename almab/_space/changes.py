"""A space as it is stored, and a space that follows another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import number
from almab._errors import notify
from almab._space.domain import Domain, examine_rules
from almab._space.factors import Choice, Factor, Numeric, Real, factor_from_json
from almab._space.space import Params, Rule, Space
from almab._space.widening import widened


def checked_space(*arguments: Any, **options: Any) -> Space:
    """A `Space` whose rules have been tried."""
    space = Space(*arguments, **options)
    examine_rules(space)
    Domain(space)
    return space


def to_json(space: Space) -> dict[str, Any]:
    """The fields of a `create` or `space` event."""
    stored: dict[str, Any] = {}
    if space.table is not None:
        columns = space.table.to_dict("list").items()
        stored["table"] = {name: [None if pd.isna(cell) else cell for cell in cells] for name, cells in columns}
    if not space.inferred:
        stored["factors"] = {name: f.to_json() for name, f in zip(space.names, space.factors, strict=True)}
    if space.known != space.factors:
        stored["known"] = {name: f.to_json() for name, f in zip(space.names, space.known, strict=True)}
    forbidden = True if callable(space.forbidden) else space.forbidden
    return {"space": stored, "forbidden": forbidden, "constraints": space.constraints.texts}


def from_json(event: Mapping[str, Any], forbidden: Rule = None) -> Space:
    """`forbidden` replaces the stored rule. One that an earlier release took, and we would not, is a warning."""
    stored = event["space"]
    factors, known = ({n: factor_from_json(f) for n, f in stored.get(k, {}).items()} for k in ("factors", "known"))
    table = pd.DataFrame(stored["table"]) if "table" in stored else None

    def built(rule: Rule, strict: bool = True) -> Space:
        space = Space(
            factors or table, rule, event.get("constraints", ()), table if factors else None, known, strict
        )
        if rule is not None and (rule is forbidden or "constraints" not in event):  # else examined when stored
            examine_rules(space)
        return space

    if forbidden is not None or not isinstance(event["forbidden"], str):
        return built(forbidden)
    try:
        return built(event["forbidden"])
    except ValueError as error:
        try:
            space, effect = built(event["forbidden"], strict=False), "It is applied as Python reads it"
            Domain(space)
        except ValueError:
            space, effect = built(None), "It is not applied"
        notify(f"This study's rule is faulty: {error} {effect}. Replace it with change_space(..., forbidden=...).")
        return space


def following(
    old: Space, definition: Any, rules: Sequence[Any], runs: Sequence[Params], earlier: Any
) -> tuple[Space, Params]:
    """The space after `old`, and `earlier` once checked. `rules` are forbidden, constraints, candidates."""
    if not isinstance(earlier, Mapping | None):
        raise ValueError(f"earlier must be a dict of new factors and the value that each had, not {earlier!r}.")
    values = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in (earlier or {}).items()
    }
    plain = Space(definition, None, (), rules[2], strict=False)
    for name in values:
        if name not in plain.names or (runs and all(name in run for run in runs)):
            raise ValueError(f"earlier names {name!r}, which is not a new factor.")
    for name, factor in zip(plain.names, plain.factors, strict=True):
        if not (factor.when or factor.measured) and name not in values and any(name not in run for run in runs):
            raise ValueError(f"Give the value that {name!r} had in the runs so far: earlier={{{name!r}: ...}}.")
    runs = [values | run for run in runs]
    known = _widened(old, dict(zip(plain.names, plain.factors, strict=True)), runs)
    space = checked_space(definition, *rules, known=known)
    for id, run in enumerate(runs):
        try:
            space.codes(run)
        except ValueError as error:
            raise ValueError(f"Trial {id} would not fit: {error} Give its old value by earlier=.") from error
    return space, values


def described_change(old: Space, new: Space) -> str:
    before = dict(zip(old.names, old.factors, strict=True))
    changes = [
        f"{name} is now {f!r:.200}"
        for name, f in zip(new.names, new.factors, strict=True)
        if before.get(name) != f
    ]
    changes += [f"forbidden is now {to_json(new)['forbidden']!r}"] * (new.forbidden != old.forbidden)
    changes += [f"the constraints are now {new.constraints.texts}"] * (
        new.constraints.texts != old.constraints.texts
    )
    changes += [] if new.table is None else [f"there are {len(new.table):,} candidates"]
    return "; ".join(changes)


def _widened(old: Space, new: Mapping[str, Factor], runs: Sequence[Params]) -> dict[str, Factor]:
    """For each `new` factor, one that also covers what the `old` space knew and the `runs` had."""
    if dropped := [name for name in old.names if name not in new]:
        raise ValueError(
            f"Factor {dropped[0]!r} cannot be dropped, since it explains the old results. "
            "Hold it at one value instead, as in Levels([5]) or Choice(['water'])."
        )
    before = dict(zip(old.names, old.known, strict=True))
    return {
        name: _modelled_factor(name, factor, before.get(name), [run[name] for run in runs if name in run])
        for name, factor in new.items()
    }


def _modelled_factor(name: str, factor: Factor, former: Factor | None, used: list[Any]) -> Factor:
    """`factor`, widened to cover the `former` factor of that name and the values `used` in old runs."""
    if isinstance(factor, Choice):
        if not isinstance(former, Choice):
            return widened(factor, used)
        table: Any = former.descriptors
        if table is not None:
            table = pd.DataFrame(table.rows, pd.Index(former.options, dtype=object), table.columns)
        return widened(factor, [*former.options, *used], table)
    for value in used:
        number(f"Factor {name!r} in an old run", value, above=0 if factor.log else None)
    former_ends = [former.low, former.high] if isinstance(former, Numeric) else []
    usable_ends = [end for end in former_ends if end > 0 or not factor.log]
    wide: Any = widened(factor, [*used, *usable_ends])
    # The surrogate treats every number as continuous, whatever values can be set.
    return Real(wide.low, wide.high, wide.log) if wide.low < wide.high else factor
