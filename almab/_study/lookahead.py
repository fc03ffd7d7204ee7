"""Choose settings in one thread, before the workers want them, and hand them out in another."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from statistics import fmean

from almab._errors import Exhausted
from almab._space.space import Params
from almab._storage.trials import Record
from almab._study.ledger import Ledger, Suggestion

Fixed = Params | Callable[[], Params] | None
_HARMLESS_WAIT = 0.005  # as a share of an evaluation
_HANDOVER_SECONDS = 0.005  # a choice that is not urgent lets the trial just taken reach its worker first
_REMEMBERED = 64


def depth(workers: int, durations: list[float], costs: list[float]) -> int:
    """How many settings to hold ready, given how long evaluations and choices have lately taken.

    Each one held is chosen without one more result. So none is, where workers would hardly wait
    anyway, or where one worker means that each run should follow from all before it.
    """
    if workers == 1 or not durations or not costs:
        return 0
    duration, cost = fmean(durations), fmean(costs)
    if cost < _HARMLESS_WAIT * (duration - workers * cost):  # choices also queue behind each other
        return 0
    freed = workers * max(costs) / max(duration, 1e-9)  # during the slowest choice, on average
    return min(workers, math.ceil(freed + 2 * math.sqrt(freed)))


class Lookahead:
    """A suggestion becomes a trial only when it is taken, so a run that ends leaves none behind."""

    def __init__(self, ledger: Ledger, budget: int | None, fixed: Fixed, workers: int) -> None:
        self._ledger, self._budget, self._fixed = ledger, budget, fixed
        self._workers = 1 if callable(fixed) else workers  # it is called for a trial that starts now
        self._lock = threading.RLock()
        self._ready: list[Suggestion] = []
        self._wanted = self._exhausted = False
        self._costs: deque[float] = deque(maxlen=_REMEMBERED)
        self.durations: deque[float] = deque(maxlen=_REMEMBERED)
        self.error: Exception | None = None

    def choose(self) -> bool:
        """Make one more suggestion if one is due. Returns whether there is news for `take`."""
        with self._lock:
            ready, ahead = self._ready, list(self._ready)
            awaited = self._wanted and not ahead
        held = 0 if self._exhausted else depth(self._workers, list(self.durations), list(self._costs))
        if self.error or not (awaited or len(ahead) < held):
            return False
        if not awaited and len(ahead) == held - 1:
            time.sleep(_HANDOVER_SECONDS)
        began = time.monotonic()
        try:
            fixed = self._fixed() if callable(self._fixed) else self._fixed
            suggestion = self._ledger.suggest(self._budget, fixed, ahead)
        except Exception as error:
            # By the time that a worker is free, a lost trial may have given its setting back.
            self._exhausted = isinstance(error, Exhausted)
            self.error = error if awaited or not self._exhausted else None
            return True
        self._exhausted = False
        self._costs.append(time.monotonic() - began)
        with self._lock:
            ready.append(suggestion)  # to no effect, if `take` has since dropped those that it follows from
        return True

    def take(self) -> Record | None:
        """The next trial, committed, or None while it is being chosen."""
        with self._lock:
            self._wanted = not self._ready
            if self._wanted:
                if self.error:
                    raise Exhausted(str(self.error) or repr(self.error))
                return None
        # It stays in the list until it is in the log, so that `choose` always finds it in one of them.
        record, stood = self._ledger.accept(self._ready[0])
        with self._lock:
            if stood:
                del self._ready[0]
            else:
                self._ready = []
        return record
