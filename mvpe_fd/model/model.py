"""A problem's spaces, coefficients, working Functions and forms, built once."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..checks.layout import Layout
from ..checks.sampling import Samples
from ..inputs import keys
from ..inputs.problem import Problem
from ..inputs.sections import Box, MeshFile, Value
from ..inputs.state import state_fields
from ..meshes.simplices import Geometry
from .cell_values import CellValues
from .coefficients import Coefficients
from .domain import Domain, distribute
from .spaces import Spaces
from .step import StepForms
from .tissue import Tissue
from .workspace import Workspace


class Model:
    """Only `work` and the numbers in `coefficients` change. `maps` are those of `Tissue`."""

    @no_annotations
    def __init__(self, layout: Layout, comm: Any = None, maps: Sequence[str] = ()) -> None:
        mesh = layout.problem.mesh
        if isinstance(mesh, Box | MeshFile):
            mesh = distribute(layout.geometry, comm or fd.COMM_WORLD)
        self.layout, self.domain = layout, Domain(mesh, layout.geometry)
        self.spaces = Spaces(self.domain, state_fields(layout.problem))
        self.coefficients = Coefficients(layout.problem, mesh)
        self.tissue = Tissue(layout, self.domain, self.coefficients, maps)
        self.work = Workspace(self.spaces, self.coefficients)
        self.forms = StepForms(
            layout, self.domain, self.spaces, self.coefficients, self.tissue, self.work
        )
        self._sampled: dict[int, CellValues] = {}
        self._check_values()

    @property
    def problem(self) -> Problem:
        return self.layout.problem

    @property
    def geometry(self) -> Geometry:
        return self.layout.geometry

    @property
    def comm(self) -> Any:
        return self.domain.comm

    def change_numbers(self, numbers: Mapping[str, float]) -> None:
        """Give keys of `coefficients.by_key` new values. No `where` may depend on them."""
        self.layout = Layout(self.problem.replace(numbers), self.geometry)
        for key, value in numbers.items():
            self.coefficients.by_key[keys.normal(key)].dat.data[0] = value
        self._check_values()

    def sample(self, value: Value, t: float) -> np.ndarray:
        """One of the problem's values at all cell centres."""
        if id(value) not in self._sampled:
            self._sampled[id(value)] = CellValues(
                self.domain, self.coefficients.convert(None, value)
            )
        now = self.coefficients.t.dat.data_ro[0]
        self.coefficients.set_time(t)
        values = self._sampled[id(value)]()
        self.coefficients.set_time(now)
        return values

    def _check_values(self) -> None:
        self.samples = Samples(self.layout, self.sample)
        self.samples.check_start()
