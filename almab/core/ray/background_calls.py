"""Calls that may block, made one after another in a thread of their own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue

Call = Callable[..., Future | None]


class BackgroundCalls:
    """A queue of calls.

    A `ThreadPoolExecutor` would not do. It refuses work once the main thread has ended, and a run may go on in
    another thread after that.
    """

    def __init__(self) -> None:
        self._queue: SimpleQueue[tuple[Call, Future] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="almab-ray-calls", daemon=True)
        self._thread.start()

    def add(self, call: Call, *arguments: object) -> Future:
        """Queue a call. The returned future ends as the call's own future does, or with the call's error."""
        answer: Future = Future()
        self._queue.put((partial(call, *arguments), answer))
        return answer

    def finish(self) -> None:
        """Wait for every queued call to be made."""
        self._queue.put(None)
        self._thread.join()

    def _work(self) -> None:
        for call, answer in iter(self._queue.get, None):
            try:
                started = call()
            except Exception as error:
                answer.set_exception(error)
            else:
                if started is not None:
                    started.add_done_callback(partial(_copy_ending, answer))


def _copy_ending(target: Future, source: Future) -> None:
    error = source.exception()
    if error is None:
        target.set_result(source.result())
    else:
        target.set_exception(error)
