"""The arrays that the results hold for a state: its fields, and what its terms derive from them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from ..case.solid_laws import has_solid_fraction
from ..fem.assembly import Vector
from ..fem.cell_values import CellTable
from ..parallel import Rows
from ..physics.out_of_plane import DerivedFields
from ..physics.state_fields import BROKEN_PRESSURE, array_name
from .constitutive import state_value

if TYPE_CHECKING:
    from .model import Model
    from .workspace import TimeLevel


class ResultArrays:
    """Computes this rank's rows of each array, at the vertices or in the cells."""

    def __init__(self, model: Model) -> None:
        self._model, f, space = model, model.old, model.spaces["p"]
        self._quotients = {
            name: [Vector(space, form) for form in forms]
            for term in f.terms
            for name, forms in term.vertex_results(f, fd.TestFunction(space)).items()
        }
        values = {name: state_value(f, name) for term in f.terms for name in term.values()}
        if has_solid_fraction(model.problem) and "porosity" not in model.problem.value_names:
            values["porosity"] = f.porosity
        self._values = CellTable(model.domain, values) if values else dict

    def at_vertices(self, level: TimeLevel) -> dict[str, Rows]:
        self._model.work.load(level)
        arrays, vertices = (
            self._fields(level, "CG"),
            self._model.domain.ids(self._model.spaces["p"]),
        )
        if self.has_jumps:
            arrays["p"] = self._mean_pressures(level)
        for name, vectors in self._quotients.items():
            amounts, weights = (vector() for vector in vectors)
            arrays[name] = Rows(vertices, amounts / np.where(weights > 0, weights, 1))
        return arrays

    @property
    def has_jumps(self) -> bool:
        """Whether the pressure may jump between materials."""
        return self._model.spaces.shown("p") != "p"

    def corner_pressures(self, level: TimeLevel) -> Rows:
        """Return the pressure at each corner of each cell in turn, if it `has_jumps`."""
        return self._model.spaces.rows(BROKEN_PRESSURE, level.state)

    def in_cells(self, level: TimeLevel) -> dict[str, Rows]:
        self._model.work.load(level)
        return self._fields(level, "DG") | self._in_own_cells(self._values())

    def derived(self, level: TimeLevel) -> dict[str, Rows]:
        """Return the stress, the Darcy flux and J, which only ParaView and the pictures get."""
        self._model.work.load(level)
        return self._in_own_cells(self._derived())

    def _mean_pressures(self, level: TimeLevel) -> Rows:
        """A vertex between materials gets the mean of their pressures, unless it is on a drain."""
        spaces, interfaces = self._model.spaces, self._model.meshed.interfaces
        vertices, p = spaces.rows("p", level.state)
        inner = sum(level.state[spaces.slices[name]] for name in spaces.inner)  # 0 where unused
        counts = interfaces.sides[vertices].sum(axis=1) * ~interfaces.is_open[vertices]
        return Rows(vertices, np.where(counts > 0, inner / counts.clip(min=1), p))

    def _fields(self, level: TimeLevel, family: str) -> dict[str, Rows]:
        spaces = self._model.spaces
        return {
            array_name(name): spaces.plain_rows(name, level.state)
            for name, field in spaces.fields.items()
            if field.is_result and field.element[0] == family
        }

    def _in_own_cells(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Rows]:
        return {name: Rows(self._model.domain.own_cells, values) for name, values in arrays.items()}

    @cached_property
    def _derived(self) -> DerivedFields:
        return DerivedFields(self._model.domain, self._model.old)
