"""The values of the coefficients on the mesh, and the checks that they are physical."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, point_text
from ..expressions.parser import AXES
from ..meshed_problem import MeshedProblem
from ..meshes.geometry import Geometry
from ..parallel import anywhere, average, from_all, largest
from ..physics.elastic_moduli import overlay
from ..schema import dotted_keys
from ..schema.quantities import (
    MATERIAL,
    QUANTITIES,
    STATE_NAMES,
    SURFACE_LOADS,
    TENSOR,
    components,
    entries,
    given,
    is_initial,
    is_list,
    is_number,
)
from ..schema.sections import Material, Value
from .well_posedness import check_unique

# Evaluates a UFL value at the cell centres, at a time.
SymbolicSampler = Callable[[Value, float], np.ndarray]
_NOISE = 0.1  # of a species' size: steps of order 2 may take it this far below zero


class RankCells(NamedTuple):
    """The `cells` that one rank of `comm` looks after, and their `geometry`."""

    geometry: Geometry
    cells: Any = slice(None)
    comm: Any = None


class CoefficientSamples:
    """Evaluates a problem's values: at the centres of a share of the cells, or on the boundary.

    `state` holds what expressions may use of the state in each cell. Until `observe` is given the
    real one, it is a guess, and values that use its doubtful parts are not checked.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        symbolic: SymbolicSampler | None = None,
        share: RankCells | None = None,
    ) -> None:
        self.meshed, self._symbolic = meshed, symbolic
        self._geometry, self._own, self._comm = share or RankCells(meshed.geometry)
        self._regions = {name: mask[self._own] for name, mask in meshed.regions.items()}
        self._material: tuple[float, dict[str, np.ndarray]] | None = None
        self._massive: np.ndarray | None = None
        problem, self._parse = meshed.problem, meshed.problem.definitions.parse
        self.uses_state = any(problem.state_names(value) for *_, value in problem.quantities())
        self._state: dict[str, Any] = dict.fromkeys(STATE_NAMES, 0.0) | {"J": 1.0}
        self._doubtful, pressure = (
            {"dilatation", "mean_stress"},
            given(problem.initial).get("pressure", 0),
        )
        if is_number(pressure) or self._is_plain(pressure):
            self._state["p"] = self._in_cells(pressure, 0.0)
        else:
            self._doubtful.add("p")
        for species in problem.species:
            self._guess(species)
        self._changing = {
            key: (name, value)
            for key, name, value in meshed.problem.quantities()
            for _, entry in components(key, value)
            if not is_initial(key) and self._may_change(entry)
        }
        changing_names = {key.rpartition(".")[2] for key in self._changing}
        self.material_changes = self.uses_state or bool(changing_names & {*MATERIAL, "modulus"})
        # A user's Function may change at any moment.
        self._material_is_plain = all(
            is_number(value) or self._is_plain(value)
            for _, name, value in problem.quantities()
            if name in (*MATERIAL, "modulus")
        )

    def observe(self, state: dict[str, np.ndarray]) -> None:
        self._state, self._doubtful, self._material = dict(state), set(), None
        for name in self.meshed.problem.species.keys() & state.keys():
            is_noise = state[name] > -_NOISE * largest(self._comm, abs(state[name]))
            self._state[name] = np.where(is_noise, state[name].clip(min=0), state[name])

    def material(self, t: float) -> dict[str, np.ndarray]:
        """The material in each cell, by mu and lambda, and the summed moduli of "fibres"."""
        moment = t if self.material_changes else 0.0
        if not (self._material_is_plain and self._material and self._material[0] == moment):
            self._material = moment, self._sample_material(t)
        return self._material[1]

    def _sample_material(self, t: float) -> dict[str, np.ndarray]:
        problem = self.meshed.problem
        values: dict[str, np.ndarray] = {}
        layers: list[tuple[Material, Any]] = [(problem.material, np.True_)]
        layers += [(problem.regions[name], mask) for name, mask in self._regions.items()]
        for section, mask in layers:
            above = {k: self._in_cells(v, t) for k, v in given(section).items() if k in MATERIAL}
            with np.errstate(all="ignore"):
                values = overlay(values, above, partial(np.where, mask))
        values["fibres"] = np.zeros(())
        for name, mask in self.meshed.fibres.items():
            values["fibres"] = values["fibres"] + np.where(
                mask[self._own], self._in_cells(problem.fibres[name].modulus, t), 0
            )
        cells = len(self._geometry.cells)
        return {name: np.broadcast_to(value, cells) for name, value in values.items()}

    def check_start(self) -> None:
        """Raise InputError unless the first step has physical data and a unique solution."""
        problem = self.meshed.problem
        t = problem.time.at(1)
        self._check({key: (name, value) for key, name, value in problem.quantities()}, t)
        self._check_material(t)
        self._check_unique(t)

    def check_changes(self, t: float) -> None:
        """Raise InputError for a value that has become undefined or not physical by time t."""
        self._check(self._changing, t)
        if self.material_changes:
            self._check_material(t)
            if not self.uses_state:  # a spring may go slack for a while
                self._check_unique(t)

    def _guess(self, species: str) -> None:
        """Its initial values, unless they are UFL."""
        self._state[species] = np.zeros(len(self._geometry.cells))
        for key, name, value in self.meshed.problem.quantities():
            if name == "initial" and key.split(".")[-2] == species:
                if is_number(value) or self._is_plain(value):
                    values = self._in_cells(value, 0.0)
                    self._state[species] = np.where(
                        self._cells_of(key, self._own), values, self._state[species]
                    )
                else:
                    self._doubtful.add(species)

    def _check_unique(self, t: float) -> None:
        meshed, geometry = self.meshed, self.meshed.geometry
        own = geometry.pieces[self._geometry.cells[self.material(t)["rho"] > 0, 0]]
        massive = np.unique(np.concatenate(from_all(self._comm, np.unique(own))))
        if self._massive is not None and np.array_equal(massive, self._massive):
            return
        motions = [f"u{axis}" for axis in AXES[: geometry.dimension]]
        springs, leaks = [], []
        for key, name, value in meshed.problem.quantities():
            if not meshed.problem.state_names(value):
                continue
            if key.startswith("boundary."):
                mask = next(c.facets for c in meshed.conditions if c.key == key)
                vertices, normals = geometry.facets[mask], geometry.facet_normals[mask]
            else:
                vertices = geometry.cells[self._cells_of(key, slice(None))]
            if name in ("inflow", "fluid_source") and self._responds(value, ["p"], t):
                leaks.append(vertices)
            elif name == "normal_traction" and self._responds(value, motions, t):
                springs.append((vertices, normals))
            elif name in ("traction", "body_force"):
                axes = zip(np.eye(geometry.dimension), value, strict=True)
                springs += [(vertices, a) for a, entry in axes if self._responds(entry, motions, t)]
        check_unique(meshed, massive, springs, leaks)
        self._massive = massive

    def _responds(self, entry: Value, names: list[str], t: float) -> bool:
        """Whether a change in one of these changes it: a spring of zero stiffness holds nothing."""
        used = self.meshed.problem.state_names(entry).intersection(names)
        if not (used and self._is_plain(entry)):
            return bool(used)
        geometry = self.meshed.geometry
        state = {n: average(self._comm, np.asarray(v)) for n, v in self._state.items()}
        trials = [state | {name: state[name] + shift} for name in used for shift in (-1e9, 0, 1e9)]
        values = [self._evaluate(entry, geometry.points, t, trial) for trial in trials]
        return any(not np.array_equal(values[0], other) for other in values)

    def _may_change(self, entry: Value) -> bool:
        if self._is_plain(entry):
            return "t" in self._parse(entry).names or bool(self.meshed.problem.state_names(entry))
        return not is_number(entry)

    def _check(self, chosen: dict[str, tuple[str, Value]], t: float) -> None:
        for key, (name, value) in chosen.items():
            if self._is_doubtful(value):
                continue
            time = 0.0 if is_initial(key) else t
            for entry_key, entry in components(key, value):
                if not is_number(entry):
                    self._check_entry(key, entry_key, name, entry, time)
            if name == "direction":
                self._check_direction(key, value, time)
            if key.startswith("boundary.") and self.meshed.geometry.is_axisymmetric:
                self._check_axis(key, time)
            if QUANTITIES[name].rank == TENSOR and not is_number(value):
                self._check_symmetry(key, value, time)

    def _refuse(self, faults: Iterable[str]) -> None:
        """Raise the first fault that any rank has found, on all of them."""
        for fault in filter(None, from_all(self._comm, next(iter(faults), ""))):
            raise InputError(fault)

    def _is_doubtful(self, value: Value) -> bool:
        if not self._doubtful:
            return False
        used, parts = self.meshed.problem.state_names(value), components("", value)
        is_plain = all(is_number(entry) or self._is_plain(entry) for _, entry in parts)
        return bool(used & self._doubtful or (used and self._doubtful and not is_plain))

    def _check_direction(self, key: str, value: Value, t: float) -> None:
        if is_list(value):
            sizes = sum(self._in_cells(entry, t) ** 2 for entry in value)
        else:
            sizes = (self._in_cells(value, t) ** 2).sum(axis=1)
        points = self._geometry.centres[self._cells_of(key, self._own) & (sizes == 0)]
        self._refuse(f"{key}: it is zero at {point_text(point)}." for point in points)

    def _check_axis(self, key: str, t: float) -> None:
        geometry, condition = (
            self.meshed.geometry,
            next(c for c in self.meshed.conditions if c.key == key),
        )
        vertices, radial = np.unique(geometry.facets[condition.facets]), condition.along(0)
        if 0 in condition.held_axes(2) and (is_number(radial) or self._is_plain(radial)):
            values = (
                radial
                if is_number(radial)
                else self._evaluate(radial, geometry.points[vertices], t)
            )
            if (
                geometry.on_axis[vertices] & (abs(values) > 1e-9 * np.max(abs(values), initial=0))
            ).any():
                raise InputError(f"{key}: it moves a point across the axis, at t = {t:g}.")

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
        parameters = self.meshed.problem.parameters
        return isinstance(value, str) and all(
            is_number(parameters.get(name, 0)) for name in self._parse(value).names
        )

    def _evaluate(self, text: str, points: np.ndarray, t: float, state: Any = ()) -> np.ndarray:
        variables = dict(state) | self.meshed.variables_at(points) | {"t": float(t)}
        return np.asarray(self._parse(text).evaluate(variables), dtype=float)

    def _cells_of(self, key: str, among: Any) -> np.ndarray:
        """The cells in which a key holds: those of its table that no later region takes over."""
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

    def _check_entry(self, key: str, entry_key: str, name: str, entry: Value, t: float) -> None:
        geometry = self.meshed.geometry
        if key.startswith("boundary."):
            if not self._is_plain(entry) or self.meshed.problem.state_names(entry):
                return
            facets = next(c.facets for c in self.meshed.conditions if c.key == key)
            points = geometry.points[np.unique(geometry.facets[facets])]
            if name in SURFACE_LOADS:
                points = geometry.facet_centres[facets]
            values = self._evaluate(entry, points, t)
        else:
            points, values = self._geometry.centres, self._in_cells(entry, t)
        quantity, places = QUANTITIES[name], np.empty((0, 1), dtype=int)
        if not (is_legal := np.isfinite(values) & quantity.is_legal(values)).all():
            values = values if values.ndim else np.full(len(points), values)
            places = np.argwhere(~np.broadcast_to(is_legal, values.shape))
            if not key.startswith("boundary."):
                places = places[self._cells_of(key, self._own)[places[:, 0]]]
        self._refuse(
            f"{entry_key}: must be {quantity.rule if np.isfinite(value) else 'finite'}, "
            f"but is {value:.4g} at {point_text(points[place[0]])} at t = {t:g}."
            for place in places
            for value in [values[tuple(place)]]
        )

    def _check_symmetry(self, key: str, value: Value, t: float) -> None:
        if is_list(value):
            parts = [self._in_cells(entry, t) for _, entry in components(key, value)]
            matrix = np.stack(np.broadcast_arrays(*parts), -1).reshape(-1, len(value), len(value))
        else:
            matrix = self._in_cells(value, t)
        if matrix.ndim == 3:
            matrix = np.nan_to_num(matrix)
            skew = largest(self._comm, abs(matrix - matrix.transpose(0, 2, 1)))
            if skew > 1e-12 * largest(self._comm, abs(matrix)):
                raise InputError(f"{key}: the matrix must be symmetric.")
            if self.meshed.geometry.is_axisymmetric and anywhere(self._comm, matrix[:, 2, :2]):
                raise InputError(f"{key}: an axisymmetric body cannot shear in the hoop direction.")

    def _check_material(self, t: float) -> None:
        problem, dimension = self.meshed.problem, self.meshed.geometry.dimension
        if any(
            self._is_doubtful(value) for _, name, value in problem.quantities() if name in MATERIAL
        ):
            return
        m, fixed_step = self.material(t), 0 if problem.time.tolerance else problem.time.step
        rules = [
            ("lambda", dimension * m["lambda"] + 2 * m["mu"] >= 0,
             f"the bulk modulus lambda + 2 mu/{dimension} is negative"),
            ("mu", m["mu"] + m["mu1"] + (dimension == 1) * (m["lambda"] + m["mu2"]) > 0,
             "mu and mu1 are both zero, so nothing resists deformation"),
            ("alpha", 1 + m["alpha"] * fixed_step > 0,
             "time.step is too long for this negative alpha: 1 + alpha × step must be positive"),
        ]  # fmt: skip
        if problem.method.beta == "paper":
            reason = 'method.beta = "paper" needs viscosity; use "auto". mu1 + mu2 is zero'
            rules.append(("mu1", m["mu1"] + m["mu2"] > 0, reason))
        if problem.method.beta == 0 and problem.laws.permeability is None:
            reason = "kappa and method.beta are both zero, which leaves the pressure undetermined"
            rules.append(("kappa", m["kappa"] > 0, reason))
        self._refuse(
            f"{self._key_at(name, cell)}: {reason} "
            f"(at {point_text(self._geometry.centres[cell])}, t = {t:g})."
            for name, holds, reason in rules
            for cell in np.flatnonzero(~holds)[:1].tolist()
        )

    def _key_at(self, name: str, cell: int) -> str:
        for region, cells in reversed(self._regions.items()):
            if cells[cell] and name in given(self.meshed.problem.regions[region]):
                return f"regions.{region}.{name}"
        return f"material.{name}"
