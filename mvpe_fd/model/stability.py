"""What a time level knows of its own stability, and of the run's earlier instabilities."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Onset(NamedTuple):
    """A loss of stability, at the time t of the run's clock.

    `strain` is the stress over the shear modulus in the cells that its mode bends, and `cells`
    about the number of them in one wavelength. A body with an imperfection keeps a `margin`, as in
    `Stability`.
    """

    t: float
    stage: int
    strain: float
    cells: float
    margin: float


@dataclass(frozen=True, eq=False)
class Perturbation:
    """A small change of a state, in the shape of a mode."""

    change: np.ndarray


class Stability(NamedTuple):
    """The stability of a state, and the `onsets` up to it.

    `margin` is the share by which its stress may rise before it buckles. It is negative in an
    unstable state, and infinite unless a mode grows or is about to.

    The rest tells of the step that led to it. If that `is_onset`, it has added or moved the last
    onset, which has this `mode`. It may have added a `push` to its result. If it `has_jumped` from
    an unstable state to a stable one, the `margin` is that of the first.
    """

    onsets: tuple[Onset, ...] = ()
    margin: float = math.inf
    is_onset: bool = False
    mode: Perturbation | None = None
    push: Perturbation | None = None
    has_jumped: bool = False

    @property
    def is_smooth(self) -> bool:
        """Whether BDF2 may reach back over the step."""
        return not (self.push or self.has_jumped)

    def notes(self) -> list[Any]:
        """Return what the next step needs, as plain data."""
        return [self.onsets, self.margin, self.is_onset]

    @classmethod
    def from_notes(cls, notes: list[Any]) -> "Stability":
        onsets, margin, is_onset = notes
        return cls(tuple(Onset(*own) for own in onsets), margin, is_onset)
