"""The checks that the coefficients are physical, at the start and as they change."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...case.output_times import first_step
from ...case.quantities import (
    DIRECTION,
    TENSOR,
    Key,
    components,
    given,
    is_initial,
    is_list,
    is_number,
    is_zero,
    of_entries,
)
from ...case.sections import Value
from ...case.solid_laws import has_hyperelastic_law, key_definition, material_keys, stated_laws
from ...errors import InputError, point_text
from ...parallel import anywhere, average, from_all, largest
from ...physics.boundary_condition import DirichletCondition
from ...physics.hyperelastic_laws import StatedEnergy
from ...physics.mechanical_conditions import spring_axes
from ...physics.regional_law import solid_of
from ...physics.solid_law import SolidLaw, law_of_branches, viscosity
from ..meshed_problem import MeshedProblem
from .coefficient_samples import OF_BRANCHES, CoefficientSamples
from .well_posedness import check_unique


def check_all_stages(meshed: MeshedProblem) -> None:
    """Raise InputError unless each stage can start, as far as NumPy can tell."""
    for own in meshed.stages:
        with own.problem.stage.naming_it_in_errors():
            CoefficientChecks(own).check_start()


class CoefficientChecks(CoefficientSamples):
    """Samples the coefficients, and raises InputError on all ranks if one is out of its range."""

    _massive: np.ndarray | None = None  # the pieces of the mesh with inertia, at the last check
    is_sealed = False  # whether no flow out of the body depends on the pressure

    def check_start(self) -> None:
        """Raise InputError unless the first step has physical data and a unique solution."""
        problem = self.meshed.problem
        t = first_step(problem.time)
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

    def _check_unique(self, t: float) -> None:
        meshed, geometry = self.meshed, self.meshed.geometry
        own = geometry.pieces[self._geometry.cells[self.material(t).rho > 0, 0]]
        massive = np.unique(np.concatenate(from_all(self._comm, np.unique(own))))
        if self._massive is not None and np.array_equal(massive, self._massive):
            return
        depends_on = partial(self._depends_on, t)
        springs, drains = [], []
        is_permeable = self._permeable_facets(t)
        for condition in meshed.conditions:
            vertices = geometry.facets[condition.facets]
            normals = geometry.facet_normals[condition.facets]
            springs += [(vertices, d) for d in condition.support_directions(normals, depends_on)]
            is_blocked = (condition.facets & ~is_permeable).any()
            if condition.drains(depends_on):
                drains.append(geometry.facets[condition.facets & is_permeable])
            elif condition.field == "p" and is_blocked and not is_zero(condition.value):
                raise InputError(
                    f"{condition.key}: no fluid can cross this side, as kappa is 0 there. Give it "
                    "a permeability, or use a fluid_source."
                )
        for tool in meshed.tools.values():
            springs += tool.supports(geometry)
            if tool.stated.porous:
                drains.append(geometry.facets[tool.facets & is_permeable])
        for key, name, value in meshed.problem.quantities():
            if name in ("body_force", "fluid_source") and meshed.problem.state_names(value):
                vertices = geometry.cells[self.meshed.cells_of(key)]
                springs += [(vertices, axis) for axis in spring_axes(value, depends_on)]
                if name == "fluid_source" and depends_on(value, ["p"]):
                    drains.append(vertices)
        check_unique(meshed, massive, springs, drains)
        self._massive, self.is_sealed = massive, not any(map(len, drains))

    def _permeable_facets(self, t: float) -> np.ndarray:
        """Return the mask of the boundary facets that a drain could take fluid through."""
        problem, owners = self.meshed.problem, self.meshed.geometry.facet_owners[0]
        if problem.method.drain == "strong" or problem.laws.permeability or self.material_changes:
            return np.ones(len(owners), dtype=bool)
        cells = np.arange(len(self.meshed.geometry.cells))[self._own]
        tight = from_all(self._comm, cells[self.material(t).largest_kappa == 0])
        return ~np.isin(owners, np.concatenate(tight))

    def _depends_on(self, t: float, entry: Value, names: Sequence[str]) -> bool:
        """Whether a value really varies with any of some names. "0 * ux" is no spring."""
        used = self.meshed.problem.state_names(entry).intersection(names)
        if not (used and self._is_plain(entry)):
            return bool(used)
        geometry = self.meshed.geometry
        state = {n: average(self._comm, np.asarray(v)) for n, v in self._state.items()}
        trials = [state | {name: state[name] + shift} for name in used for shift in (-1e9, 0, 1e9)]
        values = [self._evaluate(entry, geometry.points, t, trial) for trial in trials]
        return any(not np.array_equal(values[0], other) for other in values)

    def _check(self, chosen: dict[str, tuple[str, Value]], t: float) -> None:
        for key, (name, value) in chosen.items():
            if self._is_unknown(value):
                continue
            time = 0.0 if is_initial(key) else t
            definition = key_definition(self.meshed.problem, key, name)
            for entry_key, entry in components(key, value):
                if not is_number(entry):
                    self._check_entry(key, entry_key, of_entries(definition, value), entry, time)
            if definition is DIRECTION:
                self._check_direction(key, value, time)
            if key.startswith("boundary.") and self.meshed.geometry.is_axisymmetric:
                self._check_axis(key, time)
            if definition.rank == TENSOR and not (is_number(value) or isinstance(value, str)):
                self._check_symmetry(key, value, time)
            if key == "initial.strain" and has_hyperelastic_law(self.meshed.problem):
                self._check_stretch(key, value)

    def _refuse(self, faults: Iterable[str]) -> None:
        """Raise the first fault that any rank has found, on all of them."""
        found = [fault for fault in from_all(self._comm, next(iter(faults), "")) if fault]
        if found:
            raise InputError(found[0])

    def _is_unknown(self, value: Value) -> bool:
        """Whether a value may use a part of the state that could not be guessed."""
        if not self._unknown:
            return False
        used, parts = self.meshed.problem.state_names(value), components("", value)
        is_plain = all(is_number(entry) or self._is_plain(entry) for _, entry in parts)
        return bool(used & self._unknown or (used and self._unknown and not is_plain))

    def _check_stretch(self, key: str, strain: Value) -> None:
        if anywhere(self._comm, self._principal_values(strain, 0.0) >= 0.5):
            raise InputError(f"{key}: it must stay below 0.5, which is an infinite stretch.")

    def _check_direction(self, key: str, value: Value, t: float) -> None:
        if is_list(value):
            sizes = sum(self._in_cells(entry, t) ** 2 for entry in value)
        else:
            sizes = (self._in_cells(value, t) ** 2).sum(axis=1)
        points = self._geometry.centres[self.meshed.cells_of(key)[self._own] & (sizes == 0)]
        self._refuse(f"{key}: it is zero at {point_text(point)}." for point in points)

    def _check_axis(self, key: str, t: float) -> None:
        """Refuse a prescribed radial motion that is not zero on the axis."""
        geometry, condition = self.meshed.geometry, self.meshed.condition(key)
        if not isinstance(condition, DirichletCondition) or 0 not in self.meshed.constrained_axes(
            condition
        ):
            return
        vertices, radial = np.unique(geometry.facets[condition.facets]), condition.component(0)
        if self._is_plain(radial):
            radial = self._evaluate(radial, geometry.points[vertices], t)
        elif not is_number(radial):
            return  # UFL is checked after each step
        moves = abs(radial) > 1e-9 * np.max(abs(radial), initial=0)
        if (geometry.on_axis[vertices] & moves).any():
            raise InputError(f"{key}: it moves a point across the axis, at t = {t:g}.")

    def _check_entry(self, key: str, entry_key: str, quantity: Key, entry: Value, t: float) -> None:
        """Check one scalar entry of a value: in the cells, or for a condition on its side."""
        geometry = self.meshed.geometry
        if key.startswith("boundary."):
            if not self._is_plain(entry) or self.meshed.problem.state_names(entry):
                return
            condition = self.meshed.condition(key)
            if isinstance(condition, DirichletCondition):
                points = geometry.points[np.unique(geometry.facets[condition.facets])]
            else:
                points = geometry.facet_centres[condition.facets]
            values = self._evaluate(entry, points, t)
        else:
            points, values = self._geometry.centres, self._in_cells(entry, t)
        places = np.empty((0, 1), dtype=int)
        if not (is_legal := np.isfinite(values) & quantity.is_legal(values)).all():
            values = values if values.ndim else np.full(len(points), values)
            places = np.argwhere(~np.broadcast_to(is_legal, values.shape))
            if not key.startswith("boundary."):
                places = places[self.meshed.cells_of(key)[self._own][places[:, 0]]]
        self._refuse(
            self._undefined_constant(entry)
            or f"{entry_key}: must be {quantity.rule if np.isfinite(value) else 'finite'}, "
            f"but is {value:.4g} at {point_text(points[place[0]])} at t = {t:g}."
            for place in places
            for value in [values[tuple(place)]]
        )

    def _undefined_constant(self, entry: Value) -> str:
        """Return an error for the first constant of [parameters] in a value that is not finite."""
        definitions, numbers = (
            self.meshed.problem.definitions,
            self.meshed.variables_at(np.empty(0)),
        )
        used = definitions.named_in([entry] if isinstance(entry, str) else [])
        for name, tree in definitions.trees.items():  # each comes after those that it uses
            is_constant = name in used and tree.names <= numbers.keys()
            if is_constant and not np.isfinite(value := tree.evaluate(numbers)):
                text = definitions.texts[name]
                return f"parameters.{name}: must be finite, but {text!r} is {value}."
        return ""

    def _check_symmetry(self, key: str, value: Value, t: float) -> None:
        matrix = self._tensor_in_cells(value, t)
        if matrix.ndim == 3:
            matrix = np.nan_to_num(matrix)
            skew = largest(self._comm, abs(matrix - matrix.transpose(0, 2, 1)))
            if skew > 1e-12 * largest(self._comm, abs(matrix)):
                raise InputError(f"{key}: the matrix must be symmetric.")
            if self.meshed.geometry.is_axisymmetric and anywhere(self._comm, matrix[:, 2, :2]):
                raise InputError(f"{key}: an axisymmetric body cannot shear in the hoop direction.")

    def _check_material(self, t: float) -> None:
        problem, keys = self.meshed.problem, {*material_keys(self.meshed.problem), *OF_BRANCHES}
        # An energy is judged at rest, whatever the state.
        values = [v for _, name, v in problem.quantities() if name in keys and name != "energy"]
        if any(map(self._is_unknown, values)):
            return
        solid = self.material(t)
        rules = list(solid.requirements(self.meshed.geometry.dimension))
        rules.append(("kappa", ~(solid.kappa < 0), "it is negative in some direction"))
        rules += self._rules_of_branches(solid)
        rules += self._rules_of_bulk_stiffness(solid)
        rules += self._rules_of_terms(solid)
        if not problem.time.tolerance:
            reason = (
                "time.step is too long for this negative alpha: 1 + alpha × step must be positive"
            )
            rules.append(("alpha", 1 + solid.alpha * problem.time.step > 0, reason))
        if problem.method.beta == "paper":
            reason = 'method.beta = "paper" needs viscosity; use "auto". mu1 + mu2 is zero'
            rules.append(("mu1", viscosity(solid) > 0, reason))
        if not isinstance(beta := self.beta(t), str) and problem.laws.permeability is None:
            reason = "kappa and method.beta are both zero, which leaves the pressure undetermined"
            rules.append(("kappa", solid.kappa + beta > 0, reason))
        self._refuse(
            f"{self._key_at(name, cell)}: {reason} "
            f"(at {point_text(self._geometry.centres[cell])}, t = {t:g})."
            for name, holds, reason in rules
            for cell in np.flatnonzero(~holds)[:1].tolist()
        )

    def _rules_of_bulk_stiffness(self, solid: SolidLaw) -> Iterator[tuple[str, Any, str]]:
        """Yield the requirement that the drained solid resists a change of volume in 3D."""
        mu, lambda_ = solid.moduli()
        resists = (mu == 0) | (3 * lambda_ + 2 * mu > 1e-3 * mu)
        fault = "the drained solid does not resist a change of volume"
        by_energy = self.meshed.cells_with_law(StatedEnergy)[self._own]
        yield "energy", resists | ~by_energy, f"{fault}. Add a term such as d*log(Je)^2"
        if self.meshed.geometry.dimension > 1:
            yield "lambda", resists, f"{fault}. Make lambda + 2 mu/3 positive"

    def _rules_of_terms(self, solid: SolidLaw) -> Iterator[tuple[str, Any, str]]:
        for term in self._terms:
            for key, holds, reason in term.requirements(solid):
                yield (
                    key,
                    holds | ~self.meshed.places[f"{term.table}.{term.name}"][self._own],
                    reason,
                )

    def _rules_of_branches(self, solid: SolidLaw) -> Iterator[tuple[str, Any, str]]:
        """Yield the requirements of each Maxwell branch's law, with their dotted keys."""
        problem, dimension = self.meshed.problem, self.meshed.geometry.dimension
        laws = [(self._regions.get(n), law_of_branches(k)) for n, k in stated_laws(problem).items()]
        for name, (mu, lambda_, _) in zip(problem.relaxation, solid.branches, strict=True):
            # With a viscosity, as a branch need not resist anything by itself.
            own = {"mu": mu, "lambda": lambda_, "mu1": abs(lambda_) + 1, "branches": ()}
            outside = ~self.meshed.places[f"relaxation.{name}"][self._own]
            for key, holds, reason in solid_of(laws, {**solid.values, **own}).requirements(
                dimension
            ):
                yield f"relaxation.{name}.{key}", holds | outside, reason

    def _key_at(self, name: str, cell: int) -> str:
        """Return the dotted key that gives a cell its value of a material key."""
        if "." in name:
            return name
        for region, cells in reversed(self._regions.items()):
            if cells[cell] and name in given(self.meshed.problem.regions[region]):
                return f"regions.{region}.{name}"
        return f"material.{name}"
