"""The paper's WaitForAny loop: whenever a worker comes free, report its result and give it the next job."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from almab._errors import Exhausted


@dataclass(frozen=True)
class Outcome:
    """One finished evaluation. `reason` says why it failed, if it did."""

    id: int
    worker: int
    started: float
    finished: float
    value: Any = None
    reason: str | None = None


class Dispatcher(Protocol):
    workers: int

    @property
    def busy(self) -> int: ...

    def now(self) -> float: ...

    def submit(self, id: int, job: Any) -> None: ...

    def wait_any(self) -> list[Outcome]:
        """Block until something finishes, and return everything that has."""


class Client(Protocol):
    """Whatever chooses the jobs."""

    def ask(self) -> tuple[int, Any]:
        """An id and its job. Raises `Exhausted`, with the reason, to end the run."""

    def tell(self, outcomes: list[Outcome]) -> None: ...


def _wait_all(dispatcher: Dispatcher) -> Iterator[list[Outcome]]:
    """Outcomes as they arrive, so that each can be stored without waiting for the slowest."""
    while dispatcher.busy:
        yield dispatcher.wait_any()


def run_loop(client: Client, dispatcher: Dispatcher, synchronous: bool = False) -> str:
    """Returns why it stopped. Jobs in flight are always waited for."""
    stop = ""
    try:
        while True:
            try:
                while not stop and dispatcher.busy < dispatcher.workers:
                    dispatcher.submit(*client.ask())
            except Exhausted as error:
                stop = str(error)
            if not dispatcher.busy:
                return stop
            for outcomes in _wait_all(dispatcher) if synchronous else [dispatcher.wait_any()]:
                client.tell(outcomes)
    except Exception:
        # A fault on our side, or in the user's rule, must not cost the experiments that are running.
        for outcomes in _wait_all(dispatcher):
            client.tell(outcomes)
        raise
