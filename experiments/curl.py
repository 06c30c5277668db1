"""The curvature of the case `curl`, beside that of Timoshenko's strip of two metals."""

from pathlib import Path

import numpy as np
from figures import launch, row, table
from scipy.optimize import brentq

import mvpe_fd as mv


def free_stretch(chi: float) -> float:
    """That of one of the gels by itself, in plane strain."""

    def stress(stretch: float) -> float:
        solid = 0.12 / stretch**2
        return 0.04 * (1 - stretch**-2) + 40 * (np.log(1 - solid) + solid + chi * solid**2)

    return brentq(stress, 0.5, 3)


def timoshenko(chi: float) -> float:
    """3Δε/(2h) for layers that are about alike, with the swollen thickness h."""
    lower, upper = free_stretch(0.4), free_stretch(chi)
    return 1.5 * np.log(lower / upper) / (0.1 * (lower + upper))


def curvature(chi: float) -> float:
    """That of the circle through three points of the interface."""
    at_rest = {"time.end": None, "stages.rest.kind": "equilibrium"}
    problem = mv.load_case("curl", at_rest | {"swelling.upper.chi": chi})
    found = mv.Simulation(problem).solve().measures
    a, b, c = (
        complex(*point) + complex(found[f"{name}.ux"], found[f"{name}.uy"])
        for name, point in problem.probes.items()
    )
    return 2 * np.sin(np.angle((c - b) / (b - a))) / abs(c - a)


def main(_out: Path) -> None:
    table("χ of the upper gel", "mismatch", "curvature", "Timoshenko")
    for chi in (0.41, 0.44, 0.48, 0.5):
        mismatch = free_stretch(0.4) / free_stretch(chi) - 1
        row(chi, f"{mismatch:.1%}", f"{curvature(chi):.4f}", f"{timoshenko(chi):.4f}")


if __name__ == "__main__":
    launch(main, __doc__)
