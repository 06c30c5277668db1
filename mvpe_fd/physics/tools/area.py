"""The area in which a tool touches, with the part of each cell that its edge runs through."""

from __future__ import annotations

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from ...fem.assembly import Vector
from ...parallel import Rows
from ..balances import deformed_surface
from .contact import Contact

if TYPE_CHECKING:
    from ...model.model import Model
    from ...model.workspace import TimeLevel

# Hertz's pressure rises as the root of the distance from the edge. A vertex whose share of the
# surface is just covered then has about this much of the pressure of its inner neighbour.
_WHOLLY_COVERED = 0.6


class ContactArea:
    """Sums the area around the vertices. One at the edge counts in part, by its pressure."""

    def __init__(self, model: Model, contact: Contact) -> None:
        f, rule, space = model.old, model.rule, model.spaces["p"]
        psi = contact.tool.indicator * fd.TestFunction(space)
        area = deformed_surface(f, rule.mesh).area
        facing = contact.tool.body.covers(list(f.x), list(f.displacement))
        forms = [
            contact.pressure * psi * rule.contact,
            psi * rule.contact,
            (1 - contact.is_pressed) * psi * rule.seepage,
            psi * rule.seepage,
            facing * area * psi * rule.ds(f.x),
        ]
        self._comm, self._sums = model.comm, [Vector(space, form) for form in forms]
        facets = model.geometry.facets[model.meshed.tools[contact.tool.name].facets]
        vertices, corners = np.unique(facets, return_inverse=True)
        self._facets, own = corners.reshape(facets.shape), model.domain.ids(space)
        self._rows = np.flatnonzero(np.isin(own, vertices))
        self._ids = vertices.searchsorted(own[self._rows])

    def __call__(self, _level: TimeLevel) -> float:
        own = np.column_stack([vector()[self._rows] for vector in self._sums])
        whole = Rows(self._ids, own).on_all_ranks(self._comm)
        forces, weights, open_areas, seeping, areas = whole.T
        pressures, is_open = abs(forces) / weights, open_areas > 1e-9 * weights
        highest = self._most_around(pressures)
        touching = 1.0 * (open_areas < 0.999 * seeping)  # serves where nothing presses yet
        shares = np.divide(pressures, _WHOLLY_COVERED * highest, out=touching, where=highest > 0)
        return float(areas @ np.where(self._most_around(is_open), np.minimum(shares, 1), 1))

    def _most_around(self, values: np.ndarray) -> np.ndarray:
        """Return the largest value of each vertex and its neighbours."""
        most = np.zeros_like(values)
        np.maximum.at(most, self._facets, values[self._facets].max(axis=1, keepdims=True))
        return most
