"""Warnings that the discretisation has become inadequate during a run."""

from functools import cached_property

import numpy as np

from ..case.no_fluid import has_fluid
from ..case.stage_info import EQUILIBRIUM
from ..case.unchecked_problem import has_stabilisation
from ..mesh.checks.cautions import locking
from ..mesh.checks.oscillations import may_ring, shortfall, thin_layer
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere
from ..physics.safeguards import Monitor
from ..solver.stepper import Stepper
from .closing_pores import ClosingPores
from .drainage import DrainedHalfCells, ThinLayers

_FEWEST_NODES = 7  # in a wavelength, as `Onset.cells` counts them


class StepMonitor:
    """Checks each accepted step, and gives each kind of warning once."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._model, self._warnings = stepper, stepper.model, stepper.warnings
        self._last_checked: tuple | None = None
        self._is_new_material = True
        self._last: TimeLevel | None = None
        self._parts: list[Monitor] = []
        model = self._model
        self._parts += [part for term in model.terms for part in term.monitors(stepper)]
        kappas = [value for _, name, value in model.problem.quantities() if name == "kappa"]
        may_close = model.problem.laws.permeability or any(map(model.problem.state_names, kappas))
        if has_fluid(model.problem) and may_close:
            self._parts.append(ClosingPores(stepper))  # first, as it overrules a thin layer
        if model.problem.stage.kind == EQUILIBRIUM:  # a steady flow has no layers
            return
        if model.spaces.inner:
            self._parts.append(ThinLayers(stepper))
        elif (
            has_fluid(model.problem)
            and has_stabilisation(model.problem)
            and model.meshed.drained_facets.any()
        ):
            self._parts.append(DrainedHalfCells(stepper))

    def __call__(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        model = self._model
        self._stepper.limits.check(after)
        if self._is_new_material:
            self._check_material(step)
        self._is_new_material = model.samples.material_changes
        is_own = has_fluid(model.problem) and model.problem.method.beta != "auto"
        if is_own and "beta" not in self._warnings.topics and (message := self._shortfall(step)):
            self._warnings("beta", message)
        self._last = after
        for part in self._parts:
            part.add(step, before, after)

    def finish(self) -> None:
        """Give the warnings that need the whole run."""
        for part in self._parts:
            part.finish()
        if self._last:
            self._check_wavelengths(self._last)
            self._check_slow_folds(self._last)

    def _check_slow_folds(self, last: TimeLevel) -> None:
        buckling, stage = self._stepper.buckling, self._model.problem.stage
        is_open = stage.is_last and stage.kind != EQUILIBRIUM
        if buckling and is_open and buckling.would_fold_once_drained(self._stepper, last):
            self._warnings(
                "slow folds",
                "The run ends past the onset of buckling of the drained tissue. Its fluid flows so "
                "slowly that no fold has grown yet. To see the folds, hold the tissue for longer.",
            )

    def _check_wavelengths(self, last: TimeLevel) -> None:
        problem = self._model.problem
        for onset in (own for own in last.stability.onsets if own.stage == problem.stage.index):
            if onset.cells * self._model.rule.degree < _FEWEST_NODES:
                self._warnings(
                    "folds",
                    f"At t = {onset.t - problem.stage.start:.4g} the tissue buckles in a fold or "
                    f"crease only {onset.cells:.1f} cells wide, so the mesh sets its size and its "
                    "onset. Refine the mesh. If it shrinks with the cells, give the tissue a skin.",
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
        is_transient = model.problem.stage.kind != EQUILIBRIUM
        if is_transient and model.problem.method.strain == "P1" and not model.meshed.drains_weakly:
            own, near = model.domain.own, self._near_drained_sides
            if caution := thin_layer(own, near, material, step.dt, model.comm):
                self._warnings("layer", caution)

    def _shortfall(self, step: Step) -> str | None:
        """Return a warning if the user's β is too small."""
        model, time = self._model, self._model.problem.time
        now = (step.dt, model.samples.material_changes and step.t)
        if now == self._last_checked:
            return None
        self._last_checked = now
        material, beta = model.samples.material(step.t), model.samples.beta(step.t)
        return shortfall(beta, model.domain.own, material, step.dt, time.end, model.comm)

    @cached_property
    def _near_drained_sides(self) -> np.ndarray:
        """The mask of the vertices within two cells of one."""
        geometry = self._model.geometry
        cells = geometry.cells[geometry.within_two_cells(self._model.meshed.interfaces.is_open)]
        return np.isin(np.arange(len(geometry.points)), cells)
