"""The material, loads and laws as UFL, with the regions laid over them."""

from collections.abc import Sequence
from functools import cache, partial

import firedrake as fd
from ufl.core.expr import Expr

from .. import laws
from ..checks.layout import Layout
from ..errors import InputError, unknown
from ..fields import Fields
from ..inputs.materials import overlay, young_and_poisson
from ..inputs.schema import LOAD, MATERIAL, given, key_names
from ..inputs.sections import Laws, Load, Material
from ..inputs.state import state_fields
from .coefficients import Coefficients
from .domain import Domain
from .forms import where
from .spaces import Symbols


class Tissue:
    """Makes `Fields` for any state.

    `perturbations` are zero DG0 fields added to the `mapped` coefficients, to differentiate by.
    """

    def __init__(
        self, layout: Layout, domain: Domain, coefficients: Coefficients, maps: Sequence[str]
    ) -> None:
        self._layout, self._domain, self._coefficients = layout, domain, coefficients
        self._region, self._boundary = cache(self._region_indicator), cache(self._side_indicator)
        self.perturbations = {name: fd.Function(domain.cell_space) for name in maps}
        self.mapped: dict[str, Expr] = {}
        values, names = self._values(), key_names(Material)
        self._material = Material(**{names[key]: values[key] for key in MATERIAL if key in values})
        self._load = Load(**{key: values[key] for key in LOAD})
        chosen = vars(layout.problem.laws)
        self._laws = Laws(**{name: law or getattr(laws, name) for name, law in chosen.items()})

    def fields(self, symbols: Symbols) -> Fields:
        rows = state_fields(self._layout.problem).values()
        return Fields(
            t=self._coefficients.t,
            x=self._coefficients.x,
            **{row.meaning: symbols[row.name] for row in rows if row.is_result},
            material=self._material,
            load=self._load,
            parameters=self._coefficients.parameters,
            region=self._region,
            boundary=self._boundary,
            laws=self._laws,
        )

    def check_laws(self, fields: Fields) -> None:
        matrix = (fields.dimension,) * 2
        for name, law in given(self._layout.problem.laws).items():
            if getattr(
                self._coefficients.call(f"laws.{name}", law, fields), "ufl_shape", None
            ) not in ((), matrix):
                raise InputError(f"laws.{name}: must return a UFL scalar or a {matrix} matrix.")

    def _values(self) -> dict[str, Expr]:
        problem, coefficients = self._layout.problem, self._coefficients
        base = coefficients.section("material", problem.material)
        base |= coefficients.section("load", problem.load)
        if "body_force" not in base:
            base["body_force"] = coefficients.convert("load.body_force", [0] * len(coefficients.x))
        values = overlay({}, base, _newer)
        for name, region in problem.regions.items():
            above = coefficients.section(f"regions.{name}", region)
            values = overlay(values, above, partial(where, self._region(name)))
        for name, change in self.perturbations.items():
            young, poisson = young_and_poisson(values["mu"], values["lambda"])
            self.mapped[name] = {**values, "young": young, "poisson": poisson}[name]
            values = overlay(values, {name: self.mapped[name] + change}, _newer)
        return values

    def _region_indicator(self, name: str) -> fd.Function:
        if name not in self._layout.regions:
            raise unknown("regions", "region", name, self._layout.regions)
        return self._domain.cell_indicator(self._layout.regions[name])

    def _side_indicator(self, name: str) -> fd.Function:
        if name not in self._layout.boundaries:
            raise unknown("boundary", "side", name, self._layout.boundaries)
        return self._domain.facet_indicator(self._layout.boundaries[name])


def _newer(new: Expr, _old: Expr) -> Expr:
    return new
