"""Whether two settings are the same."""

import numpy as np


def among(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which rows of `codes` (n, F) are also rows of `others` (m, F)."""
    if not len(others):
        return np.zeros(len(codes), bool)
    other_keys = set(_keys(others))
    return np.array([key in other_keys for key in _keys(codes)], dtype=bool)


def distinct(codes: np.ndarray) -> np.ndarray:
    """`codes` (n, F) without repeated rows, in the order first seen."""
    row_by_key = {key: row for row, key in enumerate(_keys(codes))}
    return codes[list(row_by_key.values())]


def _keys(codes: np.ndarray) -> list[bytes]:
    """Each row as bytes, which can be hashed. NaN and zero have several bit patterns, and are given one."""
    uniform = np.ascontiguousarray(np.where(np.isnan(codes), np.inf, codes + 0.0))
    return uniform.view(f"V{uniform.itemsize * codes.shape[1]}").ravel().tolist()
