"""Controls the error of species that multiply, in which a small error grows as they do."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from ...case.quantities import is_number
from ...case.sections import Value
from ...parallel import anywhere, largest

if TYPE_CHECKING:
    from ...case.problem import Problem
    from ...mesh.meshed_problem import MeshedProblem
    from ...model.workspace import Step, TimeLevel
    from ...solver.stepper import Stepper


_SAMPLES = 2000
_BACK = 1e-2  # of its peak
# Each power of ten costs steps. A treatment can kill nearly all cells, and then stop.
_UNDER_TREATMENT, _OTHERWISE = 1e-30, 1e-8


class MultiplyingSpecies:
    """Judges each such species against its present value at each vertex.

    `tolerance` is the relative error that one step may make.
    """

    def __init__(self, stepper: Stepper, tolerance: float, bounds: dict[str, list[float]]) -> None:
        self._stepper, self._model, self._tolerance = stepper, stepper.model, tolerance
        self._deepest_falls = _deepest_falls(self._model.meshed)
        self.peaks = {name: bounds.get(f"peak {name}", [0.0])[0] for name in self._deepest_falls}
        self.fields: Collection[str] = list(self.peaks)
        self._last_values: dict[str, Any] = dict.fromkeys(self.peaks, 0.0)
        self._last_floors = dict.fromkeys(self.peaks, 0.0)
        self._is_lost: dict[str, Any] = dict.fromkeys(self.peaks, False)  # at each vertex

    def accept(self, level: TimeLevel) -> dict[str, list[float]]:
        """Note an accepted state, and warn of species that are back from too deep to follow."""
        for name in self.peaks:
            values = abs(self._values(name, level))
            self.peaks[name] = max(self.peaks[name], largest(self._model.comm, values))
            floor = self._last_floors[name]
            self._is_lost[name] |= (values < floor) & (floor < self._last_values[name])
            self._last_values[name], self._last_floors[name] = values, self._floor(name, values)
            is_back = self._is_lost[name] & (values > _BACK * self.peaks[name])
            if anywhere(self._model.comm, is_back):
                self._stepper.warnings(
                    f"{name} returns",
                    f"{name}: by t = {level.t:g} it has returned to a place where it had fallen "
                    "too far for the steps to follow. If it has multiplied there from what was "
                    "left, that time is wrong: use fixed steps.",
                )
        return {f"peak {name}": [peak] for name, peak in self.peaks.items()}

    def margin(self, name: str, level: TimeLevel, error: np.ndarray, step: Step) -> float:
        comm = self._model.comm
        species: Any = self._stepper.safeguards["species"]
        values = abs(self._values(name, level))
        floor = max(self._floor(name, values), 1e-300)
        if name in species.rooted:
            # A root's slope has no bound near zero, so this one is judged whole, if it has fallen.
            size = max(largest(comm, values), floor)
            worst = largest(comm, abs(error)) / size if size < self.peaks[name] / 2 else 0.0
        else:
            # Ahead of a front the relative error is large, but diffusion washes it out. What lasts
            # is at most the error that the reaction alone would make.
            growth = step.length * abs(species.growth_rate(name))
            lasting = growth**3 / 4 if step.ratio else growth**2 / 2
            worst = largest(comm, np.minimum(abs(error) / np.maximum(values, floor), lasting))
        return self._tolerance / worst if worst else math.inf

    def _floor(self, name: str, values: np.ndarray) -> float:
        """Return the least value that is followed. Far below the largest, a value may be noise."""
        noise = self._stepper.newton.tolerance / 100 * largest(self._model.comm, values)
        return max(self._deepest_falls[name] * self.peaks[name], noise)

    def _values(self, name: str, level: TimeLevel) -> np.ndarray:
        return level.state[self._model.spaces.slices[name]]


def _deepest_falls(meshed: MeshedProblem) -> dict[str, float]:
    """Return, for each species that may multiply, the share of its peak to follow it down to.

    A species is under treatment if its reaction uses t, or a species that cannot multiply.
    """
    problem = meshed.problem
    multiplying = [name for name in problem.species if may_multiply(meshed, name)]
    treatments = {"t", *problem.species}.difference(multiplying)
    falls = {}
    for name in multiplying:
        is_treated = any(
            not isinstance(reaction, str) or problem.definitions.parse(reaction).names & treatments
            for reaction in _reactions(problem, name)
        )
        falls[f"species.{name}"] = _UNDER_TREATMENT if is_treated else _OTHERWISE
    return falls


def _reactions(problem: Problem, species: str) -> list[Value]:
    """Return a species' reactions in all regions, but for those that are numbers."""
    values = (
        v for key, _, v in problem.quantities() if key.endswith(f"species.{species}.reaction")
    )
    return [value for value in values if not is_number(value)]


def may_multiply(meshed: MeshedProblem, species: str) -> bool:
    """Whether some species may add to this one's reaction, in any region and at any time.

    The reaction is sampled with and without the species. One that cannot be sampled may multiply.
    """
    problem, random = meshed.problem, np.random.default_rng(0)
    centres = meshed.geometry.centres
    variables = meshed.variables_at(centres[random.integers(len(centres), size=_SAMPLES)])
    variables["t"] = random.uniform(0, problem.time.end, _SAMPLES)
    absent = dict.fromkeys(problem.species, 0.0)
    present = {name: 10 ** random.uniform(-20, 20, _SAMPLES) for name in problem.species}
    for reaction in _reactions(problem, species):
        if not isinstance(reaction, str):
            return True
        tree = problem.definitions.parse(reaction)
        if not tree.names <= {*variables, *absent}:
            return True
        if not np.all(tree.evaluate(variables | present) <= tree.evaluate(variables | absent)):
            return True
    return False
