"""The error of a step, from how its result departs from the curve through the last few."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import from_all, largest, least, total
from ..solver.stepper import local_tolerance

_NOISE = 1e-12  # of the largest field, taken as a strain


class ErrorEstimator:
    """Errors are measured against each field's range so far, which `bounds` holds.

    Those of u and ε add up over the steps. One of w counts for the distance that inertia carries
    it. The pressure follows from their rates, so its error is of the size of its second difference.
    u and the species are judged at their worst vertex, and the others on average.
    """

    def __init__(
        self, model: Model, solver_tolerance: float, bounds: dict[str, list[float]]
    ) -> None:
        self._model, self.bounds, time = model, dict(bounds), model.problem.time
        local = max(local_tolerance(time), 3 * solver_tolerance)
        self._shares = {"u": local, "strain": 3 * local, "p": max(time.tolerance or 0, local)}
        self._shares |= dict.fromkeys(model.spaces.species, local)
        self._noise = 10 * solver_tolerance
        m = model.samples.material(time.at(1))
        elastic, viscous, length = (
            2 * m["mu"] + m["lambda"],
            m["mu1"] + m["mu2"],
            model.geometry.extent,
        )
        modulus, inertia = elastic + viscous / time.end, m["rho"] * length**2
        self._per_strain = {"u": length, "strain": 1.0, "p": least(model.comm, modulus)}
        braking = viscous + np.sqrt(inertia * modulus)
        self._coasting = min(time.end, largest(model.comm, inertia / np.maximum(braking, 1e-300)))

    def widen(self, level: TimeLevel, with_pressure: bool = True) -> None:
        """Let the ranges take in a frame."""
        names = [name for name in self._shares if with_pressure or name != "p"]
        fields = [self._values(name, level) for name in names]
        own = [(values.min(initial=np.inf), values.max(initial=-np.inf)) for values in fields]
        for name, extremes in zip(names, np.hstack(from_all(self._model.comm, own)), strict=True):
            finite = [*extremes[np.isfinite(extremes)].tolist(), *self.bounds.get(name, [])]
            self.bounds[name] = [min(finite), max(finite)]
        for name in self._model.spaces.species:
            self.bounds.setdefault(f"first {name}", self.bounds[name])

    def is_overrated(self, reached: float) -> bool:
        """Whether trial steps gave u a range far beyond what it has really `reached`."""
        low, high = self.bounds["u"]
        is_noise = self._shares["u"] * (high - low) < self._allowed("u")
        return max(-low, high) > 3 * reached and not is_noise

    def stretch(self, levels: Sequence[TimeLevel], step: Step, with_pressure: bool = True) -> float:
        """By what factor the step, which led to the last frame, could have been longer."""
        order = 2 if step.ratio else 1
        span = step.length + (step.length / step.ratio if step.ratio else 0)
        weight = step.dt * step.length * (span if step.ratio else 1)
        names = ("u", "strain", "w", *self._model.spaces.species)
        rooms = [self._room(name, levels[-order - 2 :], weight) for name in names]
        factors = [room ** (1 / (order + 1)) for room in rooms]
        if with_pressure:
            factors.append(self._room("p", levels[-3:], step.length**2 / 2) ** 0.5)
        return min(factors)

    def _room(self, name: str, levels: Sequence[TimeLevel], weight: float) -> float:
        """The allowed error over the estimated one, `weight` times the divided difference."""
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
        """The error in a small seed grows with it, so the range ahead is no measure for that."""
        (low, high), seed = self.bounds[name], max(map(abs, self.bounds[f"first {name}"]))
        size, span = largest(self._model.comm, abs(latest)), high - low
        if seed:
            span = min(span, max(size, seed))
        return max(self._shares[name] * span, self._noise * size)

    def _allowed(self, name: str) -> float:
        if name == "w":
            return self._allowed("u") / self._coasting if self._coasting else math.inf
        low, high = self.bounds[name]
        strain = max(np.abs(self.bounds[n]).max() / unit for n, unit in self._per_strain.items())
        return max(self._shares[name] * (high - low), _NOISE * strain * self._per_strain[name])

    def _values(self, name: str, level: TimeLevel) -> np.ndarray:
        return level.state[self._model.spaces.slices[name]]
