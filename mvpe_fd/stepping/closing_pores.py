"""A warning that the permeability has come to vary too steeply for the cells."""

import numpy as np

from ..errors import point_text
from ..model.workspace import Step, TimeLevel
from ..parallel import from_all, total
from ..solver.stepper import Stepper

# The variance of log κ around a vertex, as for a factor of 1.4 from cell to cell. In columns, the
# flow was too low by a sixth to two thirds of that variance.
_STEEP = 0.03


class ClosingPores:
    """Averages the variance of log(κ/κ₀) around the vertices, weighted by Darcy's flux."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, model = stepper, stepper.model
        self._lumping = model.spaces.lumping("p")
        self._vertices = model.domain.ids(model.spaces["p"])
        self._is_within = (model.meshed.interfaces.sides.sum(axis=1) < 2)[self._vertices]
        self._first: np.ndarray | None = None
        self._weighted, self._flow = np.zeros(len(self._vertices)), 0.0

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        lumping = self._lumping
        kappa = self._stepper.scaling.cells["largest kappa"].clip(min=1e-300)
        self._first = kappa if self._first is None else self._first
        change = np.log(kappa) - np.log(self._first)
        mean, of_squares = (lumping.mass(change**power) / lumping.volumes for power in (1, 2))
        slopes = self._stepper.deformation.gradient("p", after)
        flow = step.length * lumping.mass(kappa * np.linalg.norm(slopes, axis=1))
        self._weighted += flow * (of_squares - mean**2) * self._is_within
        self._flow += flow.sum()

    def finish(self) -> None:
        model = self._stepper.model
        weighted, whole = total(model.comm, np.array([self._weighted.sum(), self._flow]))
        if weighted <= _STEEP * whole:
            return
        own = max(zip(self._weighted, self._vertices, strict=True), default=(0.0, 0))
        place = point_text(model.geometry.points[max(from_all(model.comm, own))[1]])
        variance = weighted / whole
        self._stepper.warnings(
            "drainage",
            f"kappa has come to change by a factor of {np.exp(2 * variance**0.5):.2g} from one "
            f"cell to the next, most of all at {place}, so flows and forces are too low by about "
            f"{1 - np.exp(-variance / 3):.0%}. Refine or grade the mesh there.",
        )
