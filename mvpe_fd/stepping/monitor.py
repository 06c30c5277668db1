"""Warnings that the discretisation has become inadequate during a run."""

from functools import cached_property

import numpy as np

from ..case.no_fluid import has_fluid
from ..case.output_times import CLOSE
from ..case.sections import order_of
from ..case.solid_laws import stiffens
from ..mesh.checks.cautions import locking
from ..mesh.checks.oscillations import may_ring, near_facets, needed_beta, shortfall, thin_layer
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere, average
from ..physics.safeguards import Monitor
from ..solver.buckling import SoftestMode
from ..solver.stepper import Stepper
from .strain_drift import StrainDrift

_SWOLLEN = 1.5  # times the mean volume ratio
_RELEASED = 1.15  # times the volume before the step
_SPOILT = 0.02  # the relative error in forces and volumes that is warned of
_STEPS_PER_CHECK = 5  # of the stability, with the iterative solver, for which a check is costly


class StepMonitor:
    """Checks each accepted step, and gives each kind of warning once."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._model, self._warnings = stepper, stepper.model, stepper.warnings
        self._last_checked: tuple | None = None
        self._is_new_material = True
        self._volume_ratios: np.ndarray | float = np.inf  # after the last step
        self._softest_mode = SoftestMode(self._model, stepper.equations.constrained)
        method, drained = self._model.problem.method, self._model.meshed.drained_facets
        self._drainage = None
        self._count = 0
        self._parts: list[Monitor] = [StrainDrift(stepper)]
        self._parts += [part for term in self._model.terms for part in term.monitors(stepper)]

    def __call__(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        model = self._model
        self._stepper.limits.check(after)
        if self._is_new_material:
            self._check_material(step)
        self._is_new_material = model.samples.material_changes
        if has_fluid(model.problem) and "beta" not in self._warnings.topics:
            is_automatic = self._model.problem.method.beta == "auto"
            if message := None if is_automatic else self._shortfall(step):
                self._warnings("beta", message)
        is_last = after.t >= model.problem.time.end * (1 - CLOSE)
        self._count += 1
        if not step.is_sudden:
            is_due = is_last or self._count % _STEPS_PER_CHECK == 0
            self._check_stability(step, after, is_due)
        for part in self._parts:
            part.add(step, before, after)
        if self._drainage:
            self._drainage.add(step, before, after)
        if is_last:
            self.finish()

    def finish(self) -> None:
        """Give the warnings that need the whole run."""
        for part in self._parts:
            part.finish()
        share, t = self._drainage.worst() if self._drainage else (0.0, 0.0)
        if share > _SPOILT and "beta" not in self._warnings.topics:  # that names a cure already
            self._warnings(
                "drainage",
                "The cells on the drained sides are too thick, so the stabilisation lets fluid "
                f"out. Around t = {t:g}, that spoils forces or changes of volume by roughly "
                f"{min(share, 1):.0%}. Use a mesh that is graded towards those sides, or "
                "method.degree = 2 with method.beta = 0.",
            )

    def _check_stability(self, step: Step, level: TimeLevel, is_due: bool) -> None:
        if self._model.geometry.dimension == 1 or "unstable" in self._warnings.topics:
            return
        mode = self._softest_mode
        stiffer_by = self._stepper.scaling.cells["stiffer_by"]
        if self._stepper.is_iterative and not (
            is_due and mode.may_be_negative(step, level, stiffer_by)
        ):
            return
        if mode.is_negative(self._stepper.newton):
            self._warnings(
                "unstable",
                f"At about t = {level.t:g} the tissue is unstable: it would buckle or snap, but "
                "the steps keep it on the unstable branch. Give it a larger imperfection, such as "
                "a small load across it, or some viscosity and shorter steps.",
            )

    def _check_material(self, step: Step) -> None:
        model, material = self._model, self._model.samples.material(step.t)
        if caution := locking(model.meshed, material, model.comm):
            self._warnings("poisson", caution)
        if not has_fluid(model.problem):
            return
        lacks_inertia = model.problem.method.beta == "auto" and not model.stabilisation.has_inertia
        if lacks_inertia and anywhere(
            model.comm, may_ring(model.domain.own, material, model.problem.time)
        ):
            self._warnings(
                "ringing",
                'method.beta = "auto": the viscosity has become so small beside the inertia '
                "that the pressure may ring. A run that starts with mu1 = mu2 = 0 does not.",
            )
        if model.problem.method.strain == "P1":
            own, near = model.domain.own, self._near_drained_sides
            if caution := thin_layer(own, near, material, step.dt, model.comm):
                self._warnings("layer", caution)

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

    def _swelling(self, step: Step, level: TimeLevel) -> str | None:
        """Return a warning if a cell on a drained side swells far beyond the rest.

        With beta = "auto", half that cell stands for a thinner drained layer, and swells in its
        place. In a solid that softens as it swells, one fast step is enough to overshoot.
        """
        model, ratios = self._model, self._stepper.deformation.volume_ratios(level)
        is_swollen = ratios > _SWOLLEN * average(model.comm, ratios)
        if stiffens(model.problem):
            is_swollen |= ratios > _RELEASED * self._volume_ratios
        is_swollen, self._volume_ratios = is_swollen & self._is_drained, ratios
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
        cells = model.geometry.facet_owners[0][model.meshed.drained_facets]
        return np.isin(model.domain.own_cells, cells)

    @cached_property
    def _near_drained_sides(self) -> np.ndarray:
        return near_facets(self._model.geometry, self._model.meshed.drained_facets)
