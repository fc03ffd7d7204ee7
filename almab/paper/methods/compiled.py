"""Compile the engine's innermost loops with Numba, which needs no compiler of the user's.

Numba is an optional package. Without it the same functions run as plain Python, to the same result but far slower.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

CAN_COMPILE = importlib.util.find_spec("numba") is not None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call, and keep the result on disk for later processes, if that can be."""
    if not CAN_COMPILE:
        return function
    import numba

    # Sums may be taken in any order, so as to use vector instructions. No value may be NaN or infinite.
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder can be written, neither beside the package nor at home.
        return numba.njit(**options)(function)
