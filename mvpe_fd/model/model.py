"""The discrete problem: its mesh, spaces, coefficients and forms."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl import Form
from ufl.algorithms.analysis import extract_type

from ..case import dotted_keys
from ..case.differentiable_keys import control_keys, keys_that_share
from ..case.no_fluid import has_fluid
from ..case.problem import Problem, varied
from ..case.quantities import is_zero
from ..case.sections import Box, MeshFile, Value, order_of
from ..case.solid_laws import grows, has_hyperelastic_law
from ..case.unchecked_problem import has_inertia
from ..errors import InputError
from ..fem.assembly import Vector
from ..fem.cell_values import CellValues
from ..fem.domain import Domain, distribute
from ..fem.spaces import Spaces
from ..mesh.checks.coefficient_checks import CoefficientChecks
from ..mesh.checks.coefficient_samples import CoefficientSamples, RankCells
from ..mesh.checks.oscillations import may_ring
from ..mesh.geometry import Geometry
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import Rows
from ..physics.state_fields import state_fields
from ..physics.tools.contact import Contacts
from .coefficients import Coefficients
from .step_forms import StepForms
from .tissue import Tissue, state_value
from .user_physics import check_growth_is_felt, check_rest
from .workspace import TimeLevel, Workspace


class Model:
    """Builds everything that a run needs, once. Afterwards only the values in it change.

    `maps` and `wrt` are the coefficients and the keys that will be differentiated by. `changing`
    are any further keys whose numbers may change.

    Attributes
    ----------
    domain, spaces
        The distributed mesh, and the function spaces on it.
    coefficients, tissue, samples
        The problem's values: as UFL, put together into `Fields`, and as arrays for each cell.
    work, forms
        The Functions that the forms are written in, and the forms.
    """

    @no_annotations
    def __init__(
        self,
        meshed: MeshedProblem,
        comm: Any = None,
        maps: Sequence[str] = (),
        wrt: Sequence[str] = (),
        changing: Sequence[str] = (),
    ) -> None:
        mesh = meshed.problem.mesh
        if isinstance(mesh, Box | MeshFile):
            mesh = distribute(meshed.geometry, comm or fd.COMM_WORLD)
        self.meshed, self.domain = meshed, Domain(mesh, meshed.geometry)
        self._may_grow = grows(meshed.problem, [*maps, *wrt, *changing])
        fields = state_fields(meshed.problem, _needs_inertia(meshed), self._may_grow)
        self.spaces = Spaces(self.domain, fields)
        self.coefficients = Coefficients(meshed, mesh, keys_that_share(meshed.problem, wrt))
        self.tissue = Tissue(meshed, self.domain, self.coefficients, maps)
        self.work = Workspace(self.spaces, self.coefficients, order_of(meshed.problem.time))
        self.forms = StepForms(
            meshed, self.domain, self.spaces, self.coefficients, self.tissue, self.work
        )
        self._sampled: dict[int, CellValues] = {}
        self._adopt(meshed)
        check_rest(meshed, self.domain, self.forms.old)

    @property
    def problem(self) -> Problem:
        return self.meshed.problem

    @property
    def geometry(self) -> Geometry:
        return self.meshed.geometry

    @property
    def comm(self) -> Any:
        return self.domain.comm

    @cached_property
    def contacts(self) -> Contacts:
        """The tools against the workspace's latest state."""
        return self.forms.tools.contacts(self.forms.old, self.spaces.symbols(self.work.state))

    def contact_pressure(self, level: TimeLevel) -> Rows:
        """Return the tools' force per current area, as a weighted mean around each vertex."""
        self.work.load(level)
        forces, areas = (vector() for vector in self._contact_pressure)
        return Rows(self.domain.ids(self.spaces["p"]), forces / np.where(areas > 0, areas, 1))

    @cached_property
    def _contact_pressure(self) -> list[Vector]:
        forms = self.contacts.pressure_and_area(fd.TestFunction(self.spaces["p"]))
        return [Vector(self.spaces["p"], form) for form in forms]

    def can_vary(self, keys: Sequence[str]) -> bool:
        """False if these keys would make a hyperelastic solid grow, for which it has no field."""
        needs_field = has_hyperelastic_law(self.problem) and grows(self.problem, keys)
        return self._may_grow or not needs_field

    def change_numbers(self, numbers: Mapping[str, float]) -> None:
        """Give keys of `coefficients.by_key` new values. No `where` may depend on them."""
        assert self.can_vary(list(numbers))
        for key, value in numbers.items():
            self.coefficients.by_key[dotted_keys.normal(key)].dat.data[0] = value
        self.follow_numbers(numbers)

    def take_numbers(self, numbers: Mapping[str, float]) -> bool:
        """Do as `change_numbers` for any keys. Return False if they need a new model instead."""
        try:
            keys = [entry for key in numbers for entry in control_keys(self.problem, key)]
        except InputError:  # such as a size of the mesh, or a parameter in a `where`
            return False
        functions = [self.coefficients.by_key.get(key) for key in keys]
        if any(getattr(function, "was_read", True) for function in functions):
            return False
        self.change_numbers(numbers)
        return _needs_inertia(self.meshed) == ("b" in self.spaces.names)

    def follow_numbers(self, numbers: Mapping[str, float]) -> None:
        """Note new numbers in the problem, but not in the forms. Raise InputError if illegal."""
        self._adopt(MeshedProblem(varied(self.problem, numbers), self.geometry))

    def user_inputs(self, more: Sequence[Form] = ()) -> list[Any]:
        """Return the user's Functions and Constants, in the model's forms and in `more`.

        A script may change these between steps.
        """
        forms = [*self.forms.start.forms(), *self.forms.step.forms(), *more]
        found = [item for form in forms for item in extract_type(form, (fd.Function, fd.Constant))]
        if self.problem.mesh is self.domain.mesh:
            found.append(self.domain.mesh.coordinates)
        own = {
            *self.work.past,
            self.work.unknown,
            *self.coefficients.reals,
            *self.domain.fixed_functions,
        }
        # In one order on all ranks.
        return sorted(set(found) - own, key=lambda item: (type(item).__name__, item.count()))

    def sample(self, value: Value, t: float) -> np.ndarray:
        """Return one of the problem's values at the centres of this rank's cells."""
        if id(value) not in self._sampled:
            self._sampled[id(value)] = CellValues(
                self.domain,
                self.tissue.in_state(self.coefficients.convert(None, value), self.forms.old),
            )
        now = self.coefficients.t.dat.data_ro[0]
        self.coefficients.set_time(t)
        values = self._sampled[id(value)]()
        self.coefficients.set_time(now)
        return values

    def observe(self) -> None:
        """Give the workspace's state to `samples`, if the problem's values use the state."""
        if self.samples.uses_state:
            names, values = self._observer
            self.samples.observe(dict(zip(names, values().T, strict=True)))

    @cached_property
    def _observer(self) -> tuple[list[str], CellValues]:
        """The names of the state that expressions use, and their values in each cell."""
        problem = self.problem
        used = set().union(*(problem.state_names(value) for *_, value in problem.quantities()))
        names = sorted(used.intersection(self.coefficients.placeholders)) or ["p"]
        values = ufl.as_vector([state_value(self.forms.old, name) for name in names])
        return names, CellValues(self.domain, values)

    def _adopt(self, meshed: MeshedProblem) -> None:
        own = RankCells(self.domain.own, self.domain.own_cells, self.comm)
        samples = CoefficientChecks(meshed, self.sample, own)
        samples.check_start()
        check_growth_is_felt(meshed.problem, self.forms.old, self.coefficients)
        self.meshed, self.samples = meshed, samples


def _needs_inertia(meshed: MeshedProblem) -> bool:
    """Whether the stabilisation needs inertia of its own, or else it would ring."""
    problem, material = meshed.problem, meshed.problem.material
    if problem.method.beta != "auto" or not (has_inertia(problem) and has_fluid(problem)):
        return False
    moves = any(grip.allows_sudden_motion for grip in meshed.moving_grips)
    if moves and problem.time.tolerance:  # without it, a kink's impulse would linger in the force
        return True
    if not (samples := CoefficientSamples(meshed)).is_material_plain:
        return is_zero(material.mu1) and is_zero(material.mu2)
    return may_ring(meshed.geometry, samples.material(problem.time.at(1)), problem.time)
