"""The paper's two closed-form responses."""

from typing import Any

import numpy as np
from scipy.special import expit


def polymer_yield(temperature: Any, catalyst: Any) -> Any:
    """Case P1: yield in percent, with both factors scaled to [0, 1]."""
    return 70 + 18 * np.exp(-8 * (temperature - 0.4) ** 2 - 12 * (catalyst - 0.6) ** 2)


def efficacy(dose: Any) -> Any:
    return expit(-1.5 + 0.9 * dose)


def toxicity(dose: Any) -> Any:
    return expit(-5.0 + 1.2 * dose)


def net_benefit(dose: Any) -> Any:
    """Case P2."""
    return efficacy(dose) - 0.5 * toxicity(dose)
