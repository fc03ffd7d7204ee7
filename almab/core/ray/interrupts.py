"""Signals that end a run: Ctrl-C, and the SIGTERM with which a scheduler ends a job."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

_SIGNAL_EXIT_STATUS = 128  # By convention, a process that a signal ends exits with this plus the signal's number.


class Terminated(SystemExit, KeyboardInterrupt):
    """SIGTERM as an exception. Whoever catches an interrupt catches this; otherwise Python exits quietly."""


def _receives_signals() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def sigterm_as_interrupt() -> Iterator[Callable[[], None]]:
    """Turn SIGTERM into `Terminated` within the block. The user's own handler runs after the block has ended.

    `ray.init` installs a handler of its own, so this yields a function that installs ours again.
    """
    users_handler = signal.getsignal(signal.SIGTERM)
    # None means a handler that was not written in Python, which we could not put back.
    if not _receives_signals() or users_handler is None:
        yield lambda: None
        return

    def interrupt(number: int, _: FrameType | None) -> None:
        raise Terminated(_SIGNAL_EXIT_STATUS + number)

    def install() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN if users_handler == signal.SIG_IGN else interrupt)

    try:
        install()
        yield install
    except Terminated:
        package = str(getattr(users_handler, "__module__", "")).split(".")[0]
        if callable(users_handler) and package not in ("ray", "almab"):
            users_handler(signal.SIGTERM, None)
        raise
    finally:
        signal.signal(signal.SIGTERM, users_handler)


class DeferredInterrupts:
    """Within this context, an interrupt waits until the code says that it is safe.

    Otherwise it could land between collecting a result and storing it, and the result would be lost.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self._waiting: list[int] = []
        self._is_allowed = False

    def __enter__(self) -> Self:
        if _receives_signals():
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.getsignal(number)
                if callable(handler):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        # A second interrupt would hide the first, whose note may list results that could not be stored.
        if not isinstance(error, KeyboardInterrupt):
            self.deliver()

    def deliver(self) -> None:
        """Let the interrupts that have been waiting take effect now."""
        while self._waiting:
            number = self._waiting.pop(0)
            self._handlers[number](number, None)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Let an interrupt take effect at once within the block, which must be safe to abandon anywhere."""
        self.deliver()
        try:
            self._is_allowed = True
            yield
        finally:
            self._is_allowed = False

    def _receive(self, number: int, _: FrameType | None) -> None:
        self._waiting.append(number)
        if self._is_allowed:
            # If the handler raises, later interrupts must wait again while the run stores its results.
            self._is_allowed = False
            self.deliver()
            self._is_allowed = True
