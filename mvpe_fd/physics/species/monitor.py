"""Warns of a species that has become negative, or whose front the cells cannot resolve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...parallel import from_all, largest, total
from .. import lazy_ufl as ufl

if TYPE_CHECKING:
    from ...model.workspace import Step, TimeLevel
    from ...solver.stepper import Stepper
    from .term import AllSpecies


_NEGATIVE = 1e-4  # a species may fall below zero by this fraction of its size
_TOO_FAST = 0.03  # the error of a front's speed that is warned of
_TRAVEL = 5  # e-folds of growth, in which a front has moved by several times its width


class SignMonitor:
    """Follows one species, by the name of its field, through a run."""

    def __init__(self, stepper: Stepper, name: str) -> None:
        self._model, self._warnings, self._name = stepper.model, stepper.warnings, name
        self._size = 0.0

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        """Warn if a species is negative, by more than a small share of its largest size."""
        model, name, own = self._model, self._name, self._model.spaces.slices[self._name]
        values = [level.state[own] for level in (before, after)]
        ends = [-v.min(initial=0) for v in values] + [abs(values[0]).max(initial=0)]
        was_below, below, size = np.max(from_all(model.comm, ends), axis=0)
        self._size = size = max(size, self._size)
        if before.t == 0 and was_below > _NEGATIVE * size:
            self._warnings(
                name, f"{name}: its initial value is negative, down to {-was_below:.3g}."
            )
        elif below > _NEGATIVE * size:
            self._warnings(
                name,
                f"{name}: it has fallen to {-below:.3g} at t = {after.t:g}. If it cannot be "
                "negative, let its sinks vanish with it, or take shorter steps, or order 1.",
            )

    def finish(self) -> None:
        pass


class FrontMonitor:
    """Follows the front of a species that multiplies at the rate r, and diffuses by D.

    Its speed is 2 √(D r). On cells of length h it is the least of (2D (cosh kh − 1)/h² + r)/k over
    the decay rates k of its leading edge, which is too fast unless h < √(D/r).
    """

    def __init__(self, stepper: Stepper, term: AllSpecies, name: str) -> None:
        from ...fem.corners import edges  # it needs UFL

        self._model, self._warnings, self._name = stepper.model, stepper.warnings, name
        model, z = self._model, ufl.variable(self._model.old.state[name])
        terms = term.in_state(name, model.constitutive.fields({**model.old.state, name: z}))
        slope = ufl.grad(model.old.state[name])
        values = {"z": z, "r": ufl.diff(terms.reaction, z), "D": terms.diffusion, "slope": slope}
        rises = ufl.as_vector([ufl.dot(slope, edge) for edge in edges(model.domain.mesh)])
        self._cells = model.cell_table(values | {"rises": rises})
        self._sums = np.zeros(3)  # over the e-folds: of 1, of the width √(D/r), and of h

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        self._model.work.load(after)
        cells, comm = self._cells(), self._model.comm
        z, r, rise = cells["z"], np.nan_to_num(cells["r"]), abs(cells["rises"]).max(axis=1)
        # The leading edge: there it grows, and falls by over half from one vertex to the next.
        leads = (r > 0) & (cells["D"] > 0) & (rise > 0.7 * z) & (z > 1e-6 * largest(comm, z))
        h = rise[leads] / np.linalg.norm(cells["slope"][leads], axis=1)
        count, *sums = total(comm, np.array([leads.sum(), cells["D"][leads].sum(), h.sum()]))
        if count:
            rate, (D, length) = largest(comm, r[leads]), np.array(sums) / count
            self._sums += step.length * rate * np.array([1, np.sqrt(D / rate), length])

    def finish(self) -> None:
        if self._sums[0] < _TRAVEL:
            return
        width, h = self._sums[1:] / self._sums[0]
        kh = np.geomspace(1e-2, 50, 500)
        excess = ((2 * np.cosh(kh) - 2 + (h / width) ** 2) / kh).min() / (2 * h / width) - 1
        if excess > _TOO_FAST:
            self._warnings(
                f"front of {self._name}",
                f"{self._name}: its front is {width:.2g} wide, but the cells are {h:.2g} long, so "
                f"it travels about {excess:.0%} too fast. Use cells of {width / 2:.2g} there.",
            )
