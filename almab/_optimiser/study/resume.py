"""Whether a file holds the study that `Study(..., resume=True)` describes."""

from typing import Any

from almab._optimiser.space.serialization import space_to_json
from almab._optimiser.storage.trials import Trials
from almab.core.options import GP, Paper


def differences(stored: Trials, given: Trials) -> list[str]:
    """Return a sentence on each way in which today's definition of the stored study is not the given one."""
    theirs = _definition(stored)
    ours = _definition(given)
    return [
        f"{part} is {theirs.get(part)!r:.200} in the file, and {ours.get(part)!r:.200} here."
        for part in theirs | ours
        if theirs.get(part) != ours.get(part)
    ]


def _definition(trials: Trials) -> dict[str, Any]:
    """Return the parts of a definition as objects, which are the same whichever release stored them."""
    space = trials.space
    created = trials.definition
    table = space_to_json(space)["space"].get("table", {})
    return {
        **{f"Factor {name!r}": factor for name, factor in zip(space.names, space.factors, strict=True)},
        **{f"Column {name!r} of the candidates": cells for name, cells in table.items()},
        **{f"Response {name!r}": response for name, response in trials.responses.items()},
        **{name: created[name] for name in ("workers", "seed", "repeats", "budget")},
        "The list of blocks": space.blocking,
        "forbidden": trials.space_event["forbidden"],
        "constraints": space.constraints.texts,
        "method": Paper(**created["paper"]) if created["paper"] else "auto",
        "surrogate": GP(**created["surrogate"]),
    }
