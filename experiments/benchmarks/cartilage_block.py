"""A test that FEBio is often used for: a block of cartilage is squeezed by 20%, and then held."""

from pathlib import Path
from typing import Any

import numpy as np

import mvpe_fd as mv

CASE = Path(__file__).with_suffix(".toml")
# At these times, FEBio 4.11 gives these forces on 16³ hexahedra, with steps of 1.
TIMES = np.array([5, 10, 20, 25, 40, 60])
FORCES = np.array([-0.14942, -0.27003, -0.54499, -0.39560, -0.27984, -0.26158])


def changes(cells: int, degree: int, end: float = 60) -> dict[str, Any]:
    """At degree 2, the cells are cubes."""
    return {"mesh.cells": [cells, cells, cells // degree], "method.degree": degree, "time.end": end}


def block(cells: int, degree: int, end: float = 60) -> mv.Problem:
    return mv.load_case(CASE, changes(cells, degree, end))


def error(history: dict[str, np.ndarray]) -> float:
    """The largest relative error of the force."""
    return abs(np.interp(TIMES, history["t"], history["force.front.z"]) / FORCES - 1).max()
