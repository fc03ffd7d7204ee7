"""A space as the plain values that a study's file holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.blocking import Block
from almab._optimiser.space.factors.kinds import Choice, Factor, factor_from_json
from almab._optimiser.space.factors.options import as_option
from almab._optimiser.space.factors.widening import widened
from almab._optimiser.space.rule_probing import probe_rules
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Rule, Space
from almab.core.errors import notify


def space_to_json(space: Space) -> dict[str, Any]:
    """The fields that describe a space in a `create` or `space` event."""
    stored: dict[str, Any] = {}
    if space.table is not None:
        stored["table"] = {name: list(map(as_option, column.tolist())) for name, column in space.table.items()}
    if not space.inferred:
        stored["factors"] = _factors_to_json(space.by_name)
    if space.blocking:
        stored["blocks"] = space.blocking
    if space.modelled_factors != space.factors:
        stored["known"] = _factors_to_json(space.modelled_by_name)
    return {"space": stored, "forbidden": stored_rule(space.forbidden), "constraints": space.constraints.texts}


def stored_rule(forbidden: Rule) -> str | bool | None:
    """No file can hold a function, so True records that there was one."""
    return True if callable(forbidden) else forbidden


def space_from_json(event: Mapping[str, Any], forbidden: Rule = None) -> Space:
    """The space of a `create` or `space` event. `forbidden`, if given, replaces the stored rule."""
    if forbidden is not None:
        space = _stored_space(event, forbidden)
        probe_rules(space)
        return space
    if not isinstance(event["forbidden"], str):
        return _stored_space(event, None)
    try:
        return _with_stored_rule(event, strict=True)
    except ValueError as error:
        return _despite_faulty_rule(event, error)


def _despite_faulty_rule(event: Mapping[str, Any], fault: ValueError) -> Space:
    """An earlier release may have stored a rule that would be refused today. Its study must still open."""
    try:
        space = _with_stored_rule(event, strict=False)
        Domain(space)  # This raises if the rule leaves nothing to try.
        effect = "It is applied as Python reads it"
    except ValueError:
        space = _stored_space(event, None)
        effect = "It is not applied"
    notify(f"This study's rule is faulty: {fault} {effect}. Replace it with change_space(..., forbidden=...).")
    return space


def _with_stored_rule(event: Mapping[str, Any], strict: bool) -> Space:
    space = _stored_space(event, event["forbidden"], strict)
    is_version_1 = "constraints" not in event
    if is_version_1:  # Later versions probe a rule before they store it.
        probe_rules(space)
    return space


def _stored_space(event: Mapping[str, Any], forbidden: Rule, strict: bool = True) -> Space:
    stored = event["space"]
    constraints = event.get("constraints", ())
    modelled_factors = _factors_from_json(stored.get("known", {}))
    table = None
    if "table" in stored:
        table = pd.DataFrame({name: list(map(as_option, cells)) for name, cells in stored["table"].items()})
    if "factors" not in stored:
        return Space(table, forbidden, constraints, None, modelled_factors, strict)
    factors = _factors_from_json(stored["factors"]) | dict.fromkeys(stored.get("blocks", ()), Block())
    space = Space(factors, forbidden, constraints, table, modelled_factors, strict)
    if table is not None and space.sifted_table.not_offered.any() and not _leaves_a_setting(space):
        return _widened_to_its_table(space, strict)
    return space


def _leaves_a_setting(space: Space) -> bool:
    try:
        Domain(space)
    except ValueError:
        return False
    return True


def _widened_to_its_table(space: Space, strict: bool) -> Space:
    """An earlier release did not hold candidates to the factors. A study that would have none left must open."""
    assert space.table is not None
    factors = dict(space.by_name)
    modelled = space.modelled_by_name
    for index in np.flatnonzero(space.sifted_table.not_offered.any(axis=0)):
        name = space.names[index]
        if isinstance(factors[name], Choice):
            factors[name] = modelled[name]  # That release refused any option which this one lacks.
        else:
            values = pd.to_numeric(space.table[name], errors="coerce").dropna().tolist()
            factors[name] = widened(factors[name], values)
    notify(
        f"This study's factors allow none of its candidates, so they were widened. {space.sifted_table.example} "
        "Set them right with change_space."
    )
    return Space(factors, space.forbidden, space.constraints.texts, space.table, modelled, strict)


def _factors_to_json(factors: Mapping[str, Factor]) -> dict[str, Any]:
    return {name: factor.to_json() for name, factor in factors.items()}


def _factors_from_json(stored: Mapping[str, Any]) -> dict[str, Factor]:
    return {name: factor_from_json(factor) for name, factor in stored.items()}
