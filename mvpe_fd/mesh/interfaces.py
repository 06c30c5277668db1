"""The places where the pressure can have a layer that is thinner than any cell."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..case.expressions.parser import AXES, Node
from ..case.no_fluid import has_fluid
from ..case.quantities import components, entries, given, is_initial, is_zero, takes_fields
from .geometry import search_tree

if TYPE_CHECKING:
    from ..case.problem import Problem
    from .meshed_problem import MeshedProblem

# The share of the stabilisation that a quadratic velocity needs: beside a jump of the pressure,
# beside a source of fluid, and elsewhere. The last serves for a corner cell that cannot move.
_AT_A_JUMP, _AT_A_SOURCE, _ELSEWHERE = 1 / 3, 2 / 3, 1e-4


class Interfaces:
    """The facets across which the pressure may jump: on open sides, and between materials.

    Cells of one material have one colour, and materials that touch have different ones.

    Attributes
    ----------
    colours : array
        The colour of each cell, from 0.
    facets : array
        For each cell and corner, whether the opposite facet is such a facet.
    vertices, is_open : array
        Masks of the vertices on such facets, and of those on the sides that fluid may cross.
    sides : array
        For each vertex and colour, whether the vertex is on such a facet and has that colour.
    """

    def __init__(self, meshed: MeshedProblem) -> None:
        self._geometry = geometry = meshed.geometry
        cells, neighbours = geometry.cells, geometry.neighbours
        self.colours, has_colour = _colouring(_materials(meshed), cells)
        self.facets = (neighbours >= 0) & (self.colours[neighbours] != self.colours[:, None])
        self.facets[geometry.facet_owners] = meshed.open_facets
        self.is_open = np.isin(np.arange(len(geometry.points)), geometry.facets[meshed.open_facets])
        self.vertices = self.is_open | (has_colour.sum(axis=1) > 1)
        self.sides = has_colour & self.vertices[:, None]

    @property
    def count(self) -> int:
        """The number of colours, or 0 if the pressure jumps nowhere."""
        return self.sides.shape[1] if self.vertices.any() else 0

    def inward_slopes(self, cells: np.ndarray) -> np.ndarray:
        """Return n/h for each facet of some cells, with the height h over it; zero for the rest."""
        return self._geometry.hat_gradients(cells) * self.facets[cells, :, None]

    def inverse_heights(self) -> np.ndarray:
        """Return Σ n⊗n/h² over these facets of each cell."""
        geometry, cells = self._geometry, np.flatnonzero(self.facets.any(axis=1))
        slopes = self.inward_slopes(cells)
        sums = np.zeros((len(geometry.cells), geometry.dimension, geometry.dimension))
        sums[cells] = np.einsum("cki,ckj->cij", slopes, slopes)
        return sums

    def normals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the cells near such facets, and for each the normal of the nearest."""
        geometry, (cells, corners) = self._geometry, np.nonzero(self.facets)
        normals, is_near = np.ones_like(geometry.centres), geometry.within_two_cells(self.vertices)
        inwards = geometry.hat_gradients(cells)[np.arange(len(cells)), corners]
        nearest = search_tree(geometry.centres[cells]).query(geometry.centres[is_near])[1]
        normals[is_near] = inwards[nearest]
        return is_near, normals


def share_of_stabilisation(meshed: MeshedProblem) -> np.ndarray | None:
    """Return the share of the stabilisation that each cell needs, or None if all need it whole.

    A quadratic velocity is stable by itself. It needs a part only where a layer can form.
    """
    geometry, problem, method = meshed.geometry, meshed.problem, meshed.problem.method
    if (method.degree, method.drain, method.beta) != (2, "weak", "auto") or not has_fluid(problem):
        return None
    jumps, sources = meshed.interfaces.vertices.copy(), np.zeros(len(geometry.points), dtype=bool)
    for key, name, value in _values_in_cells(problem):
        cells = meshed.cells_of(key)
        jumps[geometry.cells[cells & _may_jump(meshed, value)]] = True
        if name == "fluid_source" and not is_zero(value):
            sources[geometry.cells[cells]] = True
    is_near = [geometry.within_two_cells(vertices) for vertices in (sources, jumps)]
    return np.select(is_near, [_AT_A_SOURCE, _AT_A_JUMP], _ELSEWHERE)


def _values_in_cells(problem: Problem) -> list[tuple[str, str, object]]:
    return [own for own in problem.quantities() if not own[0].startswith(("boundary.", "tools."))]


def _materials(meshed: MeshedProblem) -> np.ndarray:
    """Label the cells by the regions, terms and switches that give their material and loads."""
    problem, masks = meshed.problem, list(meshed.places.values())
    # A user's function may ask for any region.
    has_functions = given(problem.laws) or any(takes_fields(v) for *_, v in problem.quantities())
    for name, region in problem.regions.items():
        states_a_value = any(not key.startswith("species.") for key, *_ in entries(region))
        if states_a_value or region.law or has_functions:
            masks.append(meshed.regions[name])
    variables = meshed.variables_at(meshed.geometry.centres)
    for key, _, value in _values_in_cells(problem):
        # A start or a species may jump, but the jump does not stay where it is.
        if not (is_initial(key) or "species" in key.split(".")):
            masks += [
                switch.evaluate(variables) * meshed.cells_of(key)
                for switch in _switches_of(problem, value)
                if switch.names <= variables.keys()
            ]
    labels = np.zeros(len(meshed.geometry.cells), dtype=int)
    for mask in masks:
        kinds = np.unique(mask, return_inverse=True)[1]
        labels = np.unique(labels * (kinds.max() + 1) + kinds, return_inverse=True)[1]
    return labels


def _colouring(labels: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each label the first colour that it does not touch.

    Return the colour of each cell, and whether each vertex has each colour.
    """
    colours, has_colour = np.zeros_like(labels), np.zeros((cells.max() + 1, 1), dtype=bool)
    for label in range(labels.max() + 1):
        vertices = cells[labels == label].ravel()
        if has_colour[vertices].any(axis=0).all():
            has_colour = np.pad(has_colour, [(0, 0), (0, 1)])
        colours[labels == label] = colour = has_colour[vertices].any(axis=0).argmin()
        has_colour[vertices, colour] = True
    return colours, has_colour


def _may_jump(meshed: MeshedProblem, value: object) -> np.ndarray:
    """Return a mask of the cells in which a value may jump. That is all, if a jump can move."""
    geometry, problem = meshed.geometry, meshed.problem
    variables, mask = meshed.variables_at(geometry.points), np.zeros(len(geometry.cells), bool)
    for _, entry in components("", value):
        tree = problem.definitions.parse(entry) if isinstance(entry, str) else None
        objects = [problem.parameters.get(name) for name in tree.names] if tree else [entry]
        mask |= any(map(_is_discontinuous, objects))
    for switch in _switches_of(problem, value):
        if switch.names <= variables.keys():
            mask |= np.ptp(switch.evaluate(variables)[geometry.cells], axis=1) > 0
        else:
            mask[:] = True
    return mask


def _switches_of(problem: Problem, value: object) -> Iterator[Node]:
    """Yield the parts of a value's expressions that jump in space."""
    for _, entry in components("", value):
        if isinstance(entry, str):
            yield from _switches_in_space(problem.definitions.parse(entry))


def _switches_in_space(node: Node) -> Iterator[Node]:
    if node.names.intersection(AXES):
        if node.is_condition or node.operation in ("floor", "sign"):
            yield node
        for operand in node.operands:
            yield from _switches_in_space(operand)


def _is_discontinuous(value: object) -> bool:
    """Whether a script's UFL may jump in space. A function of (x, t) cannot be looked into here."""
    if not hasattr(value, "ufl_shape"):
        return callable(value) and not takes_fields(value)
    from ufl.classes import Coefficient, Condition
    from ufl.corealg.traversal import unique_pre_traversal

    return any(
        isinstance(node, Condition)
        or (isinstance(node, Coefficient) and "Discontinuous" in node.ufl_element().family())
        for node in unique_pre_traversal(value)
    )
