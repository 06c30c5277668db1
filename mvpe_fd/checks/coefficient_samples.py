"""The values of a problem's coefficients in each cell, as NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..inputs.unchecked_problem import law_of, material_keys
from ..meshed_problem import MeshedProblem
from ..meshes.geometry import Geometry
from ..parallel import largest
from ..physics.elastic_moduli import overlay
from ..physics.solid_law import SolidLaw
from ..schema import dotted_keys
from ..schema.quantities import (
    STATE_NAMES,
    STRAIN_NAMES,
    STRESS_NAMES,
    components,
    entries,
    given,
    is_initial,
    is_number,
)
from ..schema.sections import Material, Value

# Evaluates a UFL value at the cell centres, at a time.
SymbolicSampler = Callable[[Value, float], np.ndarray]
_NOISE = 0.1  # BDF2 may take a species below zero by this fraction of its largest value


class RankCells(NamedTuple):
    """The `cells` that one rank of `comm` looks after, and their `geometry`."""

    geometry: Geometry
    cells: Any = slice(None)
    comm: Any = None


class CoefficientSamples:
    """Evaluates a problem's values at the centres of one rank's cells; by default of all cells.

    Expressions may use the state. Until `observe` gives the real one, it is guessed from the
    initial values. UFL values need Firedrake, so the function `symbolic` evaluates them.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        symbolic: SymbolicSampler | None = None,
        own: RankCells | None = None,
    ) -> None:
        problem = meshed.problem
        self.meshed, self._symbolic, self._parse = meshed, symbolic, problem.definitions.parse
        self._geometry, self._own, self._comm = own or RankCells(meshed.geometry)
        self._regions = {name: mask[self._own] for name, mask in meshed.regions.items()}
        self._material: tuple[float, SolidLaw] | None = None  # the last one, and its time
        self.uses_state = any(problem.state_names(value) for *_, value in problem.quantities())

        self._state: dict[str, Any] = dict.fromkeys(STATE_NAMES, 0.0) | {"J": 1.0}
        # The parts of the state with no good guess.
        self._unknown = {*STRAIN_NAMES, *STRESS_NAMES}.difference(problem.species)
        pressure = given(problem.initial).get("pressure", 0)
        if is_number(pressure) or self._is_plain(pressure):
            self._state["p"] = self._in_cells(pressure, 0.0)
        else:
            self._unknown.add("p")
        for species in problem.species:
            self._guess(species)

        self._changing = {
            key: (name, value)
            for key, name, value in problem.quantities()
            for _, entry in components(key, value)
            if not is_initial(key) and self._may_change(entry)
        }
        in_material = {*material_keys(problem), "modulus"}
        changing_names = {name for name, _ in self._changing.values()}
        self.material_changes = self.uses_state or bool(changing_names & in_material)
        # A user's Function may change at any moment, so only other values are kept.
        self.is_material_plain = all(
            is_number(value) or self._is_plain(value)
            for _, name, value in problem.quantities()
            if name in in_material
        )

    def observe(self, state: dict[str, np.ndarray]) -> None:
        """Take the state in each cell, by its names in expressions."""
        self._state, self._unknown, self._material = dict(state), set(), None
        for name in self.meshed.problem.species.keys() & state.keys():
            is_noise = state[name] > -_NOISE * largest(self._comm, abs(state[name]))
            self._state[name] = np.where(is_noise, state[name].clip(min=0), state[name])

    def material(self, t: float) -> SolidLaw:
        """Return the solid's law, with the material's values in each cell at time t."""
        moment = t if self.material_changes else 0.0
        if not (self.is_material_plain and self._material and self._material[0] == moment):
            self._material = moment, self._sample_material(t)
        return self._material[1]

    def fibre_modulus(self, t: float) -> np.ndarray:
        """Return the sum of the fibres' moduli in each cell."""
        total = np.zeros(len(self._geometry.cells))
        for name, mask in self.meshed.fibres.items():
            modulus = self._in_cells(self.meshed.problem.fibres[name].modulus, t)
            total += np.where(mask[self._own], modulus, 0)
        return total

    def _sample_material(self, t: float) -> SolidLaw:
        problem, keys = self.meshed.problem, material_keys(self.meshed.problem)
        values: dict[str, np.ndarray] = {}
        layers: list[tuple[Material, Any]] = [(problem.material, np.True_)]
        layers += [(problem.regions[name], mask) for name, mask in self._regions.items()]
        for section, mask in layers:
            above = {key: self._in_cells(v, t) for key, v in given(section).items() if key in keys}
            with np.errstate(all="ignore"):
                values = overlay(values, above, partial(np.where, mask))
        cells = len(self._geometry.cells)
        return law_of(problem)({key: np.broadcast_to(v, cells) for key, v in values.items()})

    def _guess(self, species: str) -> None:
        """Guess a species from its initial values, unless these are UFL."""
        self._state[species] = np.zeros(len(self._geometry.cells))
        for key, name, value in self.meshed.problem.quantities():
            if name == "initial" and key.split(".")[-2] == species:
                if is_number(value) or self._is_plain(value):
                    values = self._in_cells(value, 0.0)
                    self._state[species] = np.where(
                        self._cells_of(key, self._own), values, self._state[species]
                    )
                else:
                    self._unknown.add(species)

    def _may_change(self, entry: Value) -> bool:
        if self._is_plain(entry):
            return "t" in self._parse(entry).names or bool(self.meshed.problem.state_names(entry))
        return not is_number(entry)

    def _in_cells(self, value: Value, t: float) -> np.ndarray:
        if is_number(value):
            return np.asarray(value, dtype=float)
        if self._is_plain(value):
            centres, species = self._geometry.centres, self.meshed.problem.species
            values = self._evaluate(value, centres, t, self._state)
            if species and np.isnan(values).any():  # the root of a negative species is zero
                state = {n: np.maximum(v, 0) if n in species else v for n, v in self._state.items()}
                values = np.where(
                    np.isnan(values), self._evaluate(value, centres, t, state), values
                )
            return values
        assert self._symbolic is not None
        return self._symbolic(value, t)

    def _is_plain(self, value: Value) -> bool:
        """Whether a value is an expression that NumPy can evaluate: one without UFL parameters."""
        parameters = self.meshed.problem.parameters
        return isinstance(value, str) and all(
            is_number(parameters.get(name, 0)) for name in self._parse(value).names
        )

    def _evaluate(self, text: str, points: np.ndarray, t: float, state: Any = ()) -> np.ndarray:
        variables = dict(state) | self.meshed.variables_at(points) | {"t": float(t)}
        return np.asarray(self._parse(text).evaluate(variables), dtype=float)

    def _cells_of(self, key: str, among: Any) -> np.ndarray:
        """Return the mask of the cells in which a key holds and no later region replaces it."""
        meshed = self.meshed
        if key.startswith("fibres."):
            return meshed.fibres[key.removeprefix("fibres.").rpartition(".")[0]][among]
        section, *path = dotted_keys.split(key)
        own = ".".join({"regions": path[1:], "species": [section, *path]}.get(section, path))
        mask = np.ones(len(meshed.geometry.cells), dtype=bool)
        for region, cells in meshed.regions.items():
            if key == f"regions.{region}.{own}":
                mask = cells.copy()
            elif any(other == own for other, *_ in entries(meshed.problem.regions[region])):
                mask &= ~cells
        return mask[among]
