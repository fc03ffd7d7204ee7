"""Compute case C2: drag of NACA four-digit sections over the paper's box, with NeuralFoil.

Camber peaks at 0.4 chord; Reynolds number 1e6; angle of attack 4 degrees. (At zero angle or at
fixed lift the optimum lies on the boundary of the box.) Needs the `measure` extra.
"""

import argparse
from pathlib import Path

import neuralfoil
import numpy as np
import pandas as pd

CAMBER_POSITION, REYNOLDS, ANGLE = 0.4, 1e6, 4.0


def outline(camber: float, thickness: float, points: int = 100) -> np.ndarray:
    """Coordinates from the trailing edge over the top to the nose, and back underneath."""
    x = (1 - np.cos(np.linspace(0, np.pi, points))) / 2
    half = 5 * thickness * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1015 * x**4)
    reach = np.where(x < CAMBER_POSITION, CAMBER_POSITION, 1 - CAMBER_POSITION)
    middle = np.column_stack([x, camber * (1 - ((x - CAMBER_POSITION) / reach) ** 2)])
    slope = np.arctan(-2 * camber * (x - CAMBER_POSITION) / reach**2)
    offset = half[:, None] * np.column_stack([-np.sin(slope), np.cos(slope)])
    return np.vstack([(middle + offset)[::-1], (middle - offset)[1:]])


def drag(camber: float, thickness: float) -> float:
    aero = neuralfoil.get_aero_from_coordinates(
        outline(camber, thickness), alpha=ANGLE, Re=REYNOLDS, model_size="xxxlarge"
    )
    return round(float(aero["CD"][0]), 8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    rows = [
        (camber, thickness, drag(camber, thickness))
        for camber in np.linspace(0.01, 0.10, 46).round(4)
        for thickness in np.linspace(0.05, 0.20, 61).round(4)
    ]
    pd.DataFrame(rows, columns=["camber", "thickness", "value"]).to_csv(parser.parse_args().output, index=False)


if __name__ == "__main__":
    main()
