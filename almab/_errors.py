"""Errors that cross layers."""


class Exhausted(ValueError):
    """There is nothing more to run: no setting is left, or a limit was reached."""
