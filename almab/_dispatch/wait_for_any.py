"""The paper's WaitForAny loop: whenever a worker comes free, report its result and give it the next job."""

from dataclasses import dataclass
from typing import Any, Protocol

from almab._errors import Exhausted


@dataclass(frozen=True)
class Outcome:
    """One finished evaluation. `reason` says why it failed, if it did; `lost`, that the machinery was to blame."""

    id: int
    worker: int
    started: float
    finished: float
    value: Any = None
    reason: str | None = None
    output: str = ""
    lost: bool = False


class Dispatcher(Protocol):
    @property
    def workers(self) -> int:
        """Those that can work just now."""

    @property
    def busy(self) -> int: ...

    def now(self) -> float: ...

    def submit(self, id: int, job: Any) -> None: ...

    def wait_any(self) -> list[Outcome]:
        """Block until something may have changed, and return everything that has finished."""


class Client(Protocol):
    """Whatever chooses the jobs."""

    def ask(self) -> tuple[int, Any] | None:
        """An id and its job, or None if there is none yet. Raises `Exhausted`, with the reason, to end the run."""

    def tell(self, outcomes: list[Outcome]) -> str | None:
        """May give a reason to end the run, for there may be no worker left to ask for."""


def run_loop(client: Client, dispatcher: Dispatcher, synchronous: bool = False) -> str:
    """Returns why it stopped. Jobs in flight are always waited for."""
    stop = ""
    try:
        while True:
            try:
                while not stop and dispatcher.busy < dispatcher.workers and (job := client.ask()):
                    dispatcher.submit(*job)
            except Exhausted as error:
                stop = str(error)
            if stop and not dispatcher.busy:
                return stop
            reason = client.tell(dispatcher.wait_any())
            while synchronous and dispatcher.busy:  # each is stored without waiting for the slowest
                reason = client.tell(dispatcher.wait_any())
            if (stop := stop or reason or "") and not dispatcher.busy:
                return stop
    except Exception:
        # A fault on our side, or in the user's rule, must not cost the experiments that are running.
        while dispatcher.busy:
            client.tell(dispatcher.wait_any())
        raise
