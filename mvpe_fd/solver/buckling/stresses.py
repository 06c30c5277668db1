"""The stress in each cell, which tells when the stability must be checked, and over what time."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import ufl

from ...case.no_fluid import has_fluid
from ...case.unchecked_problem import has_inertia
from ...fem.assembly import temporarily
from ...model.deformation import Deformation
from ...model.model import Model
from ...model.workspace import Step, TimeLevel
from ...parallel import anywhere, largest
from ...physics.solid_law import step_moduli

_FLOOR = 0.1  # of the largest strain: the bound leaves room for a stress where there is none yet
_ROUND_OFF = 1e-9  # a strain
_MUCH = 0.2  # a strain, or the relative change of a species
LASTING = 3  # a stress that is not falling lasts so many times as long as it took to rise
_LARGEST_STIFFNESS = 30  # that is trusted, as fibres may go slack and tools let go


class CellStress(NamedTuple):
    """The total second Piola–Kirchhoff stress, its `size`, and a `bound` of that in each cell.

    `modulus` is the shear modulus at rest. `damaged` is what the terms' softening leaves of it.
    `growth` is the rate at which a rate law's strain is lost.
    """

    tensor: np.ndarray
    size: np.ndarray
    bound: np.ndarray
    modulus: np.ndarray
    damaged: np.ndarray
    growth: np.ndarray


class _Checked(NamedTuple):
    stress: CellStress
    duration: float
    stiffness: np.ndarray
    allowed: float  # the share by which the stress may grow, over the stiffness


class Stresses:
    """Evaluates the stress of time levels, and compares it with the last that was checked."""

    def __init__(self, model: Model, deformation: Deformation) -> None:
        self._model, self._deformation, f = model, deformation, model.old
        inverse = ufl.inv(f.deformation_gradient)
        whole = f.stress - f.pressure * ufl.Identity(f.dimension)
        mu = step_moduli(f.solid, 0).mu
        tensor = f.volume_ratio * inverse * whole * inverse.T
        growth = f.solid.if_hyperelastic(0.0, ufl.sqrt(ufl.inner(f.growth, f.growth)))
        self._table = model.cell_table(
            {"tensor": tensor, "mu": mu, "damaged": f.softening * mu, "growth": ufl.as_ufl(growth)}
        )
        self._recent: deque[tuple[np.ndarray, CellStress]] = deque(maxlen=2)
        self._checked: _Checked | None = None

    def at(self, level: TimeLevel) -> CellStress:
        for state, stress in self._recent:
            if state is level.state:
                return stress
        model, now = self._model, self._model.work.step.time_of_data
        with temporarily({model.work.state: level.state}):
            model.coefficients.set_time(level.time_of_data)
            tensor, mu, damaged, growth = (
                np.nan_to_num(v, posinf=0, neginf=0) for v in self._table().values()
            )
            model.coefficients.set_time(now)
        size = np.linalg.norm(tensor, axis=(1, 2))
        mu = mu.clip(min=1e-9 * largest(model.comm, mu + size) or 1.0)
        bound = size + _FLOOR * largest(model.comm, size / mu) * mu
        self._recent.append((level.state, CellStress(tensor, size, bound, mu, damaged, growth)))
        return self._recent[-1][1]

    def strain(self, level: TimeLevel) -> float:
        """Return the typical stress over the modulus, by the energy, or 0 if that is round-off."""
        stress, integral = self.at(level), self._deformation.integral
        strain = integral(stress.size**2 / stress.modulus) / (integral(stress.size) or 1.0)
        return strain if strain > _ROUND_OFF else 0.0

    def relative_change(self, before: TimeLevel, after: TimeLevel) -> float:
        """Return the change of the stress over its size, both in the norm of the energy."""
        old, new = self.at(before), self.at(after)
        squares = [self._product(S, S, new.modulus) for S in (new.tensor - old.tensor, new.tensor)]
        return math.sqrt(squares[0] / (squares[1] or math.inf))

    def lifetime(self, before: TimeLevel, after: TimeLevel, step: Step) -> float:
        """Return about how long a state lasts. A mode that grows more slowly is of no account."""
        spaces, comm = self._model.spaces, self._model.comm
        old, new = (self._deformation.integral(self.at(own).size) for own in (before, after))
        changes = [self.relative_change(before, after) / (LASTING if new >= old else 1)]
        changes.append(self._deformation.typical_change(before, after) / _MUCH)
        for name in spaces.in_block:
            first, last = (level.state[spaces.slices[name]] for level in (before, after))
            size = largest(comm, abs(first) + abs(last)) / 2
            changes.append(largest(comm, abs(last - first)) / (_MUCH * size or math.inf))
        return max(step.dt, min(LASTING * after.t, step.length / max(*changes, 1e-100)))

    def is_due(self, level: TimeLevel, duration: float, stiffer_by: np.ndarray) -> bool:
        """Whether the stress has grown, or the stiffness fallen, too much since the last check."""
        comm, problem, stress = self._model.comm, self._model.problem, self.at(level)
        if not self.strain(level):
            return False
        if not (last := self._checked):
            return True
        # Any share of a stable stress is stable too, so only the rest counts as a change.
        new, old = stress.tensor, last.stress.tensor
        along, whole = (self._product(own, old, stress.modulus) for own in (new, old))
        share = np.clip(along / (whole or 1), 0, 1)
        change = np.linalg.norm(new - share * old, axis=(1, 2)) / last.stress.bound
        softer = largest(comm, last.stiffness / self._stiffness(level, duration, stiffer_by))
        longer = max(duration / last.duration, 1)
        if has_fluid(problem):  # drainage about halves the stiffness, unless a layer is confined
            softer *= min(longer, 2 + longer / 8)
        if has_inertia(problem):
            softer *= longer**2
        return max(softer, 1) * (1 + largest(comm, change)) >= 1 + last.allowed

    def only_drains(self, level: TimeLevel, duration: float, longer: float) -> bool:
        """Whether little but drainage changes the tissue over a `longer` time.

        In so long a step, reactions or a rate law's growth would give the Jacobian false modes.
        """
        model = self._model
        if not has_fluid(model.problem) or has_inertia(model.problem) or model.spaces.in_block:
            return False
        now, then = (self._stiffness(level, own, 1.0) for own in (duration, longer))
        grown = self.at(level).growth * longer * model.work.dilation
        is_alike = (then < 2 * now) & (now < 2 * then)  # a negative α would stiffen it
        return not anywhere(model.comm, ~is_alike | (grown > _MUCH))

    def note_check(
        self, level: TimeLevel, duration: float, stiffer_by: np.ndarray, least: float
    ) -> None:
        """Note that no mode of a state has a stiffness under `least`, in units of the bound."""
        stiffness = self._stiffness(level, duration, stiffer_by)
        allowed = min(max(least, 0), _LARGEST_STIFFNESS) * min(1, 5 * least)
        self._checked = _Checked(self.at(level), duration, stiffness, allowed)

    def _product(self, one: np.ndarray, other: np.ndarray, modulus: np.ndarray) -> float:
        """Return the inner product of two stresses that gives their energy."""
        return self._deformation.integral(np.einsum("cij,cij->c", one, other) / modulus)

    def _stiffness(
        self, level: TimeLevel, duration: float, stiffer_by: np.ndarray | float
    ) -> np.ndarray:
        """Return the shear modulus over some time, with the viscosity and after relaxation."""
        model, stress = self._model, self.at(level)
        solid, dt = model.samples.material(level.time_of_data), duration * model.work.dilation
        kept = step_moduli(solid, dt).mu / np.maximum(step_moduli(solid, 0).mu, 1e-100)
        return (stress.damaged * stiffer_by * kept + solid.mu1 / dt).clip(min=1e-100)
