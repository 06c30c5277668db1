"""Warnings that the strain has outgrown the solid's law, or the steps."""

import math

import numpy as np

from ..inputs.solid_laws import stated_laws
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere, total
from ..physics.linear_law import LinearLaw
from ..physics.solid_law import is_hyperelastic
from ..solver.stepper import Stepper

_SPOILT = 0.02  # the relative error in stresses and volumes that is warned of
_LARGE_STRAIN = 0.15  # there the linear law's stress is about a tenth off a neo-Hookean one
_FEW = 0.01  # the share of the volume that may exceed it, as the cells in a corner do


class StrainLimits:
    """Watches the cells whose law is in a strain with a rate equation."""

    def __init__(self, stepper: Stepper) -> None:
        model = self._model = stepper.model
        self._warnings, self._deformation = stepper.warnings, stepper.deformation
        laws = set(stated_laws(model.problem).values())
        cells = {law: model.meshed.cells_with_law(law)[model.domain.own_cells] for law in laws}
        rate_laws = [cells[law] for law in laws if not is_hyperelastic(law)]
        # The laws of strain and volume are exact in 1D.
        self._drifting = sum(rate_laws) if rate_laws and model.geometry.dimension > 1 else None
        self._drift, self._largest_deformation = 0.0, 0.0
        self._linear_volumes = None  # around each node of the strain
        if LinearLaw in laws and not model.problem.laws.stress:
            self._linear_volumes = model.spaces.lumping("strain").mass(1.0 * cells[LinearLaw])

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        if self._drifting is not None:  # the steps' errors in the strain stay, even in cycles
            deformation = self._deformation
            changes = self._drifting * deformation.changes(before, after)
            self._drift += deformation.integral(changes**3 if step.ratio else changes**2 / 2)
            self._largest_deformation = max(self._largest_deformation, deformation.size(after))
        if self._linear_volumes is not None and self._is_large(after, self._linear_volumes):
            self._linear_volumes = None
            self._warnings(
                "large strain",
                f"At t = {after.t:g} the elastic strain exceeds {_LARGE_STRAIN:.0%}, beyond which "
                'the linear law is not sound. Use material.law = "neo-hookean", "holmes-mow" or '
                '"ogden".',
            )

    def _is_large(self, level: TimeLevel, volumes: np.ndarray) -> bool:
        comm, spaces = self._model.comm, self._model.spaces
        if not anywhere(comm, abs(level.state[spaces.slices["strain"]]) > _LARGE_STRAIN / 3):
            return False
        strains = spaces.rows("strain", level.state).values
        suspects = np.linalg.norm(strains, axis=(1, 2)) > _LARGE_STRAIN
        is_large = abs(np.linalg.eigvalsh(strains[suspects])).max(axis=1) > _LARGE_STRAIN
        return bool(total(comm, volumes[suspects] @ is_large) > _FEW * total(comm, volumes.sum()))

    def finish(self) -> None:
        """Warn if the steps' errors have added up."""
        drift = self._drift / (self._largest_deformation or math.inf)
        tolerance = self._model.problem.time.tolerance
        if not tolerance and drift > _SPOILT:
            self._warnings(
                "drift",
                "time.step is too long for the strain that the steps take: stresses and volumes "
                f"may be off by {drift:.0%}. Shorten it, or set time.order = 2 or a "
                "time.tolerance.",
            )
        if tolerance and drift > max(5 * tolerance, 1e-3):
            self._warnings(
                "drift",
                "The errors of many large strains have added up: stresses and volumes may be off "
                f"by {drift:.1%}, which is well over time.tolerance. Lower that tenfold.",
            )
