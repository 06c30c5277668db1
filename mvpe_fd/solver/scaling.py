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

from ..checks.oscillations import isotropic_beta
from ..fem.cell_values import CellValues
from ..model.model import Model
from ..parallel import anywhere, average, least, total
from ..physics.elastic_moduli import effective_viscosity

_DRIFT = 0.5
_TYPICAL_STRAIN = 1e-3  # in one step
_LOCAL = 1000  # diffusion over storage in a cell, up to which ILU does without multigrid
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
    """Of each field of the mechanics, for the material `m` with its fibres and its leak."""
    length, mu_eff, inertia = model.geometry.extent, effective_viscosity(m, dt), m["rho"] / dt
    resistance, relaxation = inertia + mu_eff / length**2, 1 / dt + m["alpha"]
    flow = m["kappa"] + isotropic_beta(model.problem.method.beta, model.domain.own, m, dt)
    # The pressure's smoothest shape drains through the tightest cells, or not at all.
    drainage = least(model.comm, flow) if model.meshed.facets_with("pressure").any() else 0.0
    hardness, fibres = mu_eff * relaxation**2, m["fibres"] / relaxation
    return {
        "w": Stiffness(inertia, mu_eff + fibres, softest=resistance),
        "p": Stiffness(
            1 / mu_eff + m["leak"],
            flow,
            softest=(1 / resistance + drainage) / length**2 + least(model.comm, m["leak"]),
        ),
        "strain": Stiffness(hardness, 0.0, softest=hardness, weight=mu_eff * relaxation),
    }


class _Part(NamedTuple):
    """One field's scales. The `diagonal` is for this rank's nodes, and the rest for its unknowns.

    `reach` is the root of its block's smallest eigenvalue: it turns a residual into an error.
    """

    diagonal: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    reach: np.ndarray
    mean_reach: float


class Scaling:
    """Scaled unknowns are `columns × z`; scaled equations are `rows × residual`.

    `version` counts the changes of the scales of the mechanics.
    """

    def __init__(self, model: Model, held: np.ndarray) -> None:
        self._model, self._held = model, held
        self._fields = [model.spaces.slices[name] for name in model.spaces.solved_names]
        self._state: tuple | None = None
        self._parts: dict[str, _Part] = {}
        self.version = 0

    def update(self, t: float, dt: float, may_lag: bool, species: Mapping[str, tuple]) -> None:
        """With `may_lag` those of the mechanics stay while they are close, to spare multigrid.

        `species` holds the size of each, and its diffusion in each cell.
        """
        if not (self._update_mechanics(t, dt, may_lag) or species):
            return
        self.species_are_local = True
        for name, (size, diffusion) in species.items():
            # At its size, a species counts as much as a typical step of the mechanics.
            weight = self._viscosity * _TYPICAL_STRAIN**2 / dt / size**2
            cells = Stiffness(weight / dt, weight * diffusion, weight / dt, weight)
            self._parts[name] = self._part(name, cells)
            self.species_are_local &= self._is_local(name, cells, _LOCAL)
        parts = [self._parts[name] for name in self._model.spaces.solved_names]
        self.columns, self.free_rows, self._reach = np.empty((3, len(self._held)))
        for own, part in zip(self._fields, parts, strict=True):
            self.columns[own], self.free_rows[own] = part.columns, part.rows
            self._reach[own] = part.reach
        self.rows = np.where(self._held, self.columns, self.free_rows)
        self._mean_reach = np.array([part.mean_reach for part in parts])

    def _update_mechanics(self, t: float, dt: float, may_lag: bool) -> bool:
        """Whether they have changed."""
        model = self._model
        state = (model.problem, dt, t if model.samples.material_changes else None)
        if state == self._state:
            return False
        may_lag, self._state = may_lag and state[:1] == (self._state or ())[:1], state
        material = model.samples.material(t)
        cells = stiffnesses(model, material | {"leak": self._leak()}, dt)
        parts = {name: self._part(name, stiffness) for name, stiffness in cells.items()}
        if may_lag and not anywhere(model.comm, [self._has_drifted(*p) for p in parts.items()]):
            return False
        self._parts, self.version = self._parts | parts, self.version + 1
        self._viscosity = average(model.comm, effective_viscosity(material, dt))
        self.flow_is_local = self._is_local("p", cells["p"], 10)
        is_sealed = not model.meshed.facets_with("pressure").any()
        self.hides_the_mean_pressure = is_sealed and not self._is_local("p", cells["p"], 1e16)
        self._uniform = is_sealed * self._uniform_pressure(parts["p"].diagonal)
        w, length = cells["w"], model.geometry.extent
        self.inertia_dominates = anywhere(model.comm, w.mass * length**2 > 50 * w.diffusion)
        return True

    def _has_drifted(self, name: str, part: _Part) -> bool:
        return not (abs(np.log(part.diagonal / self._parts[name].diagonal)) < _DRIFT).all()

    def _is_local(self, name: str, cells: Stiffness, limit: float) -> bool:
        """Whether the diagonal stays under this many times the mass."""
        mass = self._model.spaces.lumping(name).mass(cells.mass)
        return not anywhere(self._model.comm, self._parts[name].diagonal >= limit * mass)

    def _part(self, name: str, cells: Stiffness) -> _Part:
        spaces = self._model.spaces
        lumping, entries = spaces.lumping(name), spaces[name].block_size
        diagonal = lumping.mass(cells.mass) + lumping.stiffness(cells.diffusion)
        columns, softness = np.sqrt(diagonal), lumping.mass(cells.softest) / diagonal
        rows = lumping.mass(cells.weight) / lumping.volumes / columns
        columns, rows, reach = (v.repeat(entries) for v in (columns, rows, np.sqrt(softness)))
        return _Part(diagonal, columns, rows, reach, average(self._model.comm, softness) ** 0.5)

    def norms(self, values: np.ndarray, with_mean: bool = True) -> np.ndarray:
        """The norm of each field over all ranks, and last the size of its uniform pressure.

        That part of a residual is the fluid that a sealed body loses. With a large κ it would be
        lost in the round-off of the flow.
        """
        sums = [values[field] @ values[field] for field in self._fields]
        sums.append(values[self._model.spaces.slices["p"]] @ self._uniform if with_mean else 0.0)
        *squares, mean = total(self._model.comm, np.array(sums))
        return np.array([*np.sqrt(squares), abs(mean)])

    def residuals_as_large_as(self, x: np.ndarray) -> np.ndarray:
        """For each of the `norms`, the residual that can make an error as large as some field."""
        sizes = self.norms(self._reach * x)[:-1]
        mechanics = sizes[
            : len(sizes) - len(self._model.spaces.species)
        ]  # a species has its own unit
        mechanics[:] = np.minimum(mechanics, mechanics.min() / _CROSSING)
        limits = self._mean_reach * sizes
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
        """It has norm 1 when scaled."""
        return np.sqrt(diagonal / total(self._model.comm, diagonal.sum()))
