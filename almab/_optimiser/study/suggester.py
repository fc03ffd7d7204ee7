"""How a study gets its suggestions: the way from `Study.ask` to the policy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.model.model import Model
from almab._optimiser.policy.base import Policy, Request
from almab._optimiser.policy.history import History
from almab._optimiser.responses import checked_responses, goal_from_json
from almab._optimiser.space.definition import RESERVED
from almab._optimiser.space.factors.blocking import checked_labels
from almab._optimiser.space.sampling.domain import Domain, latest_measured
from almab._optimiser.space.space import Params, Space
from almab._optimiser.storage.event_log import Event
from almab._optimiser.storage.trials import TrialRecord, Trials, check_room_for
from almab.core.options import GP, Paper


class Suggester:
    """A study's policy, kept in step with its space, and the models that the policy has fitted."""

    def __init__(self, trials: Trials, policy: Policy) -> None:
        self.trials = trials
        self._policy = policy
        self._last_domain: Domain | None = None
        self._models: list[Model | None] = []
        self._events_modelled = 0

    @property
    def policy(self) -> Policy:
        if self._policy.space is not self.trials.space:
            self._policy = make_policy(self.trials.space, self.trials.definition)
        return self._policy

    def require_rules(self) -> None:
        """Refuse to say what may be tried while one of the study's rules is unknown."""
        if self.trials.lacks_forbidden_function:
            raise ValueError(
                "This study has a forbidden function, which its file cannot hold. "
                "Give its latest one again: Study.open(path, forbidden=...)."
            )

    def domain(self, fixed: Any = None) -> Domain:
        """Return the settings that may be tried today with the `fixed` values.

        A measured factor that is not among them is taken at its latest value. A block's label restricts nothing.
        """
        if not isinstance(fixed, Mapping | pd.Series | None):
            raise ValueError(f"fixed must be a dict of factors and their values, not {fixed!r}.")
        self.require_rules()
        policy = self.policy
        given = {} if fixed is None else dict(fixed)
        checked_labels(policy.space.blocking, given)
        values = {name: value for name, value in given.items() if name not in policy.space.blocking}
        if policy.space.measured.any():
            values = latest_measured(policy.space, self.trials.history().done) | values
        if not values:
            return policy.domain
        last = self._last_domain
        if last is None or last.space is not policy.space or repr(last.fixed) != repr(values):
            last = self._last_domain = Domain(policy.space, values, policy.seed)
        return last

    def may_run(self, record: TrialRecord) -> bool:
        """Return whether today's ranges and rules allow the setting of a pending trial."""
        with self.trials.log.lock:
            self.require_rules()
            space = self.trials.space
            measured_names = list(compress(space.names, space.measured))
            measured = {name: value for name, value in record.params.items() if name in measured_names}
            try:
                domain = self.domain(measured)
            except ValueError:  # Under those measured values, no setting at all is allowed.
                return False
            codes = np.where(space.measured, domain.fixed_codes, self.trials.codes([record]))
            return bool(domain.allows(codes)[0])

    def choose(
        self, count: int = 1, fixed: Params | None = None, same: Sequence[str] = (), budget: int | None = None
    ) -> list[Event]:
        """Return `ask` events, not yet stored, for `count` different settings that share the factors `same`."""
        with self.trials.log.lock, one_blas_thread():
            policy = self.policy
            space = policy.space
            domain = self.domain(fixed)
            history = self.trials.history().under(np.where(space.measured, domain.fixed_codes, np.nan))
            first_id = len(history.notes)
            check_room_for(first_id + count)
            domain = self._with_shared_values(domain, history, same, count)
            budget = budget or self.trials.definition["budget"]
            budget_used = self.trials.budget_used()
            given = {} if fixed is None else dict(fixed)
            labels = checked_labels(space.blocking, given)
            # The value of a measured factor that the user has not given is only our assumption.
            is_assumed = space.measured & ~np.isin(space.names, list(given))

            events = []
            for position in range(count):
                id = first_id + position
                remaining = None if budget is None else max(budget - budget_used - position, 1)
                codes, note = policy.suggest(history, Request(domain, remaining, position, count))
                params = space.params(np.where(is_assumed, np.nan, codes)) | labels
                events.append({"event": "ask", "id": id, "params": params, "note": note})
                history = replace(
                    history, pending=np.vstack([history.pending, codes]), notes=[*history.notes, note]
                )
            return events

    def models(self) -> list[Model | None]:
        """Return a model of each response, or None for a response that has no usable result."""
        with self.trials.log.lock, one_blas_thread():
            history = self.trials.history()
            if not len(history.done) and not history.earlier:
                failures = f" All {len(history.failed)} finished runs have failed." if len(history.failed) else ""
                raise ValueError(f"The study has no results yet.{failures}")
            if self._events_modelled != len(self.trials.log.events):
                self._models = self.policy.models(history)
                self._events_modelled = len(self.trials.log.events)
            return self._models

    def _with_shared_values(self, domain: Domain, history: History, same: Sequence[str], count: int) -> Domain:
        """Return the domain of one plate, whose wells share the factors in `same`."""
        shared = [name for name in same if name not in domain.fixed and name not in domain.space.blocking]
        if not shared:
            return domain
        values = self.policy.shared_values(history, Request(domain), shared, count)
        inactive = set(shared) - set(values)
        return Domain(domain.space, domain.fixed | values, domain.seed, absent=inactive)


def make_policy(space: Space, definition: Event) -> Policy:
    """Return the policy that a study's `create` event names: `auto`, or the paper's Algorithm 1."""
    # SciPy's optimiser and samplers would double the time that `import almab` takes, so these are imported late.
    from almab._optimiser.auto.policy import AutoPolicy
    from almab._optimiser.policy.paper import PaperPolicy

    responses = checked_responses(goal_from_json(definition["goal"]), [*RESERVED, *space.names, *space.blocking])
    arguments = (
        space,
        list(responses.values()),
        GP(**definition["surrogate"]),
        definition["workers"],
        definition["seed"],
        definition["repeats"],
    )
    if definition["paper"]:
        if space.blocking:
            raise ValueError(f'The Block {space.blocking[0]!r}: not in the paper\'s method. Use method="auto".')
        return PaperPolicy(Paper(**definition["paper"]), *arguments)
    return AutoPolicy(*arguments)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, so more threads would only spin, and take cores from the workers."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
