"""Compile the engine's innermost loops with Numba, which needs no compiler of the user's.

Numba is an optional package. Without it the same functions run as plain Python, to the same result but far slower.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

CAN_COMPILE = importlib.util.find_spec("numba") is not None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call, and keep the result on disk for later processes."""
    if not CAN_COMPILE:
        return function
    import numba

    # Sums may be taken in any order, so as to use vector instructions. No value may be NaN or infinite.
    return numba.njit(cache=True, error_model="numpy", fastmath=True)(function)
