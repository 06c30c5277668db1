"""The discrete problem: its mesh, spaces, coefficients and forms."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl import Form
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..case.problem import Problem
from ..case.quantities import NORMAL_NAMES, given
from ..case.sections import Value, degree_of, order_of
from ..case.solid_laws import (
    has_hyperelastic_law,
    has_nonlinear_term,
    splits_large_strains,
    stated_laws,
)
from ..case.stage_info import EQUILIBRIUM
from ..fem.cell_values import CellTable, CellValues
from ..fem.domain import Domain
from ..fem.quadrature import Quadrature
from ..fem.spaces import Spaces
from ..mesh.checks.coefficient_checks import CoefficientChecks
from ..mesh.checks.coefficient_samples import RankCells
from ..mesh.geometry import Geometry
from ..mesh.interfaces import share_of_stabilisation
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import total
from ..physics.sides import Sides
from ..physics.solid import Solid
from ..physics.solid_law import is_hyperelastic
from ..physics.stabilisation import Stabilisation
from ..physics.state_fields import StateField, core_fields
from ..physics.tangents import Tangents
from ..physics.term import Term
from ..physics.weak_drain import WeakDrain
from .coefficients import Coefficients
from .constitutive import Constitutive, state_value
from .equilibrium import dilation
from .result_arrays import ResultArrays
from .step_forms import StepForms
from .user_physics import check_extensions, check_growth_is_felt, check_rest
from .user_terms import check_fields
from .workspace import Workspace

if TYPE_CHECKING:
    from ..parallel import Comm


T = TypeVar("T")


class Model:
    """Builds everything that one stage needs, once. Afterwards only the values in it change.

    `maps` are the coefficients that will be differentiated by. If it `may_grow`, it has the field
    for that. `apart` and `shared` are those of `Coefficients`.

    Attributes
    ----------
    domain, spaces
        The distributed mesh, and the function spaces on it.
    terms : list of Term
        The solid, the `sides`, the `drain`, the `stabilisation`, the `tangents` that size it, and
        those that the problem states.
    coefficients, constitutive, samples
        The problem's values: as UFL, put together into `Fields`, and as arrays for each cell.
    work, old, shown
        The Functions that the forms are written in, and the `Fields` of their latest state: as the
        equations see them, and as the results do.
    rule, forms
        The quadrature, and the forms.
    """

    @no_annotations
    def __init__(
        self,
        meshed: MeshedProblem,
        mesh: fd.MeshGeometry,
        may_grow: bool,
        maps: Sequence[str],
        apart: Collection[str],
        shared: dict[str, fd.Function],
    ) -> None:
        self.meshed, self.domain = meshed, Domain(mesh, meshed.geometry)
        problem, self._may_grow = meshed.problem, may_grow
        self.terms = _terms_of(meshed, self._may_grow)
        self.sides, self.stabilisation = self._only(Sides), self._only(Stabilisation)
        self.drain, self.tangents = self._only(WeakDrain), self._only(Tangents)
        check_fields(self.terms)
        self.spaces = Spaces(self.domain, _fields_of(meshed, self.terms))
        self.rule = _quadrature(problem, self.domain, self.spaces)
        self.coefficients = Coefficients(meshed, mesh, apart, shared)
        self.initial = self.coefficients.section("initial", problem.initial)
        self.splits_steps = splits_large_strains(problem, meshed.geometry.dimension)
        # A repeated step needs two past levels, and so do the parts of a split one.
        levels = 2 if self.tangents.are_kept or self.splits_steps else order_of(problem.time)
        self.work = Workspace(self.spaces, self.coefficients, levels)
        self.constitutive = Constitutive(self, maps)
        for term in self.terms:
            term.set_up(self)
        self.old = self.constitutive.fields(self.spaces.symbols(self.work.state))
        self.shown = self.constitutive.as_shown(self.old)
        check_extensions(self)
        self.forms = StepForms(self)
        self._sampled: dict[int, CellValues] = {}
        self.adopt(meshed)
        check_rest(meshed, self.domain, self.old)

    @property
    def problem(self) -> Problem:
        return self.meshed.problem

    @property
    def geometry(self) -> Geometry:
        return self.meshed.geometry

    @property
    def comm(self) -> Comm:
        return self.domain.comm

    @property
    def follows_buckling(self) -> bool:
        return self.problem.method.buckling == "follow" and self.geometry.dimension > 1

    def _only(self, kind: type[T]) -> T:
        return next(term for term in self.terms if isinstance(term, kind))

    @cached_property
    def arrays(self) -> ResultArrays:
        return ResultArrays(self)

    @cached_property
    def unused(self) -> np.ndarray:
        """The mask of this rank's unknowns that no cell uses: most of the inner pressures."""
        mask = np.zeros(self.spaces.solved.stop, dtype=bool)
        vertices = self.domain.ids(self.spaces["p"])
        for colour, name in enumerate(self.spaces.inner):
            mask[self.spaces.slices[name]] = ~self.meshed.interfaces.sides[vertices, colour]
        return mask

    @cached_property
    def size(self) -> int:
        """The number of unknowns, on all ranks."""
        return int(total(self.comm, np.count_nonzero(~self.unused)))

    def is_built_like(self, meshed: MeshedProblem) -> bool:
        """Whether a problem with other numbers would get the same forms."""
        is_alike = _built_into_forms(meshed) == _built_into_forms(self.meshed)
        return is_alike and self.has_the_fields_of(meshed)

    def has_the_fields_of(self, meshed: MeshedProblem) -> bool:
        fields = _fields_of(meshed, _terms_of(meshed, self._may_grow))
        return fields == list(self.spaces.fields.values())

    def all_forms(self) -> list[Form]:
        return [*self.forms.start.forms(), *self.forms.step.forms()]

    def own_functions(self) -> set:
        """Return the Functions and Constants in its forms that are not the user's."""
        work = self.work
        return {*work.past, work.unknown, *self.coefficients.reals, *self.domain.fixed_functions}

    def user_inputs(self, more: Sequence[Form] = (), others: Collection = ()) -> list[Any]:
        """Return the user's Functions and Constants in its forms and in `more`, but the `others`.

        A script may change these between steps.
        """
        forms = [*self.all_forms(), *more]
        found = {item for form in forms for item in extract_type(form, (fd.Function, fd.Constant))}
        if self.problem.mesh is self.domain.mesh:
            found.add(self.domain.mesh.coordinates)
        found = found.difference(self.own_functions(), others)
        return sorted(found, key=lambda item: (type(item).__name__, item.count()))  # on all ranks

    def sample(self, value: Value, t: float) -> np.ndarray:
        """Return one of the problem's values at the centres of this rank's cells."""
        if id(value) not in self._sampled:
            self._sampled[id(value)] = CellValues(
                self.domain,
                self.constitutive.in_state(self.coefficients.convert(None, value), self.old),
            )
        now = self.coefficients.t.dat.data_ro[0]
        self.coefficients.set_time(t)
        values = self._sampled[id(value)]()
        self.coefficients.set_time(now)
        return values

    def cell_table(self, values: Mapping[str, Expr]) -> CellTable:
        """Return what evaluates some named expressions at the centres of this rank's cells."""
        return CellTable(self.domain, values)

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
        used -= {*NORMAL_NAMES}.difference(problem.value_names)
        names = sorted(used.intersection(self.coefficients.placeholders)) or ["p"]
        values = ufl.as_vector([state_value(self.old, name) for name in names])
        return names, CellValues(self.domain, values)

    def adopt(self, meshed: MeshedProblem) -> None:
        """Note a problem with other numbers, but not in the forms. Raise InputError if illegal."""
        own = RankCells(self.domain.own, self.domain.own_cells, self.comm)
        samples = CoefficientChecks(meshed, self.sample, own)
        samples.check_start()
        check_growth_is_felt(meshed.problem, self.old, self.coefficients)
        self.meshed, self.samples = meshed, samples
        self.work.dilation, stage = dilation(samples, self.comm), meshed.problem.stage
        if stage.kind == EQUILIBRIUM:
            self.coefficients.pace.dat.data[0] = stage.takes_time / self.work.dilation


def _terms_of(meshed: MeshedProblem, may_grow: bool) -> list[Term]:
    problem = meshed.problem
    of_the_method = [kind(meshed) for kind in (Sides, WeakDrain, Stabilisation, Tangents)]
    return [Solid(problem, may_grow), *of_the_method, *problem.stated_terms()]


def _fields_of(meshed: MeshedProblem, terms: Sequence[Term]) -> list[StateField]:
    of_terms = [field for term in terms for field in term.fields()]
    return core_fields(degree_of(meshed.problem.method)) + of_terms


def _quadrature(problem: Problem, domain: Domain, spaces: Spaces) -> Quadrature:
    degree, strain_degree = (spaces.fields[name].element[1] for name in ("w", "strain"))
    are_plain = all(law.is_linear or is_hyperelastic(law) for law in stated_laws(problem).values())
    is_nonlinear = not are_plain or bool(given(problem.laws)) or has_nonlinear_term(problem)
    return Quadrature(domain, degree, strain_degree, is_nonlinear, has_hyperelastic_law(problem))


def _built_into_forms(meshed: MeshedProblem) -> list[Any]:
    """Return what depends on numbers that tell where a tool's tip is, or where a value jumps."""
    shares = share_of_stabilisation(meshed)
    sizes = [tool.body.cell_size for tool in meshed.tools.values()]
    colours = meshed.drains_weakly and meshed.interfaces.colours.tobytes()
    return [sizes, colours, shares is not None and shares.tobytes()]
