"""The quadrature rules that the forms are integrated with."""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from FIAT.reference_element import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from ufl import Form
from ufl.classes import Coefficient, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .domain import Domain

_QUADRATIC = 4  # the degree for a quadratic velocity: exact for its inertia, and for ψ J div w


@dataclass(frozen=True)
class WeightedMeasure:
    """A measure that multiplies each integrand by a weight, such as 2πr."""

    weight: Expr
    measure: ufl.Measure

    def __rmul__(self, integrand: Expr) -> Form:
        return self.weight * integrand * self.measure


class Quadrature:
    """Chooses the measure for each term. In axisymmetry, measures cover the whole ring.

    With a linear velocity, a term gets the least degree that is exact if its data are constant in
    each cell, and two more if they vary. With a quadratic velocity, one rule serves all terms.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        strain_degree: int,
        nonlinear_laws: bool,
        is_hyperelastic: bool,
    ) -> None:
        self.mesh, self.degree = domain.mesh, degree
        self.strain_degree, self.nonlinear_laws = strain_degree, nonlinear_laws
        self._domain, self._is_ring = domain, domain.geometry.is_axisymmetric
        self._has_one_point = is_hyperelastic and degree == 1
        self._radius = SpatialCoordinate(self.mesh)[0]

    @staticmethod
    def varies_within_cells(*values: Expr) -> bool:
        terminals = (t for value in values for t in traverse_unique_terminals(ufl.as_ufl(value)))
        return any(
            isinstance(t, SpatialCoordinate)
            or (isinstance(t, Coefficient) and t.ufl_element().embedded_superdegree > 0)
            for t in terminals
        )

    def dx(self, degree: int, *data: Expr, uses_laws: bool = False) -> Any:
        """Return the measure for a term of this polynomial degree, with these coefficients."""
        extra = self.varies_within_cells(*data) or (uses_laws and self.nonlinear_laws)
        return self._measure(ufl.dx, max(1, degree + 2 * extra))

    def of_solid(self, degree: int, *data: Expr, uses_laws: bool = True) -> Any:
        """Do as `dx`, for the terms of the solid's law.

        A hyperelastic law is evaluated only where G is. In a ring, F varies within a linear cell,
        and one G for the cell could not relax the stress at several points.
        """
        return (
            self.at_centres if self._has_one_point else self.dx(degree, *data, uses_laws=uses_laws)
        )

    def ds(self, *data: Expr) -> Any:
        """Return the measure for a boundary term with these data."""
        return self._measure(ufl.ds, 1 + 2 * self.varies_within_cells(*data))

    def at_nodes(self, degree: int, on_facets: bool = False) -> ufl.Measure:
        """Return a rule with equal weights at an element's nodes, which picks the values there."""
        options = _at_nodes(self.mesh.geometric_dimension - on_facets, degree)
        return (ufl.ds if on_facets else ufl.dx)(domain=self.mesh, **options)

    @property
    def inside(self) -> ufl.Measure:
        """The measure at whose points a cell must keep a positive volume."""
        return ufl.dx(domain=self.mesh, degree=1 if self.degree == 1 else _QUADRATIC)

    @property
    def at_centres(self) -> Any:
        centres = self.at_nodes(0)
        return WeightedMeasure(2 * math.pi * self._radius, centres) if self._is_ring else centres

    @cached_property
    def lumped(self) -> Any:
        """The measure that lumps the mass: each vertex gets the volume under its hat function."""
        vertices, domain = self.at_nodes(1), self._domain
        if not self._is_ring:
            return vertices
        centre = domain.fixed_function(domain.cell_space, domain.geometry.centres[:, 0])
        return WeightedMeasure(2 * math.pi * (self._radius + 3 * centre) / 4, vertices)

    @property
    def lumped_sides(self) -> Any:
        """The measure that lumps a boundary term onto the vertices."""
        vertices = self.at_nodes(1, on_facets=True)
        return WeightedMeasure(2 * math.pi * self._radius, vertices) if self._is_ring else vertices

    @cached_property
    def contact(self) -> Any:
        """The measure at whose points tools touch: the nodes of the motion, also on the axis."""
        nodes, domain = self.at_nodes(self.degree, on_facets=True), self._domain
        if not self._is_ring:
            return nodes
        centre = domain.facet_indicator(domain.geometry.facet_centres[:, 0])
        return WeightedMeasure(2 * math.pi * (self._radius + 2 * centre) / 3, nodes)

    @cached_property
    def seepage(self) -> Any:
        """Like `contact`, but without the nodes that bear no part of a uniform pressure.

        At degree 2, these are the vertices of triangles and the node on the axis. They hover at a
        tool, and would let fluid through it.
        """
        if self.degree == 2 and self.mesh.geometric_dimension == 3:
            return ufl.ds(domain=self.mesh, **_at_nodes(2, 2, with_vertices=False))
        if self.degree == 2 and self._is_ring:
            return WeightedMeasure(2 * math.pi * self._radius, self.at_nodes(2, on_facets=True))
        return self.contact

    def _measure(self, kind: ufl.Measure, degree: int) -> Any:
        degree = degree if self.degree == 1 else _QUADRATIC
        if self._is_ring:
            return WeightedMeasure(
                2 * math.pi * self._radius, kind(domain=self.mesh, degree=degree + 1)
            )
        return kind(domain=self.mesh, degree=degree)


class _NodalRule(QuadratureRule):
    @property
    def ufl_signature(self) -> str:
        """The text that stands for this rule in the key of the cache of compiled forms."""
        return f"equal weights at {self.point_set.points.tolist()}"


@cache
def _at_nodes(dimension: int, degree: int, with_vertices: bool = True) -> dict[str, Any]:
    if dimension == 0:
        return {}
    if degree < 2:
        return {"scheme": "KMV", "degree": 1} if degree else {"degree": 1}
    cell = ufc_simplex(dimension)
    pairs = itertools.combinations_with_replacement(np.array(cell.vertices), 2)
    points = np.array([(a + b) / 2 for a, b in pairs if with_vertices or (a != b).any()])
    weights = np.full(len(points), cell.volume() / len(points))
    return {"scheme": _NodalRule(PointSet(points), weights, ref_el=cell), "degree": 2}
