"""The two responses that the paper gives in closed form. Each function takes numbers or arrays."""

from typing import Any

import numpy as np
from scipy.special import expit


def polymer_yield(temperature: Any, catalyst: Any) -> Any:
    """Return the yield of case P1 in percent. Both factors are scaled to [0, 1]."""
    return 70 + 18 * np.exp(-8 * (temperature - 0.4) ** 2 - 12 * (catalyst - 0.6) ** 2)


def efficacy(dose: Any) -> Any:
    """Return the probability that a dose works."""
    return expit(-1.5 + 0.9 * dose)


def toxicity(dose: Any) -> Any:
    """Return the probability that a dose does harm."""
    return expit(-5.0 + 1.2 * dose)


def net_benefit(dose: Any) -> Any:
    """Return the response of case P2, in which harm weighs half as much as benefit."""
    return efficacy(dose) - 0.5 * toxicity(dose)
