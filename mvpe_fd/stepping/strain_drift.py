"""A warning that the errors of long steps have added up in the strain."""

import math

from ..case.solid_laws import stated_laws
from ..model.workspace import Step, TimeLevel
from ..physics.solid_law import is_hyperelastic
from ..solver.stepper import Stepper

_SPOILT = 0.02  # the relative error in stresses and volumes that is warned of


class StrainDrift:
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

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        if self._drifting is not None:  # the steps' errors in the strain stay, even in cycles
            deformation = self._deformation
            changes = self._drifting * deformation.changes(before, after)
            self._drift += deformation.integral(changes**3 if step.ratio else changes**2 / 2)
            self._largest_deformation = max(self._largest_deformation, deformation.size(after))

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
