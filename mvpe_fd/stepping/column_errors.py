"""Judges the errors of the history's columns, by the columns' ranges."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..case.columns import ENERGY, Kind
from ..case.output_times import first_step
from ..case.solid_laws import has_hyperelastic_law
from ..model.workspace import TimeLevel
from ..parallel import largest, least
from ..physics.solid_law import step_moduli, viscosity
from ..solver.stepper import Stepper
from .coarse_run import Row

# A column that hardly varies is judged by this share of the largest range of its kind, or of what
# the deformation could give it.
_MINOR = 0.2
_UNSEEN = 1e-6  # of the elastic strain: the least deformation that counts
_LEAST_STRESS = 0.05  # over the modulus times the deformation, much of which may be free of stress


class Worst(NamedTuple):
    """The column with the largest error, as a `share` of its range."""

    share: float = 0.0
    column: str = ""


class Ranges:
    """The least and the largest value of each column in some states, and the largest deformation.

    `measure` gives the row of any state.
    """

    def __init__(
        self, stepper: Stepper, measure: Callable[[TimeLevel], Row], notes: Mapping[str, Any]
    ) -> None:
        self._stepper, self._model, self._measure = stepper, stepper.model, measure
        self._bounds: dict[str, list[float]] = dict(notes.get("bounds", {}))
        self._amounts: list[str] = notes.get("amounts", [])
        self._deformation: float = notes.get("deformation", 0.0)
        # The largest value so far of each further field. A species may all but vanish later.
        self._peaks: dict[str, float] = dict(notes.get("peaks", {}))
        model, time = self._model, self._model.problem.time
        solid = model.samples.material(first_step(time))
        self._modulus = least(
            model.comm, step_moduli(solid, 0).confined + viscosity(solid) / time.end
        )
        columns = model.meshed.columns.values()
        self._kinds = {own.name: own.kind for own in columns if own.kind and not own.is_rough}

    def notes(self) -> dict[str, Any]:
        numbers = {"amounts": self._amounts, "deformation": self._deformation}
        return {"bounds": dict(self._bounds), "peaks": dict(self._peaks), **numbers}

    def widen(self, level: TimeLevel, row: Row) -> None:
        mean = self._stepper.deformation.size(level) / self._model.geometry.true_volumes.sum()
        # A confined body may grow without any motion, and still leave round-off in its columns.
        strain = largest(self._model.comm, abs(level.state[self._model.spaces.slices["strain"]]))
        self._deformation = min(max(self._deformation, mean, _UNSEEN * strain), 1.0)
        self._peaks = {name: self._size(name, level) for name in self._model.spaces.in_block}
        self.widen_columns(row)

    def widen_columns(self, row: Row) -> None:
        if not self._bounds:
            self._amounts = [
                n for n in row if n in self._kinds and self._kinds[n].grows and abs(row[n]) > 0
            ]
        for name, value in row.items():
            if name in self._kinds and np.isfinite(value):
                low, high = self._bounds.get(name, (value, value))
                self._bounds[name] = [min(low, value), max(high, value)]

    def worst(
        self, errors: Row, level: TimeLevel, least_share: float, limits: Row | None = None
    ) -> Worst:
        """Return the worst of some errors, if it is over `least_share`. `level` is a recent one.

        No range counts as larger than its entry in `limits`.
        """
        scales = {n: min(s, (limits or {}).get(n, s)) for n, s in self._scales(errors).items()}
        found = [Worst(errors[name] / scale, name) for name, scale in scales.items()]
        found = [own for own in found if own.share > least_share]
        noise = self._noise(level) if found else {}
        return max(
            (own for own in found if errors[own.column] > noise[own.column]), default=Worst()
        )

    def shares(self, share: float, level: TimeLevel) -> dict[str, float]:
        """Return a share of each column's range, but no less than its noise in a recent `level`."""
        noise = self._noise(level)
        scales = dict.fromkeys(self._bounds, 0.0) | self._scales(self._bounds)
        return {
            name: max(share * own, noise[name]) for name, own in scales.items() if name in noise
        }

    def amounts(self) -> dict[str, float]:
        """Return the largest value so far of each volume, and of each total that began nonzero."""
        return {name: max(map(abs, self._bounds[name])) for name in self._amounts}

    def _scales(self, names: Iterable[str]) -> dict[str, float]:
        """Return the range by which to judge each column."""
        ranges = {n: high - low for n, (low, high) in self._bounds.items() if n in self._kinds}
        of_kinds: dict[Kind, float] = {}
        for name, own in ranges.items():
            of_kinds[self._kinds[name]] = max(own, of_kinds.get(self._kinds[name], 0.0))
        scales = {}
        for name in filter(ranges.__contains__, names):
            kind = self._kinds[name]
            alike = 0.0 if kind.is_relative else _MINOR * of_kinds[kind]
            scales[name] = max(ranges[name], alike, self._typical_change(name))
        return {name: own for name, own in scales.items() if own}

    def _typical_change(self, name: str) -> float:
        """Return a change of a column that is small for this deformation, from its unit."""
        kind, model, strain = self._kinds[name], self._model, self._deformation
        if kind.is_relative or not any(kind.unit):
            return strain * max(map(abs, self._bounds[name]))
        stress, volume = _LEAST_STRESS * self._modulus, model.geometry.true_volumes.sum()
        unit = np.power([stress, model.geometry.extent, model.problem.time.end, volume], kind.unit)
        if kind == ENERGY:  # a law in F subtracts numbers near 1, and leaves their round-off
            strain = max(strain, 1e-4 * has_hyperelastic_law(model.problem)) ** 2
        return _MINOR * float(unit.prod()) * strain

    def _size(self, field: str, level: TimeLevel) -> float:
        values = abs(level.state[self._model.spaces.slices[field]])
        return largest(self._model.comm, np.append(values, self._peaks.get(field, 0)))

    def _noise(self, level: TimeLevel) -> dict[str, float]:
        """Return how much each column changes with errors that the solver may leave."""
        model, state = self._model, level.state.copy()
        size, random = 100 * self._stepper.newton.tolerance, np.random.default_rng(0)
        for name in model.spaces.names:
            own = state[model.spaces.slices[name]]
            scale = self._size(name, level)
            if name == "u":  # a law in F has the round-off of a strain of 1
                scale += 1e-13 / size * model.geometry.extent
            own += size * scale * random.normal(size=len(own))
        exact, perturbed = self._measure(level), self._measure(level._replace(state=state))
        return {name: abs(perturbed[name] - v) + size * abs(v) for name, v in exact.items()}
