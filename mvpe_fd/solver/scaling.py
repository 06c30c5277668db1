"""Scales that make the equations independent of units.

Each unknown is multiplied by the root of its diagonal stiffness, and each equation divided by it.
All entries of the solution and the residual then share one unit, the root of a power, and the
Jacobian has a diagonal near 1 in any units and across any contrast between regions.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ufl.classes import Zero

from ..checks.monotonicity import isotropic_beta
from ..inputs.materials import effective_viscosity
from ..model.cell_values import CellValues
from ..model.model import Model

_DRIFT = 0.5
_CROSSING = 0.1  # about how much of the worst error in one field reaches another


class Stiffness(NamedTuple):
    """In each cell, `weight` times a field's equation is about `mass` z − div(`diffusion` ∇z).

    `softest` is what it does to the smoothest shape that z can take.
    """

    mass: Any
    diffusion: Any
    softest: Any
    weight: Any = 1.0


def stiffnesses(model: Model, m: Mapping[str, np.ndarray], dt: float) -> dict[str, Stiffness]:
    """Of each solved field, for the material `m` with its fibres and its leak."""
    length, mu_eff, inertia = model.geometry.extent, effective_viscosity(m, dt), m["rho"] / dt
    resistance, relaxation = inertia + mu_eff / length**2, 1 / dt + m["alpha"]
    flow = m["kappa"] + isotropic_beta(model.problem.method.beta, model.geometry, m, dt)
    # The pressure's smoothest shape drains through the tightest cells, or not at all.
    drainage = flow.min() if model.layout.facets_with("pressure").any() else 0.0
    hardness, fibres = mu_eff * relaxation**2, m["fibres"] / relaxation
    return {
        "w": Stiffness(inertia, mu_eff + fibres, softest=resistance),
        "p": Stiffness(
            1 / mu_eff + m["leak"],
            flow,
            softest=(1 / resistance + drainage) / length**2 + np.min(m["leak"]),
        ),
        "strain": Stiffness(hardness, 0.0, softest=hardness, weight=mu_eff * relaxation),
    }


class Scaling:
    """Scaled unknowns are `columns × z`; scaled equations are `rows × residual`."""

    def __init__(self, model: Model, held: np.ndarray) -> None:
        self._model, self._held = model, held
        self._fields = [model.spaces.slices[name] for name in model.spaces.solved_names]
        self._state: tuple | None = None
        self._diagonal, self.version = np.empty(0), 0

    def update(self, t: float, dt: float, may_lag: bool) -> None:
        """With `may_lag` they stay while they are close, as new ones cost a new multigrid."""
        model = self._model
        state = (model.problem, dt, t if model.samples.material_changes else None)
        if state == self._state:
            return
        may_lag, self._state = may_lag and state[:1] == (self._state or ())[:1], state
        cells = stiffnesses(model, model.samples.material(t) | {"leak": self._leak()}, dt)
        diagonal = {n: self._mass(n, s.mass) + self._laplacian(n, s) for n, s in cells.items()}
        whole = np.concatenate(list(diagonal.values()))
        if may_lag and abs(np.log(whole / self._diagonal)).max() < _DRIFT:
            return
        self._diagonal, self.version = whole, self.version + 1
        self.columns = np.sqrt(self._spread(diagonal))
        weights = {n: self._mass(n, s.weight) / self._mass(n, 1.0) for n, s in cells.items()}
        self.free_rows = self._spread(weights) / self.columns
        self.rows = np.where(self._held, self.columns, self.free_rows)

        # The smallest eigenvalue of each block: it turns a residual into a bound on the error.
        softness = {n: self._mass(n, s.softest) / diagonal[n] for n, s in cells.items()}
        self._reach = np.sqrt(self._spread(softness))
        self._mean_reach = np.sqrt([softness[name].mean() for name in model.spaces.solved_names])
        self._uniform = self._uniform_pressure(diagonal["p"])
        w, p = cells["w"], cells["p"]
        self.flow_is_local = bool((diagonal["p"] < 10 * self._mass("p", p.mass)).all())
        self.inertia_dominates = bool((w.mass * model.geometry.extent**2 > 50 * w.diffusion).any())

    def norms(self, values: np.ndarray, with_mean: bool = True) -> np.ndarray:
        """The norm of each field over all ranks, and last the size of its uniform pressure.

        That part of a residual is the fluid that a sealed body loses. With a large κ it would be
        lost in the round-off of the flow.
        """
        sums = [values[field] @ values[field] for field in self._fields]
        sums.append(values[self._model.spaces.slices["p"]] @ self._uniform if with_mean else 0.0)
        *squares, mean = self._model.comm.allreduce(np.array(sums))
        return np.array([*np.sqrt(squares), abs(mean)])

    def residuals_as_large_as(self, x: np.ndarray) -> np.ndarray:
        """For each of the `norms`, the residual that can make an error as large as some field."""
        sizes = self.norms(self._reach * x)[:-1]
        limits = self._mean_reach * np.minimum(sizes, sizes.min() / _CROSSING)
        return np.append(limits, limits[self._model.spaces.solved_names.index("p")])

    @cached_property
    def _leak(self) -> Callable[[], Any]:
        """In each cell, for the workspace's state."""
        model = self._model
        leak = -model.tissue.slope(model.tissue.values["fluid_source"], "p", model.forms.old)
        if isinstance(leak, Zero):
            return lambda: 0.0
        values = CellValues(model.domain, leak)
        return lambda: np.nan_to_num(values(), posinf=0).clip(min=0)

    def _uniform_pressure(self, diagonal: np.ndarray) -> np.ndarray:
        """It has norm 1 when scaled, or is zero where some pressure is prescribed."""
        model = self._model
        own = diagonal[model.domain.ids(model.spaces["p"])]
        return np.sqrt(own / diagonal.sum()) * (not model.layout.facets_with("pressure").any())

    def _mass(self, name: str, density: np.ndarray | float) -> np.ndarray:
        """The lumped mass at each node of a field, on the whole mesh."""
        nodes = self._model.spaces.nodes(name)
        return nodes.sum(self._model.geometry.true_volumes * density / len(nodes.places))

    def _laplacian(self, name: str, stiffness: Stiffness) -> np.ndarray | float:
        nodes = self._model.spaces.nodes(name)
        if not nodes.is_continuous:
            return 0.0
        # A midpoint's function is about twice as steep as those of the edge's ends.
        steepness = nodes.places.T * (nodes.places > 0).sum(axis=1) ** 2
        return nodes.sum(
            self._unit_stiffness @ steepness * np.reshape(stiffness.diffusion, (-1, 1))
        )

    @cached_property
    def _unit_stiffness(self) -> np.ndarray:
        geometry = self._model.geometry
        gradients = geometry.hat_gradients(np.arange(len(geometry.cells)))
        return geometry.true_volumes[:, None] * (gradients**2).sum(axis=2)

    def _spread(self, nodal: Mapping[str, np.ndarray]) -> np.ndarray:
        """From one value per node of the whole mesh to one per unknown of this rank."""
        spaces, ids = self._model.spaces, self._model.domain.ids
        return np.concatenate(
            [np.repeat(nodal[n][ids(spaces[n])], spaces[n].block_size) for n in spaces.solved_names]
        )
