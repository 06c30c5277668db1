"""Tells whether a step has ended in an unstable equilibrium, as a strip does that should buckle.

Implicit steps stay on such a branch, as they damp any growth that is faster than 1/Δt. The step's
stiffness then has a negative mode. Inverse iteration finds the softest mode, and it needs only one
solve for each check, since it goes on from the mode of the last.
"""

import numpy as np

from ..case.quantities import is_zero
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import largest, least, total
from ..physics.solid_law import elastic_moduli, step_moduli
from .newton import Newton


class SoftestMode:
    """Follows the softest mode of the velocity, from step to step."""

    def __init__(self, model: Model, constrained: np.ndarray) -> None:
        self._model, self._is_free = model, np.zeros_like(constrained)
        velocity = model.spaces.slices["w"]
        self._is_free[velocity] = ~constrained[velocity]
        self._mode = self._is_free * np.random.default_rng(0).uniform(-1, 2, len(constrained))
        self._iterations = 3  # for the first check, which starts from noise

    def is_negative(self, newton: Newton) -> bool:
        """Whether the Jacobian of Newton's last iteration pushes the softest mode further out."""
        for _ in range(self._iterations):
            response = self._is_free * newton.solve_roughly(self._mode)
            work, before, after = total(
                self._model.comm,
                np.array([self._mode @ response, self._mode @ self._mode, response @ response]),
            )
            if not 0 < after < np.inf:
                return False
            self._mode = response / np.sqrt(after)
        self._iterations = 1
        return bool(work < -0.3 * np.sqrt(before * after))  # not by round-off or lack of symmetry

    def may_be_negative(self, step: Step, level: TimeLevel, stiffer_by: np.ndarray) -> bool:
        """Whether the stress could buckle a cantilever of the body's mean thickness."""
        model, geometry = self._model, self._model.geometry
        stated = model.problem.quantities()
        if any(name == "active_stress" and not is_zero(value) for _, name, value in stated):
            return True
        solid, slices = model.samples.material(step.t), model.spaces.slices
        moduli = elastic_moduli(solid)
        strain, pressure = (
            largest(model.comm, abs(level.state[slices[n]])) for n in ("strain", "p")
        )
        stress = pressure + strain * largest(
            model.comm, stiffer_by * step_moduli(solid, 0).confined
        )
        thickness = 2 * geometry.volumes.sum() / geometry.facet_areas.sum()
        viscous = solid.mu1 / (step.dt * model.work.dilation)
        relaxing = 1 + solid.alpha * step.dt * model.problem.stage.takes_time
        stiffness = least(model.comm, 2 * moduli.mu / relaxing + viscous)
        return stress > np.pi**2 / 48 * (thickness / geometry.extent) ** 2 * stiffness
