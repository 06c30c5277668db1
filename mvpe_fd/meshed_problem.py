"""Which cells, facets and points a problem's regions, conditions and probes mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError, point_text, unknown_name
from .expressions.lookup_tables import load_table
from .expressions.parser import AXES
from .inputs.history_columns import history_columns
from .inputs.problem import Problem
from .inputs.validation import check_dimension
from .meshes.geometry import Geometry, Group
from .meshes.nodes import Nodes
from .schema.quantities import BY_SPECIES, entries, held_axes, is_list, is_number, is_zero
from .schema.sections import Value


@dataclass(eq=False)
class Condition:
    """One boundary key, and the mask of the boundary facets on which it acts."""

    key: str
    name: str
    value: Value
    facets: np.ndarray

    @property
    def species(self) -> str:
        """The one that it holds or feeds, if any."""
        return self.key.rpartition(".")[2] if self.name in BY_SPECIES else ""

    def held_axes(self, dimension: int) -> list[int]:
        return held_axes(self.name, dimension)

    def along(self, axis: int) -> Value:
        return self.value[axis] if is_list(self.value) else self.value


def groups_named(groups: list[Group], name: str, is_exact: bool = False) -> list[Group]:
    """By name or number; or else, if only one fits, in other capitals or without its instance."""
    matches = [group for group in groups if group.name == name]
    matches = matches or [group for group in groups if str(group.number) == name]
    if matches or is_exact:
        return matches
    matches = [g for g in groups if f".{g.name}".casefold().endswith(f".{name}".casefold())]
    return matches if len({group.name for group in matches}) == 1 else []


class MeshedProblem:
    """A problem laid onto its mesh. Regions and boundaries are masks of cells and facets."""

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        check_dimension(problem, geometry.dimension, geometry.is_axisymmetric)
        if geometry.is_axisymmetric and (geometry.points[~geometry.on_axis, 0] < 0).any():
            radius = geometry.points[:, 0].min()
            raise InputError(
                f"mesh.axisymmetric: x is the radius, but the mesh reaches x = {radius:g}."
            )
        self.curves = {name: load_table(f"tables.{name}", t) for name, t in problem.curves.items()}
        self.problem, self.geometry = problem, geometry
        self.columns = history_columns(problem, geometry.dimension)
        self.regions = {
            name: self._select(
                "regions", name, region.where, geometry.cell_groups, geometry.centres
            )
            for name, region in problem.regions.items()
        }
        self.boundaries = {
            name: self._select(
                "boundary", name, side.where, geometry.facet_groups, geometry.facet_centres
            )
            for name, side in problem.boundary.items()
        }
        self.conditions = [
            Condition(f"boundary.{side}.{key}", name, value, self.boundaries[side])
            for side, section in problem.boundary.items()
            for key, name, value in entries(section)
        ]
        self.held = np.zeros((len(geometry.facets), geometry.dimension), dtype=bool)
        self._free_the_axis()
        for condition in self.conditions:
            self.held[:, condition.held_axes(geometry.dimension)] |= condition.facets[:, None]
        self.twins: dict[str, str] = {}  # keys that prescribe the same value on one facet
        self._settle_overlaps()
        self._refuse_idle_tractions()
        self.probes = {name: self._locate(name) for name in problem.probes}
        self.fibres = {
            name: self._place(f"fibres.{name}.region", fibres.region, has_sides=False)[1]
            for name, fibres in problem.fibres.items()
        }
        # Whether each is over a side, and its mask of facets or cells.
        self.measures = {
            name: self._place(f"measures.{name}.over", measure.over, has_sides=True)
            for name, measure in problem.measures.items()
        }

    def variables_at(self, points: np.ndarray) -> dict[str, Any]:
        """What the names in an expression stand for, apart from t and the state."""
        numbers = {name: float(v) for name, v in self.problem.parameters.items() if is_number(v)}
        return {**numbers, **self.curves, **dict(zip(AXES, points.T, strict=False))}

    def share(self, side: str, holders: np.ndarray, nodes: Nodes) -> np.ndarray:
        """At each node, the side's part of the area of the facets that hold something there."""
        areas = self.geometry.facet_areas * holders
        whole = np.maximum(nodes.sum_on_facets(areas), 1e-300)
        return nodes.sum_on_facets(areas * self.boundaries[side]) / whole

    def _place(self, key: str, name: str | None, has_sides: bool) -> tuple[bool, np.ndarray]:
        geometry = self.geometry
        if name is None:
            return False, np.ones(len(geometry.cells), dtype=bool)
        name, kinds = str(name), [(False, self.regions, geometry.cell_groups, geometry.centres)]
        kinds += [
            (True, self.boundaries, geometry.facet_groups, geometry.facet_centres)
        ] * has_sides
        found = [(is_side, masks[name]) for is_side, masks, *_ in kinds if name in masks] or [
            (
                is_side,
                self._select("boundary" if is_side else "regions", name, None, groups, centres),
            )
            for is_side, _, groups, centres in kinds
            if groups_named(groups, name)
        ]
        if len(found) > 1:
            raise InputError(f"{key}: {name!r} is both a region and a side. Rename one.")
        if not found:
            known = [
                [*masks, *(g.name or str(g.number) for g in groups)]
                for _, masks, groups, _ in kinds
            ]
            raise unknown_name(
                key, "region" + " or side" * has_sides, name, dict.fromkeys(sum(known, []))
            )
        return found[0]

    def _free_the_axis(self) -> None:
        """It has no area, and needs no condition but the one that symmetry gives."""
        on_axis = self.geometry.on_axis[self.geometry.facets].all(axis=1)
        self.held[on_axis, 0] = True
        for condition in self.conditions:
            is_symmetry = condition.held_axes(2) == [0] and is_zero(condition.value)
            if on_axis[condition.facets].all() and not is_symmetry:
                raise InputError(
                    f"{condition.key}: this side is the axis, which nothing can cross or act on."
                )
        for mask in self.boundaries.values():
            mask[on_axis] = False

    def facets_with(self, name: str) -> np.ndarray:
        masks = [condition.facets for condition in self.conditions if condition.name == name]
        return np.any([np.zeros(len(self.geometry.facets), dtype=bool), *masks], axis=0)

    def _select(
        self, section: str, name: str, where: str | None, groups: list[Group], centres: np.ndarray
    ) -> np.ndarray:
        key, entity = f"{section}.{name}", "cell" if section == "regions" else "boundary facet"
        matches = groups_named(groups, name, is_exact=where is not None)
        if not matches and where is None:
            tables = getattr(self.problem, section).items()
            known = [other for other, table in tables if table.where]
            known += [group.name or str(group.number) for group in groups]
            error = unknown_name(key, f"{entity} group", name, dict.fromkeys(known))
            raise InputError(f"{error} A new group needs `where`.")
        mask = np.full(len(centres), not matches)
        for group in matches:
            if group.inside:
                raise InputError(
                    f"{key}: {group.inside} facets of this group lie inside the body, "
                    "where no condition can be set."
                )
            mask[group.members] = True
        if where is not None:
            variables = self.variables_at(centres)
            mask &= self.problem.definitions.parse(where).evaluate(variables) != 0
        if not mask.any():
            reason = f".where: {where!r} holds at the centre of" if where else ": the group has"
            within = f" of the mesh's group {name!r}" if where and matches else ""
            raise InputError(f"{key}{reason} no {entity}{within}.")
        return mask

    def _settle_overlaps(self) -> None:
        for index, later in enumerate(self.conditions):
            for earlier in self.conditions[:index]:
                shared = earlier.facets & later.facets
                if not shared.any() or earlier.species != later.species:
                    continue
                if self._contradict(earlier, later):
                    raise self._conflict(later.key, earlier.key, shared)
                both_press = earlier.name == later.name == "pressure"
                if (
                    both_press
                    or earlier.name == later.name == "species"
                    or self._common_axes(earlier, later)
                ):
                    self.twins |= {earlier.key: later.key, later.key: earlier.key}
                if both_press:
                    later.facets = later.facets & ~shared  # or it would press twice

    def _common_axes(self, one: Condition, other: Condition) -> set[int]:
        dimension = self.geometry.dimension
        return set(one.held_axes(dimension)) & set(other.held_axes(dimension))

    def _contradict(self, one: Condition, other: Condition) -> bool:
        def differ(a: Value, b: Value) -> bool:
            return a is not b and not ((is_number(a) or isinstance(a, str)) and (a == b) is True)

        if one.name == other.name and one.name in ("pressure", "species"):
            return differ(one.value, other.value)
        axes = self._common_axes(one, other)
        is_alike = one.name.partition("_")[0] == other.name.partition("_")[0]
        return {one.name, other.name} in (
            {"pressure", "inflow"},
            {"species", "species_inflow"},
        ) or any(
            differ(one.along(axis), other.along(axis)) or not (is_alike or is_zero(one.along(axis)))
            for axis in axes
        )

    def _refuse_idle_tractions(self) -> None:
        """A traction along a prescribed velocity would have no effect."""
        for load in self.conditions:
            if load.name == "traction" and is_list(load.value):
                loaded = [not is_zero(entry) for entry in load.value]
                idle = (self.held & loaded).any(axis=1)
            elif load.name == "traction":
                idle = self.held.all(axis=1)
            elif load.name == "normal_traction" and not is_zero(load.value):
                idle = (self.held | (abs(self.geometry.facet_normals) < 1e-9)).all(axis=1)
            else:
                continue
            for other in self.conditions:
                shared = idle & load.facets & other.facets
                if other.held_axes(self.geometry.dimension) and shared.any():
                    raise self._conflict(load.key, other.key, shared)

    def _conflict(self, key: str, other_key: str, facets: np.ndarray) -> InputError:
        place = point_text(self.geometry.facet_centres[facets][0])
        return InputError(f"{key} conflicts with {other_key}: both act on the facet at {place}.")

    def _locate(self, name: str) -> tuple[int, np.ndarray]:
        point = np.array(self.problem.probes[name], dtype=float)
        found = self.geometry.locate(point)
        if found is None:
            points = self.geometry.points
            nearest = points[np.linalg.norm(points - point, axis=1).argmin()]
            raise InputError(
                f"probes.{name}: {point_text(point)} is outside the mesh. "
                f"The nearest vertex is {nearest.tolist()}."
            )
        return found
