"""Calls that may block, made one after another in a thread of their own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any


class Errands:
    """Not an executor: those refuse work once the main thread has ended, and a run may go on in another."""

    def __init__(self) -> None:
        self._waiting: SimpleQueue[tuple[Callable[[], Future | None], Future] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="almab-errands", daemon=True)
        self._thread.start()

    def add(self, call: Callable[..., Future | None], *arguments: Any) -> Future:
        """The future ends as the one that `call` returns does, or with the error of `call`."""
        self._waiting.put((partial(call, *arguments), answer := Future[Any]()))
        return answer

    def finish(self) -> None:
        self._waiting.put(None)
        self._thread.join()

    def _work(self) -> None:
        while errand := self._waiting.get():
            call, answer = errand
            try:
                if begun := call():
                    begun.add_done_callback(partial(_relay, answer))
            except Exception as error:
                answer.set_exception(error)


def _relay(answer: Future, done: Future) -> None:
    answer.set_exception(error) if (error := done.exception()) else answer.set_result(done.result())
