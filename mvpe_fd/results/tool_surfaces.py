"""The outlines of the tools, for pictures and for ParaView."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..mesh.geometry import Geometry
from ..mesh.meshed_problem import MeshedProblem
from ..mesh.placed_tools import PlacedTool
from . import paraview
from .folder import replacing

_AROUND = 36  # corners of a ring in 3D


class Outline(NamedTuple):
    """A tool at t = 0. `profile` has rows of (distance from its axis, distance behind its `tip`).

    If it `is_half`, only the part at positive x is shown, as for a body of revolution.
    """

    name: str
    tip: np.ndarray
    direction: np.ndarray
    profile: np.ndarray
    is_half: bool

    @classmethod
    def of(cls, tool: PlacedTool, geometry: Geometry) -> "Outline":
        tip, direction = np.array(tool.body.tip), np.array(tool.body.direction)
        points = geometry.points[np.unique(geometry.facets[tool.facets])]
        if tool.stated.shape == "plane":  # it has no middle, so it is drawn over its sides
            aside = (points.min(axis=0) + points.max(axis=0)) / 2 - tip
            tip = tip + aside - (aside @ direction) * direction
        offsets = points - tip
        reach = np.linalg.norm(offsets - np.outer(offsets @ direction, direction), axis=1).max()
        profile = tool.body.profile(1.1 * reach or geometry.extent)
        return cls(tool.name, tip, direction, profile, geometry.is_axisymmetric)

    def travel(self, row: Mapping[str, float]) -> float:
        """Return how far its tip has moved in a row of the history, or NaN if it is absent."""
        of_the_tip = row.get(f"tip.{self.name}", np.nan)
        return row[f"displacement.{self.name}"] if np.isnan(of_the_tip) else of_the_tip

    def surface(self, travel: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return points and cells: a line in 1D, a filled polygon in 2D, and a surface in 3D."""
        (radii, behind), dimension = self.profile.T, len(self.tip)
        on_axis = self.tip + np.outer(travel - behind, self.direction)
        if dimension == 1:
            return on_axis[[0, -1]], np.array([[0, 1]])
        across = np.linalg.svd(self.direction[None])[2][1:]
        if dimension == 2:
            aside = np.outer(radii, across)
            points = np.vstack([on_axis + aside, (on_axis - aside)[::-1]])
            if self.is_half:
                points[:, 0] = points[:, 0].clip(min=0)
            return points, np.array([[0, i, i + 1] for i in range(1, len(points) - 1)])
        angles = np.linspace(0, 2 * np.pi, _AROUND, endpoint=False)
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ across
        points = (on_axis[:, None] + radii[:, None, None] * ring).reshape(-1, 3)
        here = np.arange(len(points)).reshape(-1, _AROUND)
        beside = np.roll(here, 1, axis=1)
        halves = [here[:-1], beside[:-1], here[1:]], [beside[:-1], beside[1:], here[1:]]
        return points, np.vstack([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])


class ToolSurfaces(NamedTuple):
    """The outlines of all tools of a run."""

    outlines: Sequence[Outline]

    @classmethod
    def of(cls, meshed: MeshedProblem) -> "ToolSurfaces":
        tools = {name: tool for own in meshed.stages for name, tool in own.tools.items()}
        return cls([Outline.of(tool, meshed.geometry) for tool in tools.values()])

    @classmethod
    def from_data(cls, data: Sequence[Sequence[Any]]) -> "ToolSurfaces":
        return cls([Outline(n, np.array(t), np.array(d), np.array(p), h) for n, t, d, p, h in data])

    def as_data(self) -> list[list[Any]]:
        """Return plain lists, for run.json."""
        return [[np.asarray(part).tolist() for part in outline] for outline in self.outlines]

    def write(self, folder: Path, step: int, row: Mapping[str, float]) -> None:
        """Add a frame to tools.pvd. As for the tissue, `u` leads from the start to the present."""
        import meshio

        points: list[np.ndarray] = []
        cells, motions = [], []
        present = [own for own in self.outlines if np.isfinite(own.travel(row))]
        if not present:  # in this stage
            return
        for outline in present:
            own, own_cells = outline.surface()
            cells.append(own_cells + sum(map(len, points)))
            points.append(own)
            motions.append(0 * own + outline.travel(row) * outline.direction)
        X, u = (np.pad(np.vstack(a), [(0, 0), (0, 3 - own.shape[1])]) for a in (points, motions))
        kind = "line" if own.shape[1] == 1 else "triangle"
        path = paraview.step_path(folder, step, "tools")
        with replacing(path) as partial:
            path.parent.mkdir(exist_ok=True)
            meshio.vtu.write(partial, meshio.Mesh(X, [(kind, np.vstack(cells))], {"u": u}))
        paraview.extend_series(folder, step, row["t"], "tools")
