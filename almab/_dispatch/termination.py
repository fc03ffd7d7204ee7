"""Make SIGTERM, with which schedulers end a job, an interrupt."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Terminated(SystemExit, KeyboardInterrupt):
    """Whoever catches an interrupt catches this. If no one does, Python exits quietly with status 143."""


@contextmanager
def sigterm_as_interrupt() -> Iterator[Callable[[], object]]:
    """Yields a function that takes the signal back after `ray.init`. The user's own handler runs last."""
    before = signal.getsignal(signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread() or before is None:
        yield lambda: None
        return

    def interrupt(number: int, _: object) -> None:
        raise Terminated(128 + number)

    def take() -> None:
        signal.signal(signal.SIGTERM, before if before == signal.SIG_IGN else interrupt)

    try:
        take()
        yield take
    except Terminated:
        owner = str(getattr(before, "__module__", "")).split(".")[0]
        if callable(before) and owner not in ("ray", "almab"):
            before(signal.SIGTERM, None)
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
