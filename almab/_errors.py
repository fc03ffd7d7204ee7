"""Errors and warnings that cross layers."""

import sys
import warnings


class Exhausted(ValueError):
    """There is nothing more to run: no setting is left, or a limit was reached."""


class Notice(UserWarning):
    """Something was accepted, but deserves a look."""


def notify(message: str) -> None:
    """Warn, pointing at the user's line rather than ours."""
    frame, depth = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("almab."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, Notice, stacklevel=depth)
