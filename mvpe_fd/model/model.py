"""A problem's spaces, working Functions and forms, built once."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .. import laws
from ..errors import InputError, unknown
from ..geometry.layout import Layout, read_geometry
from ..geometry.materials import overlay, young_and_poisson
from ..geometry.sampling import Samples
from ..inputs import keys
from ..inputs.problem import Problem
from ..inputs.schema import LOAD, MATERIAL, given, key_names
from ..inputs.sections import Box, Laws, Load, Material, MeshFile, Value
from . import forms, stabilisation
from .assembly import put
from .cell_values import CellValues
from .coefficients import Coefficients
from .domain import Domain, distribute
from .fields import Fields, symmetric_components, unpack
from .forms import Triple


class Model:
    """A step finds `unknown` = (w, ε, p) from `known` and `displacement`.

    These Functions are scratch space: whoever assembles a form loads them first. `perturbations`
    are zero DG0 fields added to the `mapped` coefficients, to differentiate by.
    """

    def __init__(self, problem: Problem, comm: Any = None, maps: Sequence[str] = ()) -> None:
        mesh = problem.mesh
        if isinstance(mesh, Box | MeshFile):
            mesh = distribute(read_geometry(mesh), comm or fd.COMM_WORLD)
        self.domain = Domain(mesh)
        self.mesh, self.comm, self.geometry = mesh, mesh.comm, self.domain.geometry
        self.problem, self.layout = problem, Layout(problem, self.geometry)
        self.coefficients = Coefficients(problem, mesh)
        self._region, self._boundary = cache(self._region_indicator), cache(self._side_indicator)
        self._sampled: dict[int, CellValues] = {}

        dimension, degree = self.geometry.dimension, int(problem.method.strain == "P1")
        self.velocity_space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.strain_space = fd.VectorFunctionSpace(
            mesh, "CG" if degree else "DG", degree, dim=len(symmetric_components(dimension))
        )
        self.space = self.velocity_space * self.strain_space * self.domain.vertex_space
        self.unknown, self.known = fd.Function(self.space), fd.Function(self.space)
        self.displacement = fd.Function(self.velocity_space)
        self.perturbations = {name: fd.Function(self.domain.cell_space) for name in maps}
        self.mapped: dict[str, Expr] = {}
        self.rule = forms.Quadrature(mesh, degree, nonlinear_laws=bool(given(problem.laws)))

        self.fields = self._known_fields()
        self.new_fields = self.fields_of(
            self.unknown, self.displacement + self.coefficients.dt * ufl.split(self.unknown)[0]
        )
        self._check_laws()
        self.stabilisation = self._stabilisation()
        self._build_forms()
        self._check_values()

    def fields_of(self, solution: fd.Function, displacement: Expr) -> Fields:
        return self.fields.replace(displacement=displacement, **split(solution)._asdict())

    def load(
        self, solution: np.ndarray, displacement: np.ndarray, t: float, dt: float | None = None
    ) -> None:
        put(self.known, solution)
        put(self.displacement, displacement)
        self.coefficients.set_time(t, dt)

    def tested_with(self, multiplier: fd.Function) -> list[ufl.Form]:
        """The residual with a Function in place of the test function."""
        return [fd.action(form, multiplier) for form in self.residual if not form.empty()]

    def change_numbers(self, numbers: Mapping[str, float]) -> None:
        """Give keys of `coefficients.by_key` new values. No `where` may depend on them."""
        self.problem = self.problem.replace(numbers)
        self.layout = Layout(self.problem, self.geometry)
        for key, value in numbers.items():
            self.coefficients.by_key[keys.normal(key)].dat.data[0] = value
        self._check_values()

    def _check_values(self) -> None:
        self.samples = Samples(self.layout, self.sample)
        self.samples.check_start()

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

    def _convert(self, prefix: str, section: Any) -> dict[str, Expr]:
        return {
            name: self.coefficients.quantity(f"{prefix}.{name}", name, value)
            for name, value in given(section).items()
            if name != "where"
        }

    def _known_fields(self) -> Fields:
        problem, coefficients = self.problem, self.coefficients
        base = self._convert("material", problem.material) | self._convert("load", problem.load)
        if "body_force" not in base:
            base["body_force"] = coefficients.convert("load.body_force", [0] * len(coefficients.x))
        values = overlay({}, base, _newer)
        for name, region in problem.regions.items():
            above = self._convert(f"regions.{name}", region)
            values = overlay(values, above, partial(forms.where, self._region(name)))
        for name, change in self.perturbations.items():
            young, poisson = young_and_poisson(values["mu"], values["lambda"])
            self.mapped[name] = {**values, "young": young, "poisson": poisson}[name]
            values = overlay(values, {name: self.mapped[name] + change}, _newer)
        names = key_names(Material)
        return Fields(
            t=coefficients.t,
            x=coefficients.x,
            displacement=self.displacement,
            **split(self.known)._asdict(),
            material=Material(**{names[key]: values[key] for key in MATERIAL if key in values}),
            load=Load(**{key: values[key] for key in LOAD}),
            parameters=coefficients.parameters,
            region=self._region,
            boundary=self._boundary,
            laws=Laws(**{n: law or getattr(laws, n) for n, law in vars(problem.laws).items()}),
        )

    def _region_indicator(self, name: str) -> fd.Function:
        if name not in self.layout.regions:
            raise unknown("regions", "region", name, self.layout.regions)
        return self.domain.cell_indicator(self.layout.regions[name])

    def _side_indicator(self, name: str) -> fd.Function:
        if name not in self.layout.boundaries:
            raise unknown("boundary", "side", name, self.layout.boundaries)
        return self.domain.facet_indicator(self.layout.boundaries[name])

    def _check_laws(self) -> None:
        matrix = (self.geometry.dimension,) * 2
        for name, law in given(self.problem.laws).items():
            if getattr(law(self.fields), "ufl_shape", None) not in ((), matrix):
                raise InputError(f"laws.{name}: must return a UFL scalar or a {matrix} matrix.")

    def _stabilisation(self) -> stabilisation.Stabilisation:
        beta, coefficients = self.problem.method.beta, self.coefficients
        if beta == "auto":
            return stabilisation.automatic(self.fields, coefficients.dt, self.mesh)
        if beta == "paper":
            return stabilisation.from_paper(self.fields, coefficients.real(self.geometry.diameter))
        return stabilisation.Stabilisation(coefficients.convert("method.beta", beta))

    def _build_forms(self) -> None:
        new, old, dt, rule = self.new_fields, self.fields, self.coefficients.dt, self.rule
        test = split(fd.TestFunction(self.space))
        psi, B = test.pressure, self.stabilisation
        bulk = (
            forms.momentum(new, old, test.velocity, dt, rule)
            + forms.strain_evolution(new, old, test.strain, dt, rule)
            + forms.fluid_balance(new, psi, rule)
            + (B.integrand(new, new.pressure, psi) - B.integrand(old, old.pressure, psi))
            * rule.dx(0, B.size)
        )
        data = [
            forms.BoundaryDatum(
                condition.name,
                self.coefficients.quantity(condition.key, condition.name, condition.value),
                self.domain.facet_indicator(condition.facets),
            )
            for condition in self.layout.conditions
        ]
        self.residual = (bulk, forms.surface_loads(new, data, test, rule))

        ones = [datum._replace(value=_ones(datum.value)) for datum in data]
        self.dirichlet = forms.prescribed_values(data, test, self.mesh)
        self.dirichlet_weights = forms.prescribed_values(ones, test, self.mesh)

        start = self._convert("initial", self.problem.initial)
        zero = Triple(*(ufl.zero(*field.ufl_shape) for field in test))
        self.initial = forms.initial_values(zero._replace(**start), test, rule)
        self.initial_weights = forms.initial_values(Triple(*map(_ones, test)), test, rule)


def split(mixed: Any) -> Triple:
    velocity, strain, pressure = ufl.split(mixed)
    return Triple(velocity, ufl.as_matrix(unpack(strain)), pressure)


def _ones(like: Expr) -> Expr:
    return ufl.as_tensor(np.ones(like.ufl_shape).tolist()) if like.ufl_shape else ufl.as_ufl(1.0)


def _newer(new: Expr, _old: Expr) -> Expr:
    return new
