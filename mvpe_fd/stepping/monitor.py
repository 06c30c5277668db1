"""Warnings that the discretisation has become inadequate during a run."""

from functools import cached_property

import numpy as np

from ..checks.cautions import locking
from ..checks.oscillations import near_facets, needed_beta, shortfall, thin_layer
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere, average, from_all
from ..schema.sections import order_of
from ..solver.stepper import Stepper

_NEGATIVE = 1e-4  # a species may fall below zero by this fraction of its size
_SWOLLEN = 1.5  # times the mean volume ratio


class StepMonitor:
    """Checks each accepted step, and gives each kind of warning once."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._model, self._warnings = stepper, stepper.model, stepper.warnings
        self._last_checked: tuple | None = None
        self._is_new_material = True
        self._sizes: dict[str, float] = {}

    def __call__(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        model = self._model
        for name in model.spaces.species:
            self._check_sign(name, before, after)
        if self._is_new_material:
            self._check_material(step)
        self._is_new_material = model.samples.material_changes
        if "beta" not in self._warnings.topics:
            is_automatic = self._model.problem.method.beta == "auto"
            if message := self._swelling(step) if is_automatic else self._shortfall(step):
                self._warnings("beta", message)

    def _check_material(self, step: Step) -> None:
        model, material = self._model, self._model.samples.material(step.t)
        if caution := locking(model.meshed, material, model.comm):
            self._warnings("locking", caution)
        if model.problem.method.strain == "P1":
            own, near = model.domain.own, self._near_drained_sides
            if caution := thin_layer(own, near, material, step.dt, model.comm):
                self._warnings("layer", caution)

    def _check_sign(self, name: str, before: TimeLevel, after: TimeLevel) -> None:
        """Warn if a species turns negative, unless it has had negative values from the start."""
        model, own = self._model, self._model.spaces.slices[name]
        values = [level.state[own] for level in (before, after)]
        ends = [-v.min(initial=0) for v in values] + [abs(values[0]).max(initial=0)]
        was_below, below, size = np.max(from_all(model.comm, ends), axis=0)
        self._sizes[name] = size = max(size, self._sizes.get(name, 0.0))
        if was_below <= (model.problem.time.tolerance or _NEGATIVE) * size < below:
            self._warnings(
                name,
                f"{name}: it has fallen to {-below:.3g} at t = {after.t:g}. If it cannot be "
                "negative, let its sinks vanish with it, or take shorter steps, or order 1.",
            )

    def _shortfall(self, step: Step) -> str | None:
        """Return a warning if the user's β is too small, or spoils the order in time."""
        model, beta, time = self._model, self._model.problem.method.beta, self._model.problem.time
        now = (step.dt, model.samples.material_changes and step.t)
        if now == self._last_checked:
            return None
        self._last_checked = now
        material = model.samples.material(step.t)
        message = shortfall(beta, model.domain.own, material, step.dt, time.end, model.comm)
        if not message and beta != 0 and (order_of(time) == 2 or time.tolerance):
            return (
                f"method.beta = {beta!r} adds an error of first order in time, which neither "
                'time.order nor time.tolerance controls. beta = "auto" adds none.'
            )
        return message

    def _swelling(self, step: Step) -> str | None:
        """Return a warning if a cell on a drained side swells far beyond the rest.

        With beta = "auto", half that cell stands for a thinner drained layer, and swells in its
        place.
        """
        model, ratios = self._model, self._stepper.newton.damping.volume_ratios
        is_swollen = self._is_drained & (ratios > _SWOLLEN * average(model.comm, ratios))
        if not anywhere(model.comm, is_swollen):
            return None
        needed = needed_beta(model.domain.own, model.samples.material(step.t), step.dt)
        if not anywhere(model.comm, needed[is_swollen] > 0):
            return None
        return (
            f"At t = {step.t:g} a cell on a drained side has swollen far beyond the rest. It "
            "stands for a thinner layer, so the volume is overrated and the pressure may "
            "overshoot. Refine the mesh there."
        )

    @cached_property
    def _is_drained(self) -> np.ndarray:
        """The mask of this rank's cells that lie on a drained side."""
        model = self._model
        cells = model.geometry.facet_owners[0][model.meshed.prescribed_facets("p")]
        return np.isin(model.domain.own_cells, cells)

    @cached_property
    def _near_drained_sides(self) -> np.ndarray:
        return near_facets(self._model.geometry, self._model.meshed.prescribed_facets("p"))
