"""Warns of a species that has become negative."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...parallel import from_all

if TYPE_CHECKING:
    from ...model.workspace import Step, TimeLevel
    from ...solver.stepper import Stepper


_NEGATIVE = 1e-4  # a species may fall below zero by this fraction of its size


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
