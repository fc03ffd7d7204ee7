"""WaitForAny, the asynchronous loop of the paper's Algorithm 1.

K workers each evaluate one job. As soon as any of them finishes, its result is reported and it gets the next job.
No worker waits for the slowest of a batch.

The loop joins two parties and knows nothing else about them. A `Client` chooses jobs and learns from their
results. A `Dispatcher` has the workers: `virtual_clock.py` simulates them, and `ray/` runs them on Ray.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from almab.core.errors import Exhausted


@dataclass(frozen=True)
class Outcome:
    """One finished evaluation."""

    id: int
    worker: int
    started: float
    finished: float
    value: Any = None
    reason: str | None = None  # why it failed, or None if it did not
    output: str = ""  # what it printed
    lost: bool = False  # whether it failed because its worker was lost, through no fault of the job


class Dispatcher(Protocol):
    """A pool of workers."""

    @property
    def workers(self) -> int:
        """How many workers are available just now, busy or not."""

    @property
    def busy(self) -> int:
        """How many jobs have been submitted and have not yet been returned."""

    def now(self) -> float:
        """Return the time in seconds."""

    def submit(self, id: int, job: Any) -> None:
        """Give a job to a free worker, without waiting for it."""

    def wait_any(self) -> list[Outcome]:
        """Wait until a job finishes, and return all that have. After a short wait, the list may be empty."""


class Client(Protocol):
    """Whatever chooses the jobs."""

    def ask(self) -> tuple[int, Any] | None:
        """Return an id and its job, or None if there is no job just now. Raise `Exhausted` to end the run."""

    def tell(self, outcomes: list[Outcome]) -> str | None:
        """Take in results. A reason that is returned ends the run, even if no worker is left to ask for."""


def run_loop(
    client: Client,
    dispatcher: Dispatcher,
    synchronous: bool = False,
    before_waiting: Callable[[], None] = lambda: None,
) -> str:
    """Keep the workers busy until the client gives a reason to stop, and return that reason.

    Jobs that have been submitted are always waited for.

    Parameters
    ----------
    client : Algorithm1
        What chooses the jobs.
    dispatcher : Dispatcher
        The workers, from `ray_workers` or `virtual_workers`.
    synchronous : bool, default False
        Start no job until the whole previous batch has finished, which is the paper's baseline.
    before_waiting : callable, optional
        It is called whenever the loop is about to wait, so that the time can be used.

    Returns
    -------
    str
        Why the run ended.

    Examples
    --------
    >>> from almab.core import Algorithm1, run_loop, virtual_workers
    >>> for synchronous in (False, True):
    ...     with virtual_workers(lambda x: x, 2, duration=lambda x: x) as workers:
    ...         _ = run_loop(Algorithm1([1, 3], budget=4, start=[1, 0, 0, 0]), workers, synchronous)
    ...     print(workers.now())
    3.0
    4.0
    """
    if not hasattr(dispatcher, "wait_any"):
        raise ValueError("Start the workers in a `with` block, and give run_loop what follows its `as`.")
    stop_reason = ""
    try:
        while True:
            if not stop_reason:
                stop_reason = _give_jobs_to_free_workers(client, dispatcher)
            if stop_reason and not dispatcher.busy:
                return stop_reason

            before_waiting()
            client_reason = client.tell(dispatcher.wait_any())
            while synchronous and dispatcher.busy:
                client_reason = client.tell(dispatcher.wait_any())
            stop_reason = stop_reason or client_reason or ""
    except Exception:
        # A fault in the client must not cost the experiments that are running.
        while dispatcher.busy:
            client.tell(dispatcher.wait_any())
        raise


def _give_jobs_to_free_workers(client: Client, dispatcher: Dispatcher) -> str:
    """Return the client's reason to stop, or an empty string if it has none."""
    while dispatcher.busy < dispatcher.workers:
        try:
            id_and_job = client.ask()
        except Exhausted as error:
            return str(error)
        if id_and_job is None:
            break
        dispatcher.submit(*id_and_job)
    return ""
