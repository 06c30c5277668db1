"""Tells the columns of a history that hold only round-off from those that are small."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..case.columns import ENERGY, KINDS, Kind
from ..case.output_times import first_step
from ..parallel import least
from ..physics.solid_law import step_moduli, viscosity

if TYPE_CHECKING:
    from ..model.protocol import Protocol

_OF_THE_SOLVER = 1e-8  # of the largest strain
_OF_ARITHMETIC = 1e-13


def is_constant(values: np.ndarray) -> bool:
    """Whether they differ by no more than the solver may leave."""
    return bool(np.nanmax(values) - np.nanmin(values) <= _OF_THE_SOLVER * np.nanmax(abs(values)))


def scales_of(protocol: Protocol) -> dict[str, float]:
    """Return the stress, the length and the volume that go with a strain of 1."""
    model = protocol.models[0]
    solid, time = model.samples.material(first_step(model.problem.time)), model.problem.time
    moduli = step_moduli(solid, 0).confined + viscosity(solid) / time.end
    return {
        "stress": least(model.comm, moduli),
        "length": model.geometry.extent,
        "volume": float(model.geometry.true_volumes.sum()),
    }


class RoundOff:
    """Finds the `columns` of round-off, and the size of a `stress` that is no more than that.

    The `scales` turn each column into a strain. Without them, as in older runs, a column is
    compared only with the others of its kind.
    """

    def __init__(
        self,
        history: Mapping[str, Sequence[float]],
        kinds: Mapping[str, Kind],
        scales: Mapping[str, float] | None,
    ) -> None:
        values = {name: np.nan_to_num(history[name]) for name in kinds if name in history}
        sizes = {name: abs(own).max() for name, own in values.items()}
        of_kinds = {kinds[name]: sizes[name] for name in sorted(sizes, key=sizes.__getitem__)}
        self.columns = {name for name in sizes if sizes[name] <= 1e-9 * of_kinds[kinds[name]]}
        self.stress = 0.0
        if scales:
            strains = {
                name: _as_a_strain(own, kinds[name], np.array(history["t"]), scales)
                for name, own in values.items()
                if kinds[name] in KINDS
            }
            largest = min(max(s for name, s in strains.items() if not kinds[name].unit.time), 1)
            noise = max(_OF_THE_SOLVER * largest, _OF_ARITHMETIC)
            self.stress = noise * scales["stress"]
            self.columns |= {
                name
                for name, strain in strains.items()
                if strain < noise * (largest if kinds[name] == ENERGY else 1)
                and not kinds[name].is_relative
            }


def _as_a_strain(
    values: np.ndarray, kind: Kind, t: np.ndarray, scales: Mapping[str, float]
) -> float:
    changes = abs(values - kind.is_relative * values[0])
    if kind.unit.time:  # a flow counts by what it moves in the time so far, or else in a long one
        changes = changes[1:] * np.where(t > 0, t, 1e30)[1:]
    unit = math.prod(scale ** getattr(kind.unit, name) for name, scale in scales.items())
    return float(changes.max(initial=0) / unit)
