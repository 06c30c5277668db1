"""Carries a state from the model of one stage into that of another, on the same mesh."""

from collections.abc import Callable

import numpy as np

from ..model.model import Model
from ..model.stability import Stability
from ..model.workspace import TimeLevel

_FRESH = -1


class Transfer:
    """Each entry of the new state is a copy of one of the old, or a constant.

    `places` tells of which, counted from 1. A field that the model `before` lacks starts as it does
    in the `initial` state, which gives the `constants`.
    """

    def __init__(self, before: Model, after: Model, initial: Callable[[], TimeLevel]) -> None:
        self.before, old = before, 1 + np.arange(before.spaces.size)
        places = np.full(after.spaces.size, _FRESH)
        for name in after.spaces.slices.keys() & before.spaces.slices.keys():
            places[after.spaces.slices[name]] = old[before.spaces.slices[name]]
        for term in after.terms:
            term.take_over(places, before, old)
        self.places, self.is_new = places.clip(min=0), places == _FRESH
        has_new_fields = after.spaces.slices.keys() - before.spaces.slices.keys()
        self.initial = initial() if has_new_fields else None
        self.constants = np.where(self.is_new, self.initial.state if self.initial else 0.0, 0.0)

    def __call__(self, level: TimeLevel) -> TimeLevel:
        return TimeLevel(
            self.change(level.state) + self.constants, stability=Stability(level.stability.onsets)
        )

    def change(self, of_the_old: np.ndarray) -> np.ndarray:
        """Return the change of the new state, for a change of the old one."""
        return np.append(0, of_the_old)[self.places]
