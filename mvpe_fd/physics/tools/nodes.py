"""The nodes that each tool may touch, with their gaps in any state, as NumPy arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...parallel import from_all
from .table import TRAVEL

if TYPE_CHECKING:
    from ...mesh.placed_tools import PlacedTool
    from ...model.model import Model


class ContactNodes:
    """This rank's nodes of the motion on the facets of one tool, or else on all other facets.

    `rows` are their places among the rank's nodes, `ids` their numbers in the whole mesh, `X` their
    initial positions, and `heights` those of the cells behind them.
    """

    def __init__(self, model: Model, name: str, on_its_sides: bool = True) -> None:
        self._model, self._name = model, name
        nodes, ids = model.spaces.nodes("w"), model.domain.ids(model.spaces["w"])
        facets = self.tool.facets == on_its_sides
        counts = nodes.sum_on_facets(1.0 * facets)
        self.rows = np.flatnonzero(counts[ids])
        self.ids = ids[self.rows]
        self.X = nodes.points[self.ids]
        heights = nodes.sum_on_facets(facets * model.geometry.facet_heights)
        self.heights = heights[self.ids] / counts[self.ids]

    @property
    def tool(self) -> PlacedTool:
        return self._model.meshed.tools[self._name]

    def first_point(self, mask: np.ndarray) -> np.ndarray | None:
        """Return the initial position of a masked node, if any rank has one. All must call it."""
        found = from_all(self._model.comm, self.X[mask][:1])
        return next((points[0] for points in found if len(points)), None)

    def displacements(self, state: np.ndarray) -> np.ndarray:
        return self._model.spaces.at_nodes("u", state)[self.rows]

    def gaps(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gap at each node, and the tool's normal there."""
        return self.tool.gaps(
            self.X, self.displacements(state), self._model.spaces.number(TRAVEL + self._name, state)
        )
