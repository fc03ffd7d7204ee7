"""Errors and warnings that several layers share."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal


class Exhausted(ValueError):
    """There is nothing more to run: no setting is left, or a limit was reached."""


class Notice(UserWarning):
    """The class of almab's warnings: something was accepted, but deserves a look.

    Use it with Python's `warnings` module, to silence these warnings or to turn them into errors.

    Examples
    --------
    >>> import warnings
    >>> import almab
    >>> study = almab.Study({"temp": almab.Real(20, 80)})
    >>> with warnings.catch_warnings(record=True, action="always", category=almab.Notice) as notices:
    ...     _ = study.add({"temp": 95}, 71.5)
    >>> print(notices[0].message)
    Factor 'temp' is 95, outside 20 to 80. The result is used, but new runs stay within the range.
    """


@dataclass(frozen=True)
class Remark:
    """What a `Notice` says, in parts, so that a sheet or the page can put it in its own terms."""

    text: str
    kind: Literal["other", "suspect"] = "other"  # "suspect" is about a result that `Study.suspects` lists
    trial: int | None = None
    remedy: str = ""  # what to do about it in Python

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}" if self.remedy else self.text


_COLLECTED: ContextVar[list[Remark] | None] = ContextVar("collected notices", default=None)


@contextmanager
def collecting_notices() -> Iterator[list[Remark]]:
    """Within the block, put this thread's notices in a list instead of warning of them.

    `warnings.catch_warnings` would not do, because it also takes the warnings of every other thread.
    """
    collected: list[Remark] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def notify(remark: Remark | str) -> None:
    """Give a `Notice` that points at the user's line of code, rather than at ours."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(remark if isinstance(remark, Remark) else Remark(remark))
        return
    frame = sys._getframe()  # noqa: SLF001
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("almab.", "contextlib")):
        frame = frame.f_back
        depth += 1
    warnings.warn(str(remark), Notice, stacklevel=depth)
