"""A test that FEBio is often used for: a block of cartilage is squeezed by 20%, and then held.

`python cartilage_block.py JSON_ARGUMENTS` prints the largest relative error of the force.
"""

import json
import sys
from typing import Any

import numpy as np

import mvpe_fd as mv

STIFFENING = 0.7
# At these times, FEBio 4.11 gives these forces on 16³ hexahedra, with steps of 1.
TIMES = np.array([5, 10, 20, 25, 40, 60])
FORCES = np.array([-0.14942, -0.27003, -0.54499, -0.39560, -0.27984, -0.26158])
KAPPA = "0.01 * ((J - 0.2) / 0.8)^2 * exp(J^2 - 1)"


def block(cells: int, degree: int, end: float) -> mv.Problem:
    """Return a quarter of the block, which is glued to sealed platens and drains at its sides."""
    problem = mv.Problem(
        mesh=mv.Box([cells] * 3, size=[1, 1, 0.5]),
        material=mv.Material(young=1, poisson=0.2, kappa=KAPPA, rho=0, mu1=0, mu2=0, alpha=0),
        curves={"platen": [[0, 0], [20, -0.1]]},
        boundary={
            "left": mv.Boundary(velocity_x=0),
            "bottom": mv.Boundary(velocity_y=0),
            "right": mv.Boundary(pressure=0),
            "top": mv.Boundary(pressure=0),
            "back": mv.Boundary(velocity=[0, 0, 0]),
            "front": mv.Boundary(displacement=[0, 0, "platen(t)"]),
        },
        time=mv.Time(step=1, end=end),
        method=mv.Method(degree=1),
    )
    changes: dict[str, Any] = {"material.law": "holmes-mow", "material.stiffening": STIFFENING}
    if degree == 2:  # on cubes
        changes |= {"method.degree": 2, "mesh.cells.2": cells // 2}
    return problem.replace(changes)


def error(cells: int, degree: int = 1, end: float = 60) -> float:
    rows = [(s.t, s.measures["force.front.z"]) for s in mv.Simulation(block(cells, degree, end))]
    errors = np.interp(TIMES, *np.transpose(rows)) / FORCES - 1
    return abs(errors[end >= TIMES]).max()


if __name__ == "__main__":
    print(error(**json.loads(sys.argv.pop())))
