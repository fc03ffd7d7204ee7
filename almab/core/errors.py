"""Errors and warnings that several layers share."""

import sys
import warnings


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


def notify(message: str) -> None:
    """Give a `Notice` that points at the user's line of code, rather than at ours."""
    frame = sys._getframe()  # noqa: SLF001
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("almab.", "contextlib")):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, Notice, stacklevel=depth)
