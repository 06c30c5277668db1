"""Keeps Newton's method on the physical solution of a step.

A sudden load can make it converge to an inverted mesh, or carry a nonlinear law past a pole to a
second root. So an update is shortened until volumes and stresses change moderately.
"""

from functools import cached_property, reduce

import numpy as np
import ufl

from ..case.solid_laws import stiffens
from ..fem.assembly import set_values
from ..fem.cell_values import CellValues
from ..model.model import Model
from ..parallel import anywhere, largest
from ..physics.solid_law import effective_viscosity
from .poles import Poles

_LARGEST_CHANGE = 0.1  # of a cell's volume, in one iteration
_LARGEST_STRAIN = 0.2  # likewise, with a penalty
_MAX_HALVINGS = 8
_SMALL = 1e-3
_NEGLIGIBLE = 1e-4  # a strain that needs no check


class NewtonDamping:
    """Shortens Newton updates, and checks that a solution is physical.

    The paper's law has only one root with positive volumes. Damping `is_needed` for any other law,
    for coefficients that depend on the state, and for penalties.
    """

    def __init__(self, model: Model, has_penalties: bool) -> None:
        self._model, new, old = model, model.forms.new, model.old
        is_nonlinear = model.rule.nonlinear_laws or stiffens(model.problem)
        # Before a penalty acts, an update would go far into its range, as a node does into a tool.
        self._limits_strain = has_penalties
        self.is_needed = is_nonlinear or model.samples.uses_state or self._limits_strain
        # Halfway too: a cell that is turned inside out twice has a positive volume again.
        halfway = new.replace(displacement=(old.displacement + new.displacement) / 2)
        least = ufl.min_value(new.volume_ratio, halfway.volume_ratio)
        if "inelastic" in model.spaces.names:  # too long a step of shrinkage turns G over
            G, trace = new.G, ufl.tr(new.G)
            second = [trace**2 - ufl.inner(G, G)] if new.dimension == 3 else []
            least = reduce(ufl.min_value, [least, trace, *second, ufl.det(G)])
        self.poles, rule = Poles(model), model.rule
        # The balance of a further field may take its volumes at the vertices.
        inside = rule.at_nodes(2) if rule.degree == 2 and model.spaces.in_block else rule.inside
        self._inverted = CellValues(model.domain, ufl.conditional(least > 0, 0, 1), inside)

    def inverts_a_cell(self) -> bool:
        """Whether the workspace's unknown inverts a cell."""
        return anywhere(self._model.comm, self._inverted() != 0)

    def has_negative_permeability(self) -> bool:
        """Whether a user's law makes the permeability negative in some direction."""
        if not self._model.problem.laws.permeability:
            return False
        kappa = self._permeability()
        directions = np.linalg.eigvalsh(np.nan_to_num(kappa + kappa.transpose(0, 2, 1)))
        return anywhere(self._model.comm, directions[:, 0] < -1e-12 * abs(directions[:, -1]))

    def safe_guess(self, guess: np.ndarray) -> np.ndarray:
        """Shorten a guess's motion as an update's: it could also carry a law past a pole."""
        if not self.is_needed:
            return guess
        motion, velocity = np.zeros_like(guess), self._model.spaces.slices["w"]
        motion[velocity] = guess[velocity]
        return guess - (1 - self.safe_fraction(guess - motion, motion)) * motion

    def safe_fraction(self, start: np.ndarray, change: np.ndarray) -> float:
        """Return the fraction of a change of the unknown that can safely be taken."""
        comm, fraction = self._model.comm, 1 / max(1, self.poles.excess(start, start + change))
        if self._strain_bound(change) < _NEGLIGIBLE:
            return fraction
        volumes, stresses = self._cells_at(start)
        for _ in range(_MAX_HALVINGS):
            new_volumes, new_stresses = self._cells_at(start + fraction * change)
            swelling = np.nan_to_num(abs(new_volumes / volumes - 1), nan=0.0)
            excess = largest(comm, swelling) / _LARGEST_CHANGE
            excess = max(excess, 0.95 * self.poles.excess(start, start + fraction * change))
            if self._limits_strain:
                strains = np.nan_to_num(abs(new_stresses - stresses), posinf=0)
                sizes = np.maximum(_LARGEST_STRAIN, abs(stresses).max(axis=1, keepdims=True))
                excess = max(excess, min(largest(comm, strains / sizes), 1e3))
            if excess > 1:
                fraction *= 0.95 / excess
            elif self._crosses_a_pole(start, fraction * change, stresses, new_stresses):
                fraction /= 2
            else:
                break
        return fraction

    def _strain_bound(self, change: np.ndarray) -> float:
        """Return about the most that a change of the unknown can strain any cell."""
        spaces, dt = self._model.spaces, self._model.coefficients.dt.dat.data_ro[0]
        motions = dt * change[spaces.slices["w"]] / spaces.spacings
        strains = [change[spaces.slices[name]] for name in spaces.eliminated]
        return largest(self._model.comm, np.nan_to_num(abs(np.r_[motions, *strains]), nan=1))

    def _crosses_a_pole(
        self, start: np.ndarray, change: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> bool:
        """Whether the stress becomes undefined, or jumps against its tangent or far beyond it."""
        comm, jumps = self._model.comm, np.linalg.norm(after - before, axis=1)
        if anywhere(comm, ~np.isfinite(after)):
            return True
        is_large = jumps > np.maximum(_SMALL, 0.5 * np.linalg.norm(before, axis=1))
        if not anywhere(comm, is_large):
            return False
        tangent = (self._cells_at(start + _SMALL * change)[1] - before) / _SMALL
        return anywhere(comm, is_large & ((tangent * (after - before)).sum(axis=1) < jumps**2 / 4))

    def _cells_at(self, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return J and the stress in each cell, for a value of the unknown."""
        set_values(self._model.work.unknown, unknown)
        values = self._volume_and_stress()
        return values[:, 0], values[:, 1:]

    @cached_property
    def _volume_and_stress(self) -> CellValues:
        """Evaluates J, and the stress in units of the stiffness that the step meets."""
        new, dt = self._model.forms.new, self._model.coefficients.dt
        modulus = effective_viscosity(new.solid, dt) / dt
        stress = [new.stress[index] / modulus for index in np.ndindex(new.stress.ufl_shape)]
        return CellValues(self._model.domain, ufl.as_vector([new.volume_ratio, *stress]))

    @cached_property
    def _permeability(self) -> CellValues:
        new = self._model.forms.new
        return CellValues(self._model.domain, new.permeability * ufl.Identity(new.dimension))
