"""The shapes of rigid tools. The same formulas serve for NumPy arrays and for UFL.

A vector is a list with an entry for each axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import lazy_ufl as ufl
from ..scalar_functions import choose, is_below

Vector = Sequence[Any]
TOUCHING = 1e-12  # of the body's extent
_FLUSH = 1e-6  # of the body's extent: a flat face this near a point touches it exactly
_FLARE = 4  # half a cell beyond a punch's edge, its face has risen by a cell


@dataclass(frozen=True)
class RigidTool:
    """A tool that advances along the unit vector `direction`, with its tip at `tip` at first.

    `extent` is the size of the tissue, and `cell_size` that of the facets under the tip, or under a
    punch's edge. Unless it `follows` the tissue, as in runs of release 0.3, a punch keeps the
    points that lay under it at the start.
    """

    tip: Vector
    direction: Vector
    extent: Any
    cell_size: Any
    follows: bool = True
    radius: Any = None
    angle: Any = None

    def gap(self, X: Vector, u: Vector, travel: Any) -> tuple[Any, Vector]:
        """Return how far the point X + u lies outside the tool, and the gradient of that gap."""
        raise NotImplementedError

    def profile(self, reach: float) -> np.ndarray:
        """Return its outline, as rows of (distance from its axis, distance behind its tip)."""
        raise NotImplementedError

    def can_hold(self, X: Vector, u: Vector) -> Any:
        """Return 1 if the point X + u can stick to it, and else 0."""
        return 1.0

    def covers(self, X: Vector, u: Vector) -> Any:
        """Return 1 if the point X + u lies in line with its face, and 0 if well beside it."""
        return 1.0

    def coordinates(self, X: Vector, u: Vector, travel: Any) -> tuple[Any, Vector]:
        """Return how far X + u lies ahead of the tip, and its offset from the tool's axis."""
        # The bound keeps the C compiler from adding u to X first, which would lose u's digits.
        parts = zip(X, self.tip, u, strict=True)
        from_tip = [_larger(x - tip, -1e100) + own for x, tip, own in parts]
        along = _dot(from_tip, self.direction)
        aside = [y - along * d for y, d in zip(from_tip, self.direction, strict=True)]
        return along - travel, aside


class Plane(RigidTool):
    def gap(self, X: Vector, u: Vector, travel: Any) -> tuple[Any, Vector]:
        at_start, _ = self.coordinates(X, [0] * len(X), 0)
        # The rounded coordinates of a mesh file must not strain the tissue.
        at_start = choose(abs(at_start) < _FLUSH * self.extent, 0.0, at_start)
        return at_start + (_dot(u, self.direction) - travel), self.direction

    def profile(self, reach: float) -> np.ndarray:
        return reach * np.array([[0, 0], [1, 0], [1, 0.1], [0, 0.1]])


class Punch(Plane):
    """A flat end. Beyond its edge the face curves up, so that a node slides off without a jump.

    It pushes only along its direction there: pushed aside, a node would snap round the edge.
    """

    def gap(self, X: Vector, u: Vector, travel: Any) -> tuple[Any, Vector]:
        gap, normal = super().gap(X, u, travel)
        if not self.follows:
            return choose(self._starts_under(X), gap, self.extent), normal
        return gap + _FLARE * self._overhang(X, u) ** 2 / self.cell_size, normal

    def can_hold(self, X: Vector, u: Vector) -> Any:
        is_near = is_below(self._overhang(X, u) - self.cell_size / 8, 0)
        return choose(is_near, 1.0, 0.0) if self.follows else 1.0

    def covers(self, X: Vector, u: Vector) -> Any:
        _, aside = self.coordinates(X, u if self.follows else [0] * len(X), 0)
        inside = (self.radius - _dot(aside, aside) ** 0.5) / self.cell_size
        return ufl.max_value(0, ufl.min_value(0.5 + 3 * inside, 1))

    def _starts_under(self, X: Vector) -> Any:
        _, aside = self.coordinates(X, [0] * len(X), 0)
        return _dot(aside, aside) < ((1 + _FLUSH) * self.radius) ** 2

    def _overhang(self, X: Vector, u: Vector) -> Any:
        """Return how far X + u lies beyond the edge, on which a mesh's rounded nodes start."""
        edge = choose(self._starts_under(X), 1 + _FLUSH, 1.0) * self.radius
        _, aside = self.coordinates(X, u, 0)
        return _larger(_dot(aside, aside), edge**2) ** 0.5 - edge

    def profile(self, reach: float) -> np.ndarray:
        return self.radius * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


class Sphere(RigidTool):
    """A ball, on a shank of the same radius."""

    def gap(self, X: Vector, u: Vector, travel: Any) -> tuple[Any, Vector]:
        R, (ahead, aside) = self.radius, self.coordinates(X, u, travel)
        ahead = _larger(ahead, -R)
        from_centre = [a + (ahead + R) * d for a, d in zip(aside, self.direction, strict=True)]
        distance = (_dot(from_centre, from_centre) + (1e-12 * R) ** 2) ** 0.5
        gap = (_dot(aside, aside) + ahead * (ahead + 2 * R)) / (distance + R)  # distance − R
        return gap, [entry / distance for entry in from_centre]

    def profile(self, reach: float) -> np.ndarray:
        angles = np.pi * np.linspace(0, 1, 60) ** 2  # finest at the tip
        return self.radius * np.column_stack([np.sin(angles), 1 - np.cos(angles)])


class Cone(RigidTool):
    """Its apex is rounded within half a cell, or the node there would slip off it."""

    def gap(self, X: Vector, u: Vector, travel: Any) -> tuple[Any, Vector]:
        ahead, aside = self.coordinates(X, u, travel)
        library, angle = math if isinstance(self.angle, float) else ufl, self.angle * math.pi / 180
        sine, cosine = library.sin(angle), library.cos(angle)
        square = _dot(aside, aside)
        r = _larger(square, self.cell_size**2 / 4) ** 0.5
        normal = [cosine * a / r + sine * d for a, d in zip(aside, self.direction, strict=True)]
        return cosine * (square / r + r) / 2 + sine * ahead, normal

    def profile(self, reach: float) -> np.ndarray:
        angle = math.radians(self.angle)
        r, behind = reach * math.sin(angle), reach * math.cos(angle)
        return np.array([[0, 0], [r, behind], [0, behind]])


SHAPES = {"plane": Plane, "sphere": Sphere, "cone": Cone, "punch": Punch}


def unit(vector: Vector) -> Vector:
    length = _dot(vector, vector) ** 0.5
    return [entry / length for entry in vector]


def _dot(a: Vector, b: Vector) -> Any:
    return sum(one * other for one, other in zip(a, b, strict=True))


def _larger(a: Any, b: Any) -> Any:
    return choose(is_below(a - b, 0), b, a)
