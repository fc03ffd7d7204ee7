"""Which results are penalties or blow-ups. All values here are merits, for which larger is better."""

import numpy as np

FAR_OUT = 100  # times the typical shortfall; such a result is a penalty or a blow-up, whose size means little
_SAME_SHORTFALL = 1e-3  # a relative difference within which shortfalls count as one


def typical_shortfall(merits: np.ndarray) -> float:
    """The median distance from the best merit, or 1 if all are equal.

    Equal shortfalls count once, so that a fixed penalty is not typical, however many runs have met it.
    """
    shortfalls = np.sort(merits.max() - merits)
    shortfalls = shortfalls[shortfalls > 0]
    if not len(shortfalls):
        return 1.0
    is_new = np.append(True, np.diff(shortfalls) > _SAME_SHORTFALL * shortfalls[1:])
    distinct = shortfalls[is_new]
    return float(distinct[(len(distinct) - 1) // 2])


def is_far_out(merits: np.ndarray) -> np.ndarray:
    """Which merits are so much worse than the rest that they would hide all the differences among those."""
    return merits.max() - merits > FAR_OUT * typical_shortfall(merits)
