"""The material, loads and laws as UFL, with the regions laid over them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from .. import laws
from ..checks.layout import Layout
from ..errors import InputError, unknown
from ..fields import Fields
from ..inputs.expression import AXES
from ..inputs.materials import overlay, young_and_poisson
from ..inputs.schema import LOAD, MATERIAL, given, key_names
from ..inputs.sections import Fibres, Laws, Load, Material
from ..inputs.state import state_fields
from .coefficients import Coefficients
from .domain import Domain
from .embedding import Axisymmetric, mean_stress
from .forms import where
from .spaces import Symbols


class Tissue:
    """Makes `Fields` for any state.

    `perturbations` are zero DG0 fields added to the `mapped` coefficients, to differentiate by.
    `values` are the coefficients with stand-ins for the state.
    """

    def __init__(
        self, layout: Layout, domain: Domain, coefficients: Coefficients, maps: Sequence[str]
    ) -> None:
        self._layout, self._domain, self._coefficients = layout, domain, coefficients
        self._region, self._boundary = cache(self._region_indicator), cache(self._side_indicator)
        self.perturbations = {name: fd.Function(domain.cell_space) for name in maps}
        self.mapped: dict[str, Expr] = {}
        self.values = self._values()
        self._fibres = [self._fibres_of(name) for name in layout.problem.fibres]
        chosen = vars(layout.problem.laws)
        self._laws = Laws(**{name: law or getattr(laws, name) for name, law in chosen.items()})

    def fields(self, symbols: Symbols) -> Fields:
        rows = state_fields(self._layout.problem).values()
        kind = Axisymmetric if self._layout.geometry.is_axisymmetric else Fields
        fields = kind(
            t=self._coefficients.t,
            x=self._coefficients.x,
            **{row.meaning: symbols[row.name] for row in rows if row.is_result},
            **self._coefficients_in(lambda value: value),
            parameters=self._coefficients.parameters,
            region=self._region,
            boundary=self._boundary,
            laws=self._laws,
        )
        # Twice, as the stress needs the coefficients that depend on the rest of the state.
        early = fields.replace(**self._coefficients_in(partial(self._replaced, fields, False)))
        return fields.replace(**self._coefficients_in(partial(self._replaced, early, True)))

    def in_state(self, value: Expr, fields: Fields) -> Expr:
        """A converted value, with the state of these fields in place of its stand-ins."""
        return self._replaced(fields, True, value)

    def slope(self, value: Expr, name: str, fields: Fields) -> Expr:
        """The derivative of a converted value by a name of the state. It may be UFL's zero."""
        stand_in = self._coefficients.stand_ins[name]
        variable = ufl.variable(stand_in)
        slope = expand_derivatives(ufl.diff(ufl.replace(value, {stand_in: variable}), variable))
        return self.in_state(strip_variables(slope), fields)

    def _replaced(self, fields: Fields, with_stress: bool, value: Expr) -> Expr:
        used = set(extract_coefficients(value))
        names = {s: name for name, s in self._coefficients.stand_ins.items() if s in used}
        mapping = {
            s: state_value(fields, n) for s, n in names.items() if with_stress or n != "mean_stress"
        }
        if set(names) & {c for part in mapping.values() for c in extract_coefficients(part)}:
            raise InputError("laws.stress: it uses a value that depends on mean_stress.")
        return ufl.replace(value, mapping) if mapping else value

    def _coefficients_in(self, state: Callable[[Expr], Expr]) -> dict[str, Any]:
        values, names = (
            {key: state(value) for key, value in self.values.items()},
            key_names(Material),
        )
        return {
            "material": Material(**{names[key]: values[key] for key in MATERIAL if key in values}),
            "load": Load(**{key: values[key] for key in LOAD}),
            "fibres": [Fibres(direction=a, modulus=state(modulus)) for a, modulus in self._fibres],
        }

    def _fibres_of(self, name: str) -> tuple[Expr, Expr]:
        values = self._coefficients.section(f"fibres.{name}", self._layout.problem.fibres[name])
        if (mask := self._layout.fibres[name]).all():
            return values["direction"], values["modulus"]
        inside, anything = self._domain.cell_indicator(mask), ufl.as_vector([1, 0, 0])
        return where(inside, values["direction"], anything), where(inside, values["modulus"])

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


def state_value(fields: Fields, name: str) -> Expr:
    """One of `STATE_NAMES`."""
    if name == "mean_stress":
        if (stress := mean_stress(fields)) is None:
            raise InputError(
                "laws.stress: mean_stress needs a law that also holds for 3 × 3 tensors."
            )
        return stress
    motions = {f"u{axis}": u for axis, u in zip(AXES, fields.displacement, strict=False)}
    plain = {"p": fields.pressure, "J": fields.volume_ratio, "dilatation": ufl.tr(fields.strain)}
    return (plain | motions)[name]


def _newer(new: Expr, _old: Expr) -> Expr:
    return new
