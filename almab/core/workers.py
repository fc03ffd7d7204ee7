"""Workers for `run_loop` that evaluate a function: real ones on Ray, or simulated ones on a virtual clock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from almab.core.checks import number, whole
from almab.core.ray.cluster import ray_session
from almab.core.ray.dispatcher import RayDispatcher
from almab.core.ray.worker import plain_value
from almab.core.virtual_clock import VirtualClock
from almab.core.wait_for_any import Dispatcher

_LOG_SD_OF_DURATIONS = 0.5  # as in the reproduction


@contextmanager
def ray_workers(
    function: Callable[[Any], Any], workers: int, *, address: str | None = None
) -> Iterator[Dispatcher]:
    """Start workers on Ray, for the length of a `with` block.

    Parameters
    ----------
    function : callable
        Takes one candidate, and returns a number. If it raises, that evaluation fails.
    workers : int
        How many evaluations run at once. There may be more workers than cores.
    address : str, optional
        A Ray cluster's "host:port". By default almab uses a Ray that is running in this process, or else the one
        in RAY_ADDRESS, or else starts one that listens on loopback alone.

    Returns
    -------
    Dispatcher
        The workers, for `run_loop`.

    Examples
    --------
    >>> from almab.core import Algorithm1, ray_workers, run_loop
    >>> with ray_workers(lambda x: -abs(x - 2), 2) as workers:
    ...     run_loop(Algorithm1([1, 2, 3], budget=3, workers=2), workers)
    'The budget of 3 evaluations was reached.'
    """
    workers = _checked(function, workers)
    with ray_session(address) as ray, RayDispatcher(ray, function, workers, None, {}) as dispatcher:
        yield dispatcher


@contextmanager
def virtual_workers(
    function: Callable[[Any], Any], workers: int, *, duration: Callable[[Any], float] | None = None
) -> Iterator[Dispatcher]:
    """Simulate workers on a virtual clock, for the length of a `with` block. Such a run repeats exactly.

    Parameters
    ----------
    function : callable
        Takes one candidate, and returns a number. It runs in this process, so an error in it ends the run.
    workers : int
        How many evaluations run at once.
    duration : callable, optional
        Takes one candidate, and returns how long its evaluation lasts. By default the durations are log-normal,
        with a mean of 1.

    Returns
    -------
    Dispatcher
        The workers, for `run_loop`. Their method `now` reads the clock.

    Examples
    --------
    >>> from almab.core import Algorithm1, run_loop, virtual_workers
    >>> with virtual_workers(lambda x: -abs(x - 2), 2, duration=lambda x: 60) as workers:
    ...     _ = run_loop(Algorithm1([1, 2, 3], budget=6, workers=2), workers)
    >>> workers.now()
    180.0
    """
    if duration is not None and not callable(duration):
        raise ValueError(f"duration must be a function of a candidate, such as lambda x: 60, not {duration!r}.")
    rng = np.random.default_rng(0)

    def evaluate(job: Any) -> tuple[Any, float]:
        if duration is None:
            seconds = rng.lognormal(-(_LOG_SD_OF_DURATIONS**2) / 2, _LOG_SD_OF_DURATIONS)
        else:
            seconds = number("duration", duration(job), least=0)
        return plain_value(function(job)), seconds

    yield VirtualClock(evaluate, _checked(function, workers))


def _checked(function: Any, workers: int) -> int:
    if not callable(function):
        raise ValueError(f"function must take a candidate and return a number, but it is {function!r}.")
    return whole("workers", workers, least=1)
