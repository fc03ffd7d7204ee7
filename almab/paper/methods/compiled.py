"""Compile the engine's innermost loops with Numba, which needs no compiler of the user's.

Numba is an optional package. Without it the same functions run as plain Python, to the same result but far slower.
"""

from collections.abc import Callable
from typing import Any


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call, and keep the result on disk for later processes."""
    try:
        import numba
    except ImportError:
        return function
    # A sum may be taken in any order, so that it can use the CPU's vector instructions.
    return numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)
