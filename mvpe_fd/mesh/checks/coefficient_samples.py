"""The values of a problem's coefficients in each cell, as NumPy arrays."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...case.quantities import (
    INVARIANTS,
    NORMAL_NAMES,
    STATE_NAMES,
    STRAIN_NAMES,
    STRESS_NAMES,
    VECTOR_NAMES,
    components,
    given,
    is_choice_of_beta,
    is_initial,
    is_list,
    is_number,
)
from ...case.sections import Material, Value
from ...case.solid_laws import material_keys, stated_laws, unstated_defaults
from ...parallel import largest
from ...physics.elastic_moduli import overlay
from ...physics.hyperelastic import at_rest_in_numbers
from ...physics.hyperelastic_laws import DERIVED_FROM_ENERGY
from ...physics.regional_law import solid_of
from ...physics.solid_law import SolidLaw
from ..geometry import Geometry
from ..meshed_problem import MeshedProblem

if TYPE_CHECKING:
    from ...parallel import Comm


# Evaluates a UFL value at the cell centres, at a time.
SymbolicSampler = Callable[[Value, float], np.ndarray]
OF_BRANCHES = ("relaxation.mu", "relaxation.lambda", "relaxation.time")
_ANY_NORMAL = dict.fromkeys(NORMAL_NAMES, 0.5)
_NOISE = 0.1  # BDF2 may take a species below zero by this fraction of its largest value


class RankCells(NamedTuple):
    """The `cells` that one rank of `comm` looks after, and their `geometry`."""

    geometry: Geometry
    cells: Any = slice(None)
    comm: Comm | None = None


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

        at_rest = {"J": 1.0, **INVARIANTS, **_ANY_NORMAL}
        self._state: dict[str, Any] = (
            dict.fromkeys([*STATE_NAMES, *problem.value_names], 0.0) | at_rest
        )
        # The parts of the state with no good guess.
        self._unknown = {*VECTOR_NAMES, *STRAIN_NAMES, *STRESS_NAMES, *problem.value_names}
        self._unknown -= {*problem.species, *INVARIANTS}
        pressure = given(problem.initial).get("pressure", 0)
        if is_number(pressure) or self._is_plain(pressure):
            self._state["p"] = self._in_cells(pressure, 0.0)
        else:
            self._unknown.add("p")
        self._guess_the_species()
        self._terms = problem.stated_terms()
        if "porosity" not in problem.value_names:
            self._guess_the_porosity()

        self._changing = {
            key: (name, value)
            for key, name, value in problem.quantities()
            for _, entry in components(key, value)
            if not is_initial(key) and self._may_change(entry)
        }
        in_material = {*material_keys(problem), *OF_BRANCHES, "fibres.modulus"}
        changing_names = {name for name, _ in self._changing.values()}
        self.material_changes = self.uses_state or bool(changing_names & in_material)
        # A user's Function may change at any moment, so only other values are kept.
        self.is_material_plain = all(
            is_number(entry) or self._is_plain(entry)
            for key, name, value in problem.quantities()
            if name in in_material
            for _, entry in components(key, value)
        )

    def observe(self, state: dict[str, np.ndarray]) -> None:
        """Take the state in each cell, by its names in expressions."""
        self._state, self._unknown, self._material = _ANY_NORMAL | state, set(), None
        for name in self.meshed.problem.species.keys() & state.keys():
            is_noise = state[name] > -_NOISE * largest(self._comm, abs(state[name]))
            self._state[name] = np.where(is_noise, state[name].clip(min=0), state[name])

    def material(self, t: float) -> SolidLaw:
        """Return the solid's law, with the material's values in each cell at time t."""
        moment = t if self.material_changes else 0.0
        if not (self.is_material_plain and self._material and self._material[0] == moment):
            self._material = moment, self._sample_material(t)
        return self._material[1]

    def beta(self, t: float) -> float | str | np.ndarray:
        """Return `method.beta`; or its value in each cell, unless it is one number or a choice."""
        problem = self.meshed.problem
        beta, regional = problem.method.beta, {n: own.beta for n, own in problem.regions.items()}
        if not (is_number(beta) or is_choice_of_beta(beta)):
            beta = self._in_cells(beta, t) + np.zeros(len(self._geometry.cells))
        for name, own in regional.items():
            beta = (
                beta if own is None else np.where(self._regions[name], self._in_cells(own, t), beta)
            )
        return beta

    def _sample_material(self, t: float) -> SolidLaw:
        problem, cells = self.meshed.problem, len(self._geometry.cells)
        values: dict[str, Any] = unstated_defaults(problem)
        layers: list[tuple[Material, Any]] = [(problem.material, np.True_)]
        layers += [(problem.regions[name], mask) for name, mask in self._regions.items()]
        for section, mask in layers:
            with np.errstate(all="ignore"):
                values = overlay(values, self._layer(section, t), partial(np.where, mask))
        values = {key: np.broadcast_to(value, cells) for key, value in values.items()}
        values["branches"] = [self._branch(name, t) for name in problem.relaxation]
        laws = [(self._regions.get(name), law) for name, law in stated_laws(problem).items()]
        return solid_of(laws, values)

    def _layer(self, section: Material, t: float) -> dict[str, np.ndarray]:
        """Return the values that the material or a region sets, and those derived from them."""
        stated, keys = (
            given(section),
            material_keys(self.meshed.problem).keys() - {"kappa", "energy"},
        )
        values = {key: self._in_cells(value, t) for key, value in stated.items() if key in keys}
        if "kappa" in stated:
            principal = self._principal_values(stated["kappa"], t)
            values |= {"kappa": principal[..., 0], "largest_kappa": principal[..., -1]}
        if self._is_plain(energy := stated.get("energy")):
            centres = self._geometry.centres
            values |= at_rest_in_numbers(
                lambda given: self._evaluate(
                    section.energy, centres, t, self._state | given._asdict()
                )
            )
        elif energy is not None:
            values |= {name: self._in_cells(v, t) for name, v in DERIVED_FROM_ENERGY.items()}
        return values

    def _branch(self, name: str, t: float) -> list[np.ndarray]:
        """Return a Maxwell branch's μ, λ and 1/τ, which are zero outside its region."""
        stated = {"lambda": 0} | given(self.meshed.problem.relaxation[name])
        mu, lambda_, time = (self._in_cells(stated[key], t) for key in ("mu", "lambda", "time"))
        with np.errstate(all="ignore"):
            values = mu, lambda_, 1 / time
        return [
            np.where(self.meshed.places[f"relaxation.{name}"][self._own], value, 0)
            for value in values
        ]

    def _tensor_in_cells(self, value: Value, t: float) -> np.ndarray:
        """Return a matrix in each cell, or a scalar if the value is one."""
        if not is_list(value):
            return self._in_cells(value, t)
        parts = [self._in_cells(entry, t) for _, entry in components("", value)]
        return np.stack(np.broadcast_arrays(*parts), -1).reshape(-1, len(value), len(value))

    def _principal_values(self, value: Value, t: float) -> np.ndarray:
        """Return the eigenvalues of a scalar or a matrix, in rising order along the last axis."""
        values = self._tensor_in_cells(value, t)
        if values.ndim < 3:
            return values[..., None]
        principal = np.linalg.eigvalsh(np.nan_to_num(values))
        return np.where(abs(principal) < 1e-14 * abs(principal[:, -1:]), 0, principal)

    def _guess_the_species(self) -> None:
        """Guess them from their initial values, unless these are UFL."""
        for key, name, value in self.meshed.problem.quantities():
            if name != "species.initial":
                continue
            species, cells = key.split(".")[-2], self.meshed.cells_of(key)[self._own]
            if is_number(value) or self._is_plain(value):
                before = self._state[species]
                self._state[species] = np.where(cells, self._in_cells(value, 0.0), before)
            else:
                self._unknown.add(species)

    def _guess_the_porosity(self) -> None:
        self._state["porosity"] = 1.0
        for key, name, value in self.meshed.problem.quantities():
            if name == "solid_fraction" and (is_number(value) or self._is_plain(value)):
                cells, before = self.meshed.cells_of(key)[self._own], self._state["porosity"]
                self._state["porosity"] = np.where(cells, 1 - self._in_cells(value, 0.0), before)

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
        variables = ChainMap({"t": float(t)}, self.meshed.variables_at(points), state or {})
        return np.asarray(self._parse(text).evaluate(variables), dtype=float)
