"""Scales that make the equations independent of units.

Each unknown is multiplied by the root of its diagonal stiffness, and each equation divided by it.
All entries of the solution and the residual then share one unit, the root of a power, and the
Jacobian has a diagonal near 1 in any units and across any contrast between regions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..case.no_fluid import has_fluid
from ..fem.assembly import get_values, set_values
from ..model.step_coefficients import StepCoefficients
from ..parallel import anywhere, average, largest, least, total
from ..physics.safeguards import Penalty
from ..physics.state_fields import LEAST_EXCHANGE
from .nonlinear_system import NonlinearSystem

_DRIFT = 0.5  # the logarithm of the factor by which a scale may be out of date
_TYPICAL_STRAIN = 1e-3  # in one step
_LOCAL = 1000  # diffusion over storage in a cell, up to which ILU does without multigrid
_SMALLEST = 1e-120  # the size of a field, whose square must not underflow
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
    the scales of w, p and ε have changed, and `velocity_version` how often that has changed the
    scaled matrix of w. `cells` has the values of `step_coefficients` in each cell.
    """

    def __init__(self, equations: NonlinearSystem, penalties: Sequence[Penalty]) -> None:
        self._equations, self._constrained = equations, equations.constrained
        self._model = model = equations.model
        spaces = model.spaces
        # The inner pressures count as a part of p.
        self._names = [name for name in spaces.solved_names if name not in spaces.inner]
        self._fields = [spaces.pressure if n == "p" else spaces.slices[n] for n in self._names]
        self._coefficients, self._penalties = StepCoefficients(model), self._in_rows(penalties)
        self.cells: dict[str, np.ndarray] = {}
        self._parts: dict[str, _FieldScales] = {}
        self.version = self.velocity_version = 0
        self._velocity_profile = np.array(np.inf)

    def update(self, unknown: np.ndarray, is_solved: bool, may_lag: bool) -> None:
        """Compute the scales for the workspace's step, from its `unknown` or a guess of it.

        With `may_lag`, scales that have hardly changed are kept, so that multigrid need not be
        rebuilt.
        """
        spaces, before, self.cells = self._model.spaces, self.cells, self._coefficients()
        is_new = not before or any((before[name] != v).any() for name, v in self.cells.items())
        has_changed = anywhere(self._model.comm, is_new) and self._update_mechanics(may_lag)
        if not (has_changed or spaces.in_block):
            return
        self._update_block(unknown, is_solved)
        parts = [self._parts[name] for name in self._names]
        self.columns, self.free_rows, self._reach = np.empty((3, len(self._constrained)))
        for own, part in zip(self._fields, parts, strict=True):
            self.columns[own], self.free_rows[own] = part.columns, part.rows
            self._reach[own] = part.reach
        self.rows = np.where(self._constrained, self.columns, self.free_rows)
        self._mean_reach = np.array([part.mean_reach for part in parts])

    def _update_mechanics(self, may_lag: bool) -> bool:
        """Compute the scales of w, p and ε, and return whether they have changed."""
        model, cells = self._model, self._stiffnesses()
        parts = {name: self._part(name, stiffness) for name, stiffness in cells.items()}
        whole = parts["p"].diagonal
        if model.spaces.inner:
            parts["p"] = self._with_inner_pressures(parts["p"], cells["p"])
        may_lag = may_lag and self.version > 0
        if may_lag and not anywhere(model.comm, [self._has_drifted(*p) for p in parts.items()]):
            return False
        self._parts, self.version = self._parts | parts, self.version + 1
        self._note_the_velocity(parts["w"])
        self._viscosity = average(model.comm, self.cells["mu_eff"])
        self.flow_is_local = self._is_local("p", whole, cells["p"], 10)
        is_sealed = not model.meshed.drained_facets.any()
        self.hides_the_mean_pressure = is_sealed and not self._is_local(
            "p", whole, cells["p"], 1e16
        )
        uniform = self._uniform_pressure(parts["p"].diagonal * ~model.unused[model.spaces.pressure])
        self._uniform = uniform if is_sealed else np.zeros_like(uniform)
        w, length = cells["w"], model.geometry.extent
        self.inertia_dominates = anywhere(model.comm, w.mass * length**2 > 50 * w.diffusion)
        return True

    def _note_the_velocity(self, w: _FieldScales) -> None:
        """A new Δt changes all scales of an elastic body alike, and so leaves its scaled matrix."""
        comm, logarithms = self._model.comm, 2 * np.log([w.columns, w.reach])
        logarithms[0] -= average(comm, logarithms[0])
        if anywhere(comm, abs(logarithms - self._velocity_profile) > _DRIFT):
            self._velocity_profile = logarithms
            self.velocity_version += 1

    def _stiffnesses(self) -> dict[str, Stiffness]:
        """Return the `Stiffness` of w, p and each eliminated strain."""
        model, cells, length = self._model, self.cells, self._model.geometry.extent
        mu_eff, inertia, beta, leak = (cells[n] for n in ("mu_eff", "inertia", "beta", "leak"))
        resistance, compliance = inertia + mu_eff / length**2, cells["compliance"]
        # The pressure's smoothest shape drains through the tightest cells, or not at all.
        is_drained = model.meshed.drained_facets.any()
        leaving = cells["least kappa"] + (0 if model.spaces.inner else beta)
        drainage = least(model.comm, leaving) if is_drained else 0.0
        softest_pressure = (1 / resistance + drainage) / length**2 + least(model.comm, leak)
        found = {
            "w": Stiffness(inertia, cells["stiffest"], softest=resistance),
            "p": Stiffness(compliance + leak, cells["largest kappa"] + beta, softest_pressure),
        }
        if not has_fluid(model.problem):  # every pressure is prescribed
            found["p"] = Stiffness(compliance, 0.0, softest=compliance)
        for name in model.spaces.eliminated:
            rate = cells[f"mass of {name}"]
            found[name] = Stiffness(mu_eff * rate**2, 0.0, mu_eff * rate**2, weight=mu_eff * rate)
        return found

    def _update_block(self, unknown: np.ndarray, is_solved: bool) -> None:
        """Scale each further field so that its size counts as a typical step of the rest."""
        model, dt = self._model, float(self._model.coefficients.dt)
        self.block_is_local = True
        for name, size in self._sizes(unknown, is_solved).items():
            mass, diffusion = self.cells[f"mass of {name}"], self.cells[f"diffusion of {name}"]
            power = self._viscosity * (_TYPICAL_STRAIN / dt) ** 2
            weight = power / size**2 / average(model.comm, mass)
            cells = Stiffness(weight * mass, weight * diffusion, weight * mass, weight)
            self._parts[name] = self._part(name, cells)
            self.block_is_local &= self._is_local(name, self._parts[name].diagonal, cells, _LOCAL)

    def _sizes(self, unknown: np.ndarray, is_solved: bool) -> dict[str, float]:
        """Estimate each further field's size in this step; if it is zero, from its sources."""
        model, equations, spaces = self._model, self._equations, self._model.spaces
        if not spaces.in_block:
            return {}
        values = np.maximum(abs(unknown), abs(get_values(model.work.state)[spaces.solved]))
        if not is_solved:
            set_values(model.work.unknown, unknown)
            sources = np.nan_to_num(abs(equations.residual()), posinf=0)
            values = np.maximum(values, abs(equations.prescribed()))
            for name in spaces.in_block:  # only a part of the gain, as a stiff term overrates it
                own, mass = spaces.slices[name], self.cells[f"mass of {name}"]
                gains = sources[own] / spaces.lumping(name).mass(mass)
                values[own] = np.maximum(values[own], 1e-2 * gains)
        sizes = {name: largest(model.comm, values[spaces.slices[name]]) for name in spaces.in_block}
        return {
            name: np.clip(size or 1.0, _SMALLEST, 1 / _SMALLEST) for name, size in sizes.items()
        }

    def _has_drifted(self, name: str, part: _FieldScales) -> bool:
        return not (abs(np.log(part.diagonal / self._parts[name].diagonal)) < _DRIFT).all()

    def _is_local(self, name: str, diagonal: np.ndarray, cells: Stiffness, limit: float) -> bool:
        """Whether diffusion hardly leaves a cell: the diagonal is under `limit` times the mass."""
        mass = self._model.spaces.lumping(name).mass(cells.mass)
        return not anywhere(self._model.comm, diagonal >= limit * mass)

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

    def _with_inner_pressures(self, whole: _FieldScales, cells: Stiffness) -> _FieldScales:
        """Return the scales of p and the inner pressures, from those of a `whole` pressure.

        Where there are inner ones, each has its own material's cells, and p only conducts.
        """
        model, lumping = self._model, self._model.spaces.lumping("p")
        interfaces, vertices = model.meshed.interfaces, model.domain.ids(model.spaces["p"])
        colours = interfaces.colours[model.domain.own_cells]

        def of_cells(mask: Any, mass: Any, diffusion: Any) -> np.ndarray:
            return lumping.mass(mask * mass) + lumping.stiffness(mask * diffusion)

        conducting = of_cells(1, LEAST_EXCHANGE * cells.mass, self.cells["largest kappa"])
        own = [of_cells(colours == colour, *cells[:2]) for colour in range(interfaces.count)]
        inner = np.where(interfaces.sides[vertices].T, own, whole.diagonal).T.ravel()
        continuous = np.where(interfaces.vertices[vertices], conducting, whole.diagonal)
        diagonal = np.append(continuous, inner)
        columns = np.sqrt(diagonal)
        reach = np.append(whole.reach, whole.reach.repeat(interfaces.count))
        return _FieldScales(diagonal, columns, 1 / columns, reach, whole.mean_reach)

    def norms(self, values: np.ndarray, with_mean: bool = True) -> np.ndarray:
        """Return the norm of each field, followed by the size of the uniform part of the pressure.

        In a residual, that part is the fluid that a sealed body loses. With a large κ the
        pressure's own norm would hide it under round-off.
        """
        sums = [values[field] @ values[field] for field in self._fields]
        sums.append(values[self._model.spaces.pressure] @ self._uniform if with_mean else 0.0)
        *squares, mean = total(self._model.comm, np.array(sums))
        return np.array([*np.sqrt(squares), abs(mean)])

    def residuals_as_large_as(self, x: np.ndarray) -> np.ndarray:
        """Return, for each of the `norms`, the residual that makes an error as large as a field."""
        sizes = self.norms(self._reach * x)[:-1]
        # The other fields have their own units.
        mechanics = sizes[: 2 + len(self._model.spaces.eliminated)]
        if not has_fluid(self._model.problem):  # or the zero pressure would allow no error at all
            mechanics[1] = mechanics[0]
        mechanics[:] = np.minimum(mechanics, mechanics.min() / _CROSSING)
        limits = self._mean_reach * sizes
        return np.append(limits, limits[self._names.index("p")])

    def without_penalties(self, residual: np.ndarray) -> float:
        """Return the share of a residual's norm that is left without the terms' penalties.

        They make a small error look large where they act. Linear solves must not stop for that.
        """
        if self._penalties is None:
            return 1.0
        relieved = residual / self._penalties
        part, whole = total(self._model.comm, np.array([relieved @ relieved, residual @ residual]))
        return float(np.sqrt(part / whole)) if whole else 1.0

    def _in_rows(self, penalties: Sequence[Penalty]) -> np.ndarray | None:
        """Return the size of the penalty in each row, which is 1 where there is none."""
        model, sizes = self._model, np.ones(len(self._constrained))
        for field, facets, size in penalties:
            touched = model.spaces.nodes(field).sum_on_facets(1.0 * facets) > 0
            own = model.domain.ids(model.spaces[field])
            model.spaces.at_nodes(field, sizes)[touched[own]] = size
        return sizes if penalties else None

    def _uniform_pressure(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the scaled uniform pressure of norm 1."""
        return np.sqrt(diagonal / total(self._model.comm, diagonal.sum()))
