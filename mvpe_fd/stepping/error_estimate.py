"""Estimates the error of a step, by how far its result lies off the curve of the last few."""

import math
from collections.abc import Sequence

import numpy as np

from ..inputs.state_fields import INTERNAL
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import from_all, largest, least, total
from ..physics.solid_law import elastic_moduli, viscosity
from ..solver.stepper import local_tolerance

_NOISE = 1e-12  # errors under this fraction of the largest field, as a strain, are round-off


class ErrorEstimator:
    """Compares each field's error with its range so far, which `bounds` holds.

    Errors in u and ε add up over the steps, so each step gets a part of the tolerance. An error in
    w counts as the distance that inertia carries it. The pressure follows from rates, so its error
    is about its second difference. u and the species are judged at their worst node, others on
    average.
    """

    def __init__(
        self, model: Model, solver_tolerance: float, bounds: dict[str, list[float]]
    ) -> None:
        self._model, self.bounds, time = model, dict(bounds), model.problem.time
        local = max(local_tolerance(time), 3 * solver_tolerance)
        self._tolerances = {"u": local, "strain": 3 * local, "p": max(time.tolerance or 0, local)}
        self._tolerances |= dict.fromkeys(model.spaces.species, local)
        self._internal = [name for name in model.spaces.names if name.startswith(INTERNAL)]
        self._tolerances |= dict.fromkeys(self._internal, self._tolerances["strain"])
        self._noise = 10 * solver_tolerance
        solid, length = model.samples.material(time.at(1)), model.geometry.extent
        viscous, inertia = viscosity(solid), solid.rho * length**2
        modulus = elastic_moduli(solid).confined + viscous / time.end
        # The size of each field at a strain of 1, and how long inertia keeps a velocity going.
        self._per_strain = {"u": length, "strain": 1.0, "p": least(model.comm, modulus)}
        self._per_strain |= dict.fromkeys(self._internal, 1.0)
        braking = viscous + np.sqrt(inertia * modulus)
        self._coasting = min(time.end, largest(model.comm, inertia / np.maximum(braking, 1e-300)))

    def widen(self, level: TimeLevel, with_pressure: bool = True) -> None:
        """Widen the fields' ranges to take in a state."""
        names = [name for name in self._tolerances if with_pressure or name != "p"]
        fields = [self._values(name, level) for name in names]
        own = [(values.min(initial=np.inf), values.max(initial=-np.inf)) for values in fields]
        for name, extremes in zip(names, np.hstack(from_all(self._model.comm, own)), strict=True):
            finite = [*extremes[np.isfinite(extremes)].tolist(), *self.bounds.get(name, [])]
            self.bounds[name] = [min(finite), max(finite)]
        for name in self._model.spaces.species:
            self.bounds.setdefault(f"first {name}", self.bounds[name])

    def is_overrated(self, reached: float) -> bool:
        """Whether trial steps gave u a range far beyond the size that it has really `reached`."""
        low, high = self.bounds["u"]
        is_noise = self._tolerances["u"] * (high - low) < self._allowed("u")
        return max(-low, high) > 3 * reached and not is_noise

    def stretch(self, levels: Sequence[TimeLevel], step: Step, with_pressure: bool = True) -> float:
        """Return the factor by which the step to the last level could have been longer."""
        order = 2 if step.ratio else 1
        span = step.length + (step.length / step.ratio if step.ratio else 0)
        weight = step.dt * step.length * (span if step.ratio else 1)
        names = ("u", "strain", "w", *self._internal, *self._model.spaces.species)
        margins = [self._margin(name, levels[-order - 2 :], weight) for name in names]
        factors = [margin ** (1 / (order + 1)) for margin in margins]
        if with_pressure:
            factors.append(self._margin("p", levels[-3:], step.length**2 / 2) ** 0.5)
        return min(factors)

    def _margin(self, name: str, levels: Sequence[TimeLevel], weight: float) -> float:
        """Return the allowed error over the estimate, which is `weight` × a divided difference."""
        comm, times = self._model.comm, [level.t for level in levels]
        factors = [weight / math.prod(a - b for b in times if b != a) for a in times]
        latest = self._values(name, levels[-1])
        error = sum(
            f * (self._values(name, x) - latest) for f, x in zip(factors, levels, strict=True)
        )
        is_species = name in self._model.spaces.species
        if name == "u" or is_species:
            size = largest(comm, np.abs(error))
        else:
            squares, count = total(comm, np.array([np.dot(error, error), len(latest)]))
            size = math.sqrt(squares / count)
        allowed = self._allowed_in_species(name, latest) if is_species else self._allowed(name)
        return allowed / size if size else math.inf

    def _allowed_in_species(self, name: str, latest: np.ndarray) -> float:
        """Return the allowed error. It is small while the species is, as the two grow together."""
        (low, high), seed = self.bounds[name], max(map(abs, self.bounds[f"first {name}"]))
        size, span = largest(self._model.comm, abs(latest)), high - low
        if seed:
            span = min(span, max(size, seed))
        return max(self._tolerances[name] * span, self._noise * size)

    def _allowed(self, name: str) -> float:
        if name == "w":
            return self._allowed("u") / self._coasting if self._coasting else math.inf
        low, high = self.bounds[name]
        strain = max(np.abs(self.bounds[n]).max() / unit for n, unit in self._per_strain.items())
        return max(self._tolerances[name] * (high - low), _NOISE * strain * self._per_strain[name])

    def _values(self, name: str, level: TimeLevel) -> np.ndarray:
        return level.state[self._model.spaces.slices[name]]
