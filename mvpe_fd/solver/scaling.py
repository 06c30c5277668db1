"""Scales that make the equations independent of units, and the test for convergence.

Each unknown is multiplied by the root of its diagonal stiffness, and each equation divided by it.
All entries of the solution and the residual then share one unit, the root of a power, and the
Jacobian has a diagonal near 1 in any units and across any contrast between regions.
"""

import math
from functools import cached_property

import numpy as np

from ..geometry.materials import effective_viscosity
from ..geometry.monotonicity import isotropic_beta
from ..model.model import Model

_DRIFT = 0.5
_ROUND_OFF = 1e-15
_STALLED_AT_ROUND_OFF = 1e-11


class Scaling:
    """Scaled unknowns are `columns × z`; scaled equations are `rows × residual`."""

    def __init__(self, model: Model, held: np.ndarray) -> None:
        self._model, self._held = model, held
        ends = np.cumsum([part.data_ro.size for part in model.unknown.dat.split])
        self.fields = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self._state: tuple | None = None
        self._diagonal, self.version = np.empty(0), 0

    def update(self, t: float, dt: float) -> None:
        model = self._model
        state = (model.problem, dt, t if model.samples.material_changes else None)
        if state == self._state:
            return
        only_time_moved, self._state = state[:2] == (self._state or ())[:2], state
        m, length = model.samples.material(t), model.geometry.extent
        mu_eff, inertia = effective_viscosity(m, dt), m["rho"] / dt
        diffusion = m["kappa"] + isotropic_beta(model.problem.method.beta, model.geometry, m, dt)

        velocity = self._mass(inertia) + self._stiffness(mu_eff)
        storage = self._mass(1 / mu_eff)
        pressure = storage + self._stiffness(diffusion)
        diagonal = np.concatenate([velocity, pressure])
        if only_time_moved and abs(np.log(diagonal / self._diagonal)).max() < _DRIFT:
            return  # close enough, and new scales would cost a new multigrid hierarchy
        self._diagonal, self.version = diagonal, self.version + 1
        nodal = self._mass if model.rule.strain_degree else self._cell_mass
        strain = nodal(mu_eff * ((1 + m["alpha"] * dt) / dt) ** 2)
        self.columns = np.sqrt(self._spread(velocity, strain, pressure))
        self.rows = self._spread(1 / velocity, nodal(mu_eff) / nodal(1.0) ** 2, 1 / pressure) ** 0.5
        self.free_rows = self.rows.copy()
        self.rows[self._held] = self.columns[self._held]

        # The smallest eigenvalue of each block: it turns a residual into a bound on the error.
        resistance = inertia + mu_eff / length**2
        drainage = (1 / resistance + diffusion) / length**2
        self._softness = self._spread(
            self._mass(resistance) / velocity, strain / strain, self._mass(drainage) / pressure
        )
        self.flow_is_local = bool((pressure < 10 * storage).all())
        self.inertia_dominates = bool((inertia * length**2 > 50 * mu_eff).any())

    def norms(self, values: np.ndarray) -> np.ndarray:
        """The norm of each field, over all ranks."""
        squares = np.array([values[field] @ values[field] for field in self.fields])
        return np.sqrt(self._model.comm.allreduce(squares))

    def targets(
        self, x: np.ndarray, reactions: float, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """The residual norm at which each field has converged, and the one of a stall.

        Each field is measured against its own size. A field that is zero, as in a body at rest,
        can only reach the round-off of the other terms.
        """
        size = math.hypot(*self.norms(x), reactions)
        own = tolerance * self.norms(self._softness * x)
        return np.maximum(own, _ROUND_OFF * size), _STALLED_AT_ROUND_OFF * size

    def _cell_mass(self, density: np.ndarray | float) -> np.ndarray:
        return self._model.geometry.volumes * density

    def _mass(self, density: np.ndarray | float) -> np.ndarray:
        cells = self._model.geometry.cells
        shares = np.repeat(self._cell_mass(density) / cells.shape[1], cells.shape[1])
        return np.bincount(cells.ravel(), shares)

    def _stiffness(self, modulus: np.ndarray) -> np.ndarray:
        cells = self._model.geometry.cells
        return np.bincount(cells.ravel(), (self._unit_stiffness * modulus[:, None]).ravel())

    @cached_property
    def _unit_stiffness(self) -> np.ndarray:
        geometry = self._model.geometry
        gradients = geometry.hat_gradients(np.arange(len(geometry.cells)))
        return geometry.volumes[:, None] * (gradients**2).sum(axis=2)

    def _spread(self, *nodal: np.ndarray) -> np.ndarray:
        """From one value per node of the whole mesh to one per unknown of this rank."""
        model = self._model
        return np.concatenate(
            [
                np.repeat(values[model.domain.ids(part)], part.function_space().block_size)
                for values, part in zip(nodal, model.unknown.subfunctions, strict=True)
            ]
        )
