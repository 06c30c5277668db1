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

from ..case.no_fluid import has_fluid
from ..case.solid_laws import stiffens
from ..fem.cell_values import CellValues
from ..mesh.checks.oscillations import isotropic_beta
from ..model.model import Model
from ..model.workspace import Step
from ..parallel import anywhere, average, least, total
from ..physics.solid_law import SolidLaw, eased, effective_viscosity, with_values
from ..physics.stiffness import stiffening
from ..physics.tools.contact import DRAINAGE_PENALTY, PENALTY

_DRIFT = 0.5  # the logarithm of the factor by which a scale may be out of date
_TYPICAL_STRAIN = 1e-3  # in one step
_LOCAL = 1000  # diffusion over storage in a cell, up to which ILU does without multigrid
_CROSSING = 0.1  # about how much of the worst error in one field reaches another


class Stiffness(NamedTuple):
    """A rough model of one field's equation, with a value for each cell.

    The equation, times `weight`, is about `mass` z − div(`diffusion` ∇z). `softest` is the smallest
    eigenvalue of that operator, which belongs to the smoothest shape of z.
    """

    mass: Any
    diffusion: Any
    softest: Any
    weight: Any = 1.0


def stiffnesses(
    model: Model, solid: SolidLaw, fibres: np.ndarray, leak: Any, dt: float
) -> dict[str, Stiffness]:
    """Return the `Stiffness` of w, p and ε. `fibres` is their modulus, and `leak` is −∂f_p/∂p."""
    length, mu_eff, inertia = model.geometry.extent, effective_viscosity(solid, dt), solid.rho / dt
    resistance, relaxation = inertia + mu_eff / length**2, 1 / dt + solid.alpha
    beta = isotropic_beta(model.problem.method.beta, model.domain.own, solid, dt)
    compliance = 1 / mu_eff
    if "b" in model.spaces.names:  # in a short step, inertia holds the cell's own velocity back
        slowing = 1 + 2 * beta * inertia
        beta, compliance = beta / slowing, compliance / slowing
    # The pressure's smoothest shape drains through the tightest cells, or not at all.
    is_drained = model.meshed.drained_facets.any()
    drainage = least(model.comm, solid.kappa + beta) if is_drained else 0.0
    softest_pressure = (1 / resistance + drainage) / length**2 + least(model.comm, leak)
    found = {
        "w": Stiffness(inertia, mu_eff + fibres / relaxation, softest=resistance),
        "p": Stiffness(compliance + leak, solid.largest_kappa + beta, softest=softest_pressure),
    }
    if not has_fluid(model.problem):  # every pressure is prescribed
        found["p"] = Stiffness(compliance, 0.0, softest=compliance)
    rates = {
        name: rate
        for name, (*_, rate) in zip(model.problem.relaxation, solid.branches, strict=True)
    }
    for name in model.spaces.strains:
        own = relaxation + rates.get(model.spaces.fields[name].branch, 0)
        found[name] = Stiffness(mu_eff * own**2, 0.0, softest=mu_eff * own**2, weight=mu_eff * own)
    return found


class _FieldScales(NamedTuple):
    """The scales of one field: `diagonal` for each node, and the rest for each unknown.

    `reach` is the root of the smallest eigenvalue of its scaled block. A residual over it is an
    error.
    """

    diagonal: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    reach: np.ndarray
    mean_reach: float


class Scaling:
    """The scales of one step. Scaled unknowns are `columns × z`, and equations `rows × residual`.

    `free_rows` scales every row as an equation, even a prescribed one. `version` counts how often
    the scales of w, p and ε have changed. `stiffer_by` is the tissue's stiffness before the step
    over that at rest, and `effective_viscosity` its μ_eff, in each cell.
    """

    def __init__(self, model: Model, held: np.ndarray) -> None:
        self._model, self._held = model, held
        self._fields = [model.spaces.slices[name] for name in model.spaces.solved_names]
        self._state: tuple | None = None
        self._parts: dict[str, _FieldScales] = {}
        self.version = 0

    def update(self, step: Step, may_lag: bool, species: Mapping[str, tuple]) -> None:
        """Compute the scales for a step. `species` has each one's size, and diffusion in each cell.

        With `may_lag`, scales that have hardly changed are kept, so that multigrid need not be
        rebuilt.
        """
        dt = step.dt
        if not (self._update_mechanics(step, may_lag) or species):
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

    def _update_mechanics(self, step: Step, may_lag: bool) -> bool:
        """Compute the scales of w, p and ε, and return whether they have changed."""
        model, t, dt = self._model, step.time_of_data, step.dt
        state = (model.problem, dt, step.easing, t if model.samples.material_changes else None)
        if state == self._state and not stiffens(model.problem):
            return False
        may_lag = may_lag and self._state is not None and self._state[0] is model.problem
        self._state = state
        self.stiffer_by = self._stiffening()
        material = with_values(
            eased(model.samples.material(t), step.easing), stiffer_by=self.stiffer_by
        )
        self.effective_viscosity = effective_viscosity(material, dt)
        cells = stiffnesses(model, material, model.samples.fibre_modulus(t), self._leak(), dt)
        parts = {name: self._part(name, stiffness) for name, stiffness in cells.items()}
        if may_lag and not anywhere(model.comm, [self._has_drifted(*p) for p in parts.items()]):
            return False
        self._parts, self.version = self._parts | parts, self.version + 1
        self._viscosity = average(model.comm, self.effective_viscosity)
        self.flow_is_local = self._is_local("p", cells["p"], 10)
        is_sealed = not model.meshed.drained_facets.any()
        self.hides_the_mean_pressure = is_sealed and not self._is_local("p", cells["p"], 1e16)
        uniform = self._uniform_pressure(parts["p"].diagonal)
        self._uniform = uniform if is_sealed else np.zeros_like(uniform)
        w, length = cells["w"], model.geometry.extent
        self.inertia_dominates = anywhere(model.comm, w.mass * length**2 > 50 * w.diffusion)
        return True

    def _has_drifted(self, name: str, part: _FieldScales) -> bool:
        return not (abs(np.log(part.diagonal / self._parts[name].diagonal)) < _DRIFT).all()

    def _is_local(self, name: str, cells: Stiffness, limit: float) -> bool:
        """Whether diffusion hardly leaves a cell: the diagonal is under `limit` times the mass."""
        mass = self._model.spaces.lumping(name).mass(cells.mass)
        return not anywhere(self._model.comm, self._parts[name].diagonal >= limit * mass)

    def _part(self, name: str, cells: Stiffness) -> _FieldScales:
        spaces = self._model.spaces
        lumping, entries = spaces.lumping(name), spaces[name].block_size
        diagonal = lumping.mass(cells.mass) + lumping.stiffness(cells.diffusion)
        columns, softness = np.sqrt(diagonal), lumping.mass(cells.softest) / diagonal
        rows = lumping.mass(cells.weight) / lumping.volumes / columns
        columns, rows, reach = (v.repeat(entries) for v in (columns, rows, np.sqrt(softness)))
        return _FieldScales(
            diagonal, columns, rows, reach, average(self._model.comm, softness) ** 0.5
        )

    def norms(self, values: np.ndarray, with_mean: bool = True) -> np.ndarray:
        """Return the norm of each field, followed by the size of the uniform part of the pressure.

        In a residual, that part is the fluid that a sealed body loses. With a large κ the
        pressure's own norm would hide it under round-off.
        """
        sums = [values[field] @ values[field] for field in self._fields]
        sums.append(values[self._model.spaces.slices["p"]] @ self._uniform if with_mean else 0.0)
        *squares, mean = total(self._model.comm, np.array(sums))
        return np.array([*np.sqrt(squares), abs(mean)])

    def residuals_as_large_as(self, x: np.ndarray) -> np.ndarray:
        """Return, for each of the `norms`, the residual that makes an error as large as a field."""
        sizes = self.norms(self._reach * x)[:-1]
        mechanics = sizes[: 2 + len(self._model.spaces.strains)]  # a species has its own unit
        if not has_fluid(self._model.problem):  # or the zero pressure would allow no error at all
            mechanics[1] = mechanics[0]
        mechanics[:] = np.minimum(mechanics, mechanics.min() / _CROSSING)
        limits = self._mean_reach * sizes
        return np.append(limits, limits[self._model.spaces.solved_names.index("p")])

    def without_penalties(self, residual: np.ndarray) -> float:
        """Return the share of a residual's norm that is left without the tools' penalties.

        They make a small error at a tool look large. Linear solves must not stop for that.
        """
        if not self._model.meshed.tools:
            return 1.0
        relieved = residual / self._penalties
        part, whole = total(self._model.comm, np.array([relieved @ relieved, residual @ residual]))
        return float(np.sqrt(part / whole)) if whole else 1.0

    @cached_property
    def _penalties(self) -> np.ndarray:
        model, penalties = self._model, np.ones(len(self._held))
        facets = np.any([tool.facets for tool in model.meshed.tools.values()], axis=0)
        for name, penalty in (("w", PENALTY), ("p", DRAINAGE_PENALTY)):
            touched = model.spaces.nodes(name).sum_on_facets(1.0 * facets) > 0
            rows = touched[model.domain.ids(model.spaces[name])]
            model.spaces.at_nodes(name, penalties)[rows] = penalty
        return penalties

    @cached_property
    def _stiffening(self) -> Callable[[], Any]:
        """Evaluates `stiffer_by` for the workspace's state."""
        model = self._model
        if not stiffens(model.problem):
            return lambda: 1.0
        values = CellValues(model.domain, stiffening(model.forms.old, model.coefficients.dt))
        return lambda: np.nan_to_num(values(), nan=1.0, posinf=1.0)

    @cached_property
    def _leak(self) -> Callable[[], Any]:
        """Evaluates −∂f_p/∂p in each cell, for the workspace's state."""
        model = self._model
        leak = -model.tissue.slope(model.tissue.values["fluid_source"], "p", model.forms.old)
        if isinstance(leak, Zero):
            return lambda: 0.0
        values = CellValues(model.domain, leak)
        return lambda: np.nan_to_num(values(), posinf=0).clip(min=0)

    def _uniform_pressure(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the scaled uniform pressure of norm 1."""
        return np.sqrt(diagonal / total(self._model.comm, diagonal.sum()))
