"""A rigid tool on a mesh: the facets that it may touch, and its gap to their points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, point_text
from ..physics.boundary_condition import cannot_give_way
from ..physics.tools.shapes import SHAPES, TOUCHING, RigidTool, unit
from ..physics.tools.table import Tool, is_at_rest, sticks
from .geometry import Geometry


@dataclass(frozen=True, eq=False)
class PlacedTool:
    """The table `stated` of a tool, its `body` in numbers, and the mask of its `facets`."""

    name: str
    stated: Tool
    body: RigidTool
    facets: np.ndarray

    @classmethod
    def on(
        cls,
        geometry: Geometry,
        name: str,
        stated: Tool,
        numbers: dict[str, Any],
        facets: Any,
        follows: bool,
    ) -> "PlacedTool":
        """Place a tool. `numbers` are the values of its keys tip, direction, radius and angle."""
        if len(numbers["direction"]) != geometry.dimension or not any(numbers["direction"]):
            raise InputError(
                f"tools.{name}.direction: must be a list of {geometry.dimension}, not all zero."
            )
        distances = np.linalg.norm(geometry.facet_centres[facets] - numbers["tip"], axis=1)
        if stated.shape == "punch":
            distances = abs(distances - numbers["radius"])
        cell_size = float(geometry.facet_sizes[facets][distances.argmin()])
        numbers = numbers | {"direction": unit(numbers["direction"])}
        body = SHAPES[stated.shape](
            **numbers, extent=geometry.extent, cell_size=cell_size, follows=follows
        )
        return cls(name, stated, body, facets)

    def gaps(self, X: np.ndarray, u: Any = 0.0, travel: float = 0.0) -> tuple[Any, np.ndarray]:
        """Return the gap of each of the points X + u, and the tool's outward normal there."""
        gaps, normals = self.body.gap(list(X.T), list((u + 0 * X).T), travel)
        return gaps, np.column_stack([entry + 0 * gaps for entry in normals])

    def radii(self, X: np.ndarray) -> np.ndarray:
        """Return the distance of each of some points from the tool's axis."""
        _, aside = self.body.coordinates(list(X.T), list(0 * X.T), 0)
        return np.linalg.norm(aside, axis=0)

    def first_contacts(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices that it touches at t = 0, and its normals there."""
        vertices = np.unique(geometry.facets[self.facets])
        gaps, normals = self.gaps(geometry.points[vertices])
        touches = gaps <= TOUCHING * geometry.extent
        return vertices[touches], normals[touches]

    def supports(self, geometry: Geometry) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the vertices that it holds at t = 0, with the directions in which it does."""
        vertices, normals = self.first_contacts(geometry)
        directions = [normals]
        if self.stated.contact == "glued":
            directions += [axis + 0 * normals for axis in np.eye(geometry.dimension)]
        if self.stated.force is not None:  # it gives way along its direction
            d = np.array(self.body.direction)
            directions = [own - np.outer(own @ d, d) for own in directions[sticks(self.stated) :]]
        return [(vertices[:, None], own) for own in directions]

    def check(self, geometry: Geometry, constrained: np.ndarray) -> None:
        """Raise InputError if it cannot start here. `constrained` is as in `MeshedProblem`."""
        key = f"tools.{self.name}"
        if self.stated.shape != "plane":
            self._check_axis(geometry)
        if (place := self._place_inside(geometry)) is not None:
            raise InputError(
                f"{key}: it starts inside the tissue, at {point_text(place)}. Its tip is its "
                "foremost point at t = 0, and its direction points towards the tissue."
            )
        vertices, normals = self.first_contacts(geometry)
        on_constrained = [np.isin(vertices, geometry.facets[mask]) for mask in constrained.T]
        is_stuck = cannot_give_way(np.column_stack(on_constrained), normals)
        if is_stuck.any() and not is_at_rest(self.stated):
            raise InputError(self.conflict(geometry.points[vertices[is_stuck][0]]))
        if cannot_give_way(constrained[self.facets], np.array(self.body.direction)).all():
            raise InputError(self.conflict(geometry.facet_centres[self.facets][0]))

    def conflict(self, point: np.ndarray) -> str:
        return (
            f"tools.{self.name}: it presses on the point {point_text(point)}, whose motion a side "
            "prescribes. Let that side slide along the tool's direction, or keep the tool off it."
        )

    def _check_axis(self, geometry: Geometry) -> None:
        key, shape = f"tools.{self.name}", self.stated.shape
        if geometry.dimension == 1:
            raise InputError(f'{key}.shape: in 1D a tool can only be a "plane".')
        offsets = {"tip": self.body.tip[0] / geometry.extent, "direction": self.body.direction[0]}
        for name, offset in offsets.items():
            if geometry.is_axisymmetric and abs(offset) > 1e-10:
                raise InputError(f"{key}.{name}: a {shape} must lie on the axis, x = 0.")

    def _place_inside(self, geometry: Geometry) -> np.ndarray | None:
        behind = geometry.cells[geometry.facet_owners[0][self.facets]]
        points = geometry.points[np.unique(behind)]
        gaps, _ = self.gaps(points)
        if gaps.min() < -TOUCHING * geometry.extent:
            return points[gaps.argmin()]
        # A small tool may lie between the vertices.
        tip = np.array(self.body.tip) - 1e-2 * self.body.cell_size * np.array(self.body.direction)
        return tip if self.stated.shape != "plane" and geometry.locate(tip) else None
