"""What sets the wavelength of the case `cortex`, and its onset."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from figures import launch, row, table
from verification.buckling import wrinkles

import mvpe_fd as mv

LENGTH = 19.5 * math.pi  # of the cortex's middle line, at the start


def first_folds(changes: dict[str, Any]) -> tuple[float, float]:
    """Return the onset, and the wavelength along the initial cortex once the folds show."""
    problem = mv.load_case("cortex", changes | {"time.estimate": False})
    states = mv.Simulation(problem)
    state = next(own for own in states if own.measures["crest"] - own.measures["valley"] > 0.5)
    X, u = (state.arrays()[name] for name in ("X", "u"))
    surface = np.flatnonzero(np.linalg.norm(X, axis=1) > 19.99)
    radii = np.linalg.norm(X + u, axis=1)[surface[X[surface, 0].argsort()]]
    half_waves = np.count_nonzero(np.diff(radii > radii.mean()))
    return state.onsets[0], 2 * LENGTH / half_waves


def main(_out: Path) -> None:
    table("ratio", "onset, weeks", "wavelength, mm", "on a flat core")
    for ratio in (6, 12, 40, 120):
        onset, wavelength = first_folds({"parameters.ratio": ratio})
        row(ratio, f"{onset:.2f}", f"{wavelength:.1f}", f"{wrinkles(ratio)[1]:.1f}")
    table("κ of the core", "onset, weeks", "wavelength, mm")
    for kappa in (1e4, 10, 1, 0.1, 1e-3):
        onset, wavelength = first_folds({"material.kappa": kappa})
        row(f"{kappa:g}", f"{onset:.2f}", f"{wavelength:.1f}")


if __name__ == "__main__":
    launch(main, __doc__)
