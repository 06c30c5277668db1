"""Finds the mode in which a state is nearest to buckling."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...model.stability import Perturbation
from ...model.workspace import Step, TimeLevel
from ...parallel import largest, total
from .arnoldi import softest_mode
from .geometric_stiffness import GeometricStiffness
from .stresses import Stresses

if TYPE_CHECKING:
    from ..stepper import Stepper

_NEUTRAL = 2e-3  # the margin of a rigid turn, or of a wave that may slide, lies within this
_PERTURBATION = 0.01  # the slope, over the root of the strain: about that share of a thickness


class Mode(NamedTuple):
    """A mode, as a velocity `w` of the size of a small `perturbation` over unit time.

    `stiffness` is in units of G, and `least` bounds that of all modes. `margin`, `strain` and
    `cells` are as in `Stability` and `Onset`.
    """

    w: np.ndarray
    perturbation: Perturbation
    stiffness: float
    least: float
    margin: float
    strain: float
    cells: float

    @property
    def is_unstable(self) -> bool:
        return self.margin < -_NEUTRAL

    @property
    def is_at_its_limit(self) -> bool:
        """Whether it has next to no stiffness left, under compression or tension."""
        return self.stiffness < 0.1

    def towards(self, sign: float) -> Mode:
        """Return the mode, or its mirror image if `sign` is negative."""
        if sign >= 0:
            return self
        return self._replace(w=-self.w, perturbation=Perturbation(-self.perturbation.change))


class StabilityCheck:
    """Linearises a step from a state at rest, and finds the softest mode of its Jacobian.

    That Jacobian has a negative mode if a perturbation grows e-fold within the step's length.
    """

    def __init__(self, stepper: Stepper, stresses: Stresses) -> None:
        self._model, self._stresses = stepper.model, stresses
        self._is_free = ~stepper.equations.constrained
        # A linear solve must not lose any one mode, whose share in the random load is 1/√size.
        self._tolerance = min(1e-3, 0.1 / math.sqrt(stepper.model.size))
        self.G = GeometricStiffness(stepper.model)

    def __call__(self, stepper: Stepper, level: TimeLevel, duration: float) -> Mode:
        """Return the mode that is softest over this time. It changes the workspace."""
        model, w = self._model, self._model.spaces.slices["w"]
        self.G.set_stress(self._stresses.at(level).bound)
        at_rest = level.state.copy()
        at_rest[w] = 0
        model.work.load_past((level,))
        stepper.linearise(Step(level.t, duration, 0.0, level.ends_on_switch), at_rest)

        def as_load(forces: np.ndarray) -> np.ndarray:
            return self._is_free * np.pad(forces, (0, len(self._is_free) - w.stop))

        noise = as_load(self._random_load())
        z, stiffness, least = softest_mode(
            lambda load: stepper.respond(load, self._tolerance),
            lambda z: as_load(self.G(z[w])),
            noise,
            model.comm,
        )
        z = z * np.sign(total(model.comm, noise @ z))  # so that a run repeats
        gradients, dt = self.G.gradients(z[w]), float(model.coefficients.dt)
        margin, strain, cells = self._measures(level, z[w], gradients, stiffness)
        z *= _PERTURBATION * math.sqrt(strain) / (dt * largest(model.comm, abs(gradients)) or 1)
        unknown, complete = at_rest[model.spaces.solved], stepper.equations.complete
        change = complete(unknown + z, 0 * z) - complete(unknown, 0 * z)
        return Mode(dt * z[w], Perturbation(change), stiffness, least, margin, strain, cells)

    def _measures(
        self, level: TimeLevel, w: np.ndarray, gradients: np.ndarray, stiffness: float
    ) -> tuple[float, float, float]:
        """Return a mode's margin, strain and cells."""
        model, stress = self._model, self._stresses.at(level)
        volumes, nodal = model.domain.own.true_volumes, model.spaces.lumping("w").volumes
        bending = volumes * (gradients**2).sum(axis=(1, 2))
        sums = [
            bending @ stress.bound,
            bending @ stress.size,
            -np.einsum(
                "c,cij,cjk,cik", volumes, gradients, stress.tensor, gradients, optimize=True
            ),
            bending @ stress.modulus,
            bending @ model.domain.own.diameters**2,
            nodal @ (w.reshape(len(nodal), model.geometry.dimension) ** 2).sum(axis=1),
        ]
        bound, size, compression, modulus, across_cells, squares = total(model.comm, np.array(sums))
        if stiffness < 0:  # also under tension, as in a balloon
            compression = max(compression, 0.3 * size)
        margin = stiffness * bound / compression if compression > 0 else math.inf
        cells = 2 * math.pi * math.sqrt(squares / (across_cells or math.inf))
        return float(margin), float(size / (modulus or math.inf)), cells

    def _random_load(self) -> np.ndarray:
        """Return forces that give each mode a share of 1 or more, on any number of ranks."""
        model = self._model
        diagonal = model.spaces.lumping("w").stiffness(float(model.coefficients.dt) * self.G.stress)
        return (np.sqrt(diagonal)[:, None] * self._noise).ravel()

    @cached_property
    def _noise(self) -> np.ndarray:
        model = self._model
        shape = model.spaces.nodes("w").points.shape
        return np.random.default_rng(0).normal(size=shape)[model.domain.ids(model.spaces["w"])]
