"""A problem on its mesh: the cells, facets and points that its regions, sides and probes mean."""

import dataclasses
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..case import dotted_keys
from ..case.defaults import require_a_whole_material
from ..case.expressions.lookup_tables import load_table
from ..case.expressions.parser import AXES, Node
from ..case.expressions.smoothing import smoothed_tables
from ..case.history_columns import history_columns
from ..case.no_fluid import has_fluid
from ..case.problem import Problem, with_dimension
from ..case.quantities import entries, is_list, is_number, is_zero
from ..case.sections import Time, Value, order_of
from ..case.solid_laws import stated_laws
from ..case.stages import stages_of
from ..case.unchecked_problem import conditions_on
from ..case.validation import check_dimension, refuse_a_normal
from ..errors import InputError, conflict, point_text, unknown_name
from ..physics.boundary_condition import BoundaryCondition, DirichletCondition
from ..physics.solid_law import SolidLaw
from ..physics.tools.table import OF_THE_MACHINE, SLIDING_FORCE, sides_of, sticks
from .conforming import conformed
from .geometry import Geometry, Group
from .interfaces import Interfaces
from .nodes import Nodes
from .placed_tools import PlacedTool


def groups_named(groups: list[Group], name: str, is_exact: bool = False) -> list[Group]:
    """Return the mesh's groups that have this name or number.

    Failing that, unless `is_exact`, ignore case and a prefix like "Part-1.", if one name matches.
    """
    matches = [group for group in groups if group.name == name]
    matches = matches or [group for group in groups if str(group.number) == name]
    if matches or is_exact:
        return matches
    matches = [g for g in groups if f".{g.name}".casefold().endswith(f".{name}".casefold())]
    return matches if len({group.name for group in matches}) == 1 else []


_SLIGHT_PULL = 0.05  # of a tool's largest force, as the noise of a record may be


class MeshedProblem:
    """A problem together with its mesh, as plain arrays that every rank holds whole.

    Attributes
    ----------
    regions, boundaries : dict
        A mask of the cells, or of the boundary facets, for each name.
    places : dict
        The mask of the cells in which each section of a term acts, by its dotted name.
    conditions : list of BoundaryCondition
        Each with the mask of its facets.
    constrained : array
        For each boundary facet and each axis, whether the motion is prescribed.
    stated_curves, curves : dict of LookupTable
        The tables as they are stated, and as the run uses them: without slight noise.
    tools : dict of PlacedTool
    covered_facets, drained_facets : array
        Masks of the facets with a pressure that a sealed tool may cover, and of all that may drain.
    probes : dict
        For each probe, its cell and its barycentric coordinates there.
    measures : dict
        For each measure, whether it is over a side, and its mask of facets or cells.
    stages : list of MeshedProblem
        The problem of each stage; without any, this one. `columns` has those of all stages.
    """

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        check_dimension(problem, geometry.dimension, geometry.is_axisymmetric)
        problem = with_dimension(problem, geometry.dimension)
        if geometry.is_axisymmetric and (geometry.points[~geometry.on_axis, 0] < 0).any():
            radius = geometry.points[:, 0].min()
            raise InputError(
                f"mesh.axisymmetric: x is the radius, but the mesh reaches x = {radius:g}."
            )
        self.stated_curves = {n: load_table(f"tables.{n}", t) for n, t in problem.curves.items()}
        self.curves = smoothed_tables(problem, self.stated_curves)
        self.problem = problem
        if getattr(problem.mesh, "conform", None) and not problem.stage.name:
            geometry = self._conformed(geometry)
        self.geometry = geometry
        self.columns = history_columns(problem, geometry.dimension)
        self.regions = {
            name: self._select(
                "regions", name, region.where, geometry.cell_groups, geometry.centres
            )
            for name, region in problem.regions.items()
        }
        require_a_whole_material(problem, self.regions, len(geometry.cells))
        self.boundaries = {
            name: self._select(
                "boundary", name, side.where, geometry.facet_groups, geometry.facet_centres
            )
            for name, side in problem.boundary.items()
        }
        self.conditions = [
            dataclasses.replace(condition, facets=facets)
            for side, facets in self.boundaries.items()
            for condition in conditions_on(problem, side)
        ]
        self.constrained = np.zeros((len(geometry.facets), geometry.dimension), dtype=bool)
        self._exclude_the_axis()
        for condition in self.conditions:
            self.constrained[:, self.constrained_axes(condition)] |= condition.facets[:, None]
        # From a key to another that prescribes the same value on a shared facet.
        self.duplicate_keys: dict[str, str] = {}
        self._check_overlaps()
        self._refuse_wasted_loads()
        self.tools = {name: self._place_tool(name) for name in problem.tools}
        self.covered_facets = np.zeros(len(geometry.facets), dtype=bool)
        with_pressure = self.prescribed_facets("p")
        self.drained_facets = with_pressure.copy()
        for tool in self.tools.values():
            if tool.stated.porous:
                self.drained_facets |= tool.facets
            else:
                self.covered_facets |= tool.facets & with_pressure
        self.probes = {name: self._locate(name) for name in problem.probes}
        self.places = {
            f"{table}.{name}": self._place(f"{table}.{name}.region", own.region, False)[1]
            for table, sections in problem.terms.items()
            for name, own in sections.items()
            if hasattr(own, "region")
        }
        self.measures = {
            name: self._place(f"measures.{name}.over", measure.over, has_sides=True)
            for name, measure in problem.measures.items()
        }
        for name in (name for name, own in problem.measures.items() if own.torque is not None):
            self._check_side_of_a_torque(f"measures.{name}.over", *self.measures[name])
        for key, text in problem.expressions():
            name = key.removeprefix("measures.").rpartition(".")[0]
            if key.startswith("measures.") and not self.measures[name][0]:
                refuse_a_normal(problem, key, text)
        if problem.stages:
            self._stages = self.stages_with(durations_vary=False)
            self.columns = {n: c for own in self._stages for n, c in own.columns.items()}

    @property
    def stages(self) -> list["MeshedProblem"]:
        return self._stages if self.problem.stages else [self]

    def stages_with(self, durations_vary: bool) -> list["MeshedProblem"]:
        return list(stages_of(self.problem, self._place_stage, durations_vary))

    def _conformed(self, geometry: Geometry) -> Geometry:
        """A study passes its last mesh on. That serves again unless some `where` has changed."""
        texts = dict(self.problem.selections())
        trees = [self.problem.definitions.parse(text) for text in texts.values()]
        numbers = {name: self._numbers.get(name) for tree in trees for name in tree.names}
        tables = [
            np.ravel([self.curves[n].x, self.curves[n].y]).tolist() for t in trees for n in t.tables
        ]
        used = texts, numbers, tables, self.problem.definitions.texts
        unmoved, last_used = geometry.moved_from or (geometry, None)
        if used == last_used:
            return geometry
        regions, sides = {}, []
        for key, tree in zip(texts, trees, strict=True):
            if key.startswith("regions."):
                regions[key] = [
                    partial(self.holds, own) for own in dict.fromkeys([*tree.comparisons, tree])
                ]
            else:
                sides.append(partial(self.holds, tree))
        geometry = conformed(unmoved, regions, sides)
        geometry.moved_from = unmoved, used
        return geometry

    def holds(self, where: Node, points: np.ndarray) -> np.ndarray:
        """Return whether a condition holds at each of some points."""
        found = where.evaluate(self.variables_at(points))
        return np.broadcast_to(found != 0, len(points))

    def _place_stage(self, problem: Problem) -> "MeshedProblem":
        meshed = MeshedProblem(problem, self.geometry)
        for name in (n for n, cells in self.regions.items() if (cells != meshed.regions[n]).any()):
            raise InputError(f"regions.{name}.where: a stage cannot move a region.")
        return meshed

    @property
    def time(self) -> Time:
        """The end of the whole run, the least tolerance of its stages, and their lowest order."""
        if not self.problem.stages:
            return self.problem.time
        problems = [own.problem for own in self.stages]
        times = [own.time for own in problems if own.stage.takes_time] or [self.problem.time]
        return dataclasses.replace(
            times[0],
            end=problems[-1].stage.time_of_run(problems[-1].time.end),
            order=min(map(order_of, times)),
            tolerance=min((own.tolerance for own in times if own.tolerance), default=None),
        )

    @property
    def parts(self) -> list[np.ndarray]:
        """The masks of the regions and of the terms' places, between which the stress may jump."""
        return [*self.regions.values(), *self.places.values()]

    @cached_property
    def open_facets(self) -> np.ndarray:
        """The mask of the facets that fluid may cross: those that drain, or have an inflow."""
        flows = [condition.facets for condition in self.conditions if condition.field == "p"]
        return np.any([self.drained_facets, *flows], axis=0)

    @cached_property
    def interfaces(self) -> Interfaces:
        return Interfaces(self)

    @property
    def drains_weakly(self) -> bool:
        """Whether the pressure may jump somewhere: at a drain, or between two materials."""
        is_weak = self.problem.method.drain == "weak" and has_fluid(self.problem)
        return is_weak and self.interfaces.count > 0

    def cells_of(self, key: str) -> np.ndarray:
        """Return the mask of the cells in which a key holds and no later region replaces it."""
        if (place := key.rpartition(".")[0]) in self.places:
            return self.places[place]
        section, *path = dotted_keys.split(key)
        own = ".".join({"regions": path[1:], "species": [section, *path]}.get(section, path))
        mask = np.ones(len(self.geometry.cells), dtype=bool)
        for region, cells in self.regions.items():
            if key == f"regions.{region}.{own}":
                mask = cells.copy()
            elif any(other == own for other, *_ in entries(self.problem.regions[region])):
                mask &= ~cells
        return mask

    def variables_at(self, points: np.ndarray) -> dict[str, Any]:
        """Return the parameters, tables and coordinates that an expression may use at points."""
        return {**self._numbers, **self.curves, **dict(zip(AXES, points.T, strict=False))}

    @cached_property
    def _numbers(self) -> dict[str, float]:
        return {name: float(v) for name, v in self.problem.parameters.items() if is_number(v)}

    def constrained_axes(self, condition: BoundaryCondition) -> list[int]:
        """Return the axes along which a condition prescribes the motion."""
        return condition.prescribed(self.geometry.dimension) if condition.field == "w" else []

    @property
    def moving_grips(self) -> list[BoundaryCondition]:
        """The conditions that prescribe a velocity or a displacement other than zero."""
        return [
            c
            for c in self.conditions
            if isinstance(c, DirichletCondition)
            and c.field == "w"
            and not all(is_zero(c.component(axis)) for axis in self.constrained_axes(c))
        ]

    def prescribed_facets(self, field: str) -> np.ndarray:
        """Return the mask of the facets on which a field is prescribed at all times."""
        mask = np.zeros(len(self.geometry.facets), dtype=bool)
        for condition in self.conditions:
            if condition.field == field and isinstance(condition, DirichletCondition):
                mask |= condition.facets
        return mask & ~self.covered_facets if field == "p" else mask

    def facets_without_a_condition(self, field: str) -> np.ndarray:
        mask = np.ones(len(self.geometry.facets), dtype=bool)
        for condition in self.conditions:
            if condition.field == field:
                mask &= ~condition.facets
        return mask

    def cells_with_law(self, law: type[SolidLaw]) -> np.ndarray:
        """Return the mask of the cells that have a law."""
        mask = np.zeros(len(self.geometry.cells), dtype=bool)
        for region, own in stated_laws(self.problem).items():
            mask[self.regions[region] if region else slice(None)] = own is law
        return mask

    def cells_with_unstated_law(self) -> np.ndarray:
        """Return the mask of the cells that have the linear law only because none was chosen."""
        problem = self.problem
        is_stated = any(v is not None for v in (problem.material.law, problem.material.energy))
        mask = np.full(len(self.geometry.cells), not (is_stated or problem.laws.stress))
        for region in filter(None, stated_laws(problem)):
            mask &= ~self.regions[region]
        return mask

    def condition(self, key: str) -> BoundaryCondition:
        return next(condition for condition in self.conditions if condition.key == key)

    def reaction_share(self, side: str, constrained: np.ndarray, nodes: Nodes) -> np.ndarray:
        """Return, at each node, the fraction of the reaction there that belongs to a side.

        It is the side's part of the area of the `constrained` facets around the node.
        """
        areas = self.geometry.facet_areas * constrained
        whole = np.maximum(nodes.sum_on_facets(areas), 1e-300)
        return nodes.sum_on_facets(areas * self.side("boundary", side)) / whole

    def _place(self, key: str, name: str | None, has_sides: bool) -> tuple[bool, np.ndarray]:
        """Find a region or side by name. Return whether it is a side, and its mask.

        The case's own regions and sides come before the mesh's groups.
        """
        geometry = self.geometry
        if name is None:
            return False, np.ones(len(geometry.cells), dtype=bool)
        name = str(name)
        kinds = [("regions", self.regions, geometry.cell_groups, geometry.centres)]
        if has_sides:
            kinds.append(
                ("boundary", self.boundaries, geometry.facet_groups, geometry.facet_centres)
            )
        own, in_mesh, known = {}, {}, []
        for section, masks, groups, centres in kinds:
            if name in masks:
                own[section] = masks[name]
            if groups_named(groups, name):
                in_mesh[section] = groups, centres
            known += [*masks, *(group.name or str(group.number) for group in groups)]
        found = own or {s: self._select(s, name, None, *in_mesh[s]) for s in in_mesh}
        if len(found) > 1:
            raise InputError(f"{key}: {name!r} is both a region and a side. Rename one.")
        if not found:
            what = "region or side" if has_sides else "region"
            raise unknown_name(key, what, name, dict.fromkeys(known))
        section, mask = found.popitem()
        return section == "boundary", mask

    def _check_side_of_a_torque(self, key: str, is_side: bool, facets: np.ndarray) -> None:
        if not is_side:
            raise InputError(f"{key}: a torque needs the side on which it acts.")
        for tool in (tool for tool in self.tools.values() if (tool.facets & facets).any()):
            raise InputError(
                f"{key}: tools.{tool.name} touches this side, and its part would be missing. Take "
                "the torque on the side that holds the sample."
            )

    def _place_tool(self, name: str) -> PlacedTool:
        key, stated, geometry = f"tools.{name}", self.problem.tools[name], self.geometry
        if any(group.name == name for group in geometry.facet_groups):
            raise InputError(f"{key}: a side of the mesh has this name. Rename the tool.")
        facets = np.any([self.side(f"{key}.touches", side) for side in sides_of(stated)], axis=0)
        facets &= ~geometry.on_axis[geometry.facets].all(axis=1)
        if not facets.any():
            raise InputError(f"{key}.touches: this side is the axis, which nothing can touch.")
        for condition in self.conditions:
            is_flow = condition.field == "p" and not isinstance(condition, DirichletCondition)
            if is_flow and (shared := condition.facets & facets).any():
                raise self._conflict(key, condition.key, shared)
        numbers = {k: self._number(v) for k, _, v in entries(stated) if k not in OF_THE_MACHINE}
        follows = self.problem.method.stiffness == "tangent"
        tool = PlacedTool.on(geometry, name, stated, numbers, facets, follows)
        tool.check(geometry, self.constrained)
        if isinstance(stated.force, str) and not (sticks(stated) or self.problem.stages):
            self._refuse_a_pull(f"{key}.force", stated.force)
        return tool

    def _refuse_a_pull(self, key: str, text: str) -> None:
        """A sliding tool lets go if its force dips below zero. A deep dip is a mistake."""
        force, variables = self.problem.definitions.parse(text), self.variables_at(np.empty(0))
        if force.names <= {*variables, "t"}:
            end, rows = self.problem.time.end, [self.curves[name].x for name in force.tables]
            t = np.concatenate([np.linspace(0, end, 1001)[1:], *rows])
            values = np.nan_to_num(force.evaluate(variables | {"t": t}) + 0 * t)
            lowest = np.where((t > 0) & (t <= end), values, np.inf).argmin()
            if values[lowest] < -_SLIGHT_PULL * max(values.max(), 0):
                raise InputError(
                    f"{key}: must be {SLIDING_FORCE.rule}, but is {values[lowest]:.4g} at "
                    f"t = {t[lowest]:g}. To let go there, write max(0, …)."
                )

    def side(self, key: str, name: str) -> np.ndarray:
        """Return the mask of a side of the case, or else of the mesh."""
        groups = self.geometry.facet_groups
        if name in self.boundaries:
            return self.boundaries[name]
        if not groups_named(groups, name):
            known = [*self.boundaries, *(group.name or str(group.number) for group in groups)]
            raise unknown_name(key, "side", name, dict.fromkeys(known))
        return self._select("boundary", name, None, groups, self.geometry.facet_centres)

    def _number(self, value: Value) -> Any:
        """Evaluate a value, or a list of them, that depends on parameters alone."""
        if is_list(value):
            return list(map(self._number, value))
        if isinstance(value, str):
            value = self.problem.definitions.parse(value).evaluate(self.variables_at(np.empty(0)))
        return float(value)

    def _exclude_the_axis(self) -> None:
        """Take the axis of revolution out of all sides. It has no area, and symmetry holds it."""
        on_axis = self.geometry.on_axis[self.geometry.facets].all(axis=1)
        self.constrained[on_axis, 0] = True
        for condition in self.conditions:
            is_symmetry = self.constrained_axes(condition) == [0] and is_zero(condition.value)
            if on_axis[condition.facets].all() and not is_symmetry:
                raise InputError(
                    f"{condition.key}: this side is the axis, which nothing can cross or act on."
                )
        for mask in self.boundaries.values():  # the conditions share these arrays
            mask[on_axis] = False

    def _select(
        self, section: str, name: str, where: str | None, groups: list[Group], centres: np.ndarray
    ) -> np.ndarray:
        """Return the mask of a region or side: the mesh's group of its name, cut by `where`."""
        key, entity = f"{section}.{name}", "cell" if section == "regions" else "boundary facet"
        matches = groups_named(groups, name, is_exact=where is not None)
        if not matches and where is None:
            tables = getattr(self.problem, section).items()
            known = [other for other, table in tables if table.where]
            known += [group.name or str(group.number) for group in groups]
            error = unknown_name(key, f"{entity} group", name, dict.fromkeys(known))
            raise InputError(f"{error} A new group needs `where`.")
        mask = np.full(len(centres), not matches)  # without a group, `where` chooses among all
        for group in matches:
            if group.inside:
                raise InputError(
                    f"{key}: {group.inside} facets of this group lie inside the body, "
                    "where no condition can be set."
                )
            if group.loose and where is None:
                raise InputError(
                    f"{key}: {group.loose} nodes or faces of this set lie on none of its boundary "
                    "facets, and would get no condition. Take them out of the set, or choose "
                    "among its facets with `where`."
                )
            mask[group.members] = True
        if where is not None:
            mask &= self.holds(self.problem.definitions.parse(where), centres)
        if not mask.any():
            if not where:
                raise InputError(f"{key}: the group has no {entity}.")
            within = f" of the mesh's group {name!r}" if matches else ""
            raise InputError(f"{key}.where: {where!r} holds at the centre of no {entity}{within}.")
        return mask

    def _check_overlaps(self) -> None:
        """Where sides overlap, refuse conditions that disagree, and note those that repeat."""
        for index, later in enumerate(self.conditions):
            for earlier in self.conditions[:index]:
                shared = earlier.facets & later.facets
                if not shared.any():
                    continue
                if earlier.contradicts(later) or later.contradicts(earlier):
                    raise self._conflict(later.key, earlier.key, shared)
                if isinstance(earlier, DirichletCondition) and earlier.shared_components(later):
                    self.duplicate_keys |= {earlier.key: later.key, later.key: earlier.key}
                    if later.field == "p":  # or the fluid outside would press on these facets twice
                        later = dataclasses.replace(later, facets=later.facets & ~shared)
                        self.conditions[index] = later

    def _refuse_wasted_loads(self) -> None:
        """Refuse a load along a prescribed motion, as it would have no effect."""
        motions = [condition for condition in self.conditions if self.constrained_axes(condition)]
        # Blame the one that the latest stage has set.
        motions.sort(key=lambda motion: -self.problem.stage.source_of(motion.key)[0])
        for load in self.conditions:
            wasted = load.is_wasted(self.constrained, self.geometry.facet_normals) & load.facets
            for motion in motions:
                if (shared := wasted & motion.facets).any():
                    raise self._conflict(load.key, motion.key, shared)

    def _conflict(self, key: str, other_key: str, facets: np.ndarray) -> InputError:
        place = point_text(self.geometry.facet_centres[facets][0])
        return conflict(key, other_key, f"both act on the facet at {place}")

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
