"""The material, loads and laws as UFL, with the regions laid over them."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from .. import laws
from ..case.expressions.parser import AXES
from ..case.quantities import (
    FLUX_NAMES,
    INVARIANTS,
    LAW_KEYS,
    LOAD,
    MATERIAL,
    MODULI,
    NORMAL_NAMES,
    STRAIN_NAMES,
    VECTOR_NAMES,
    entries,
    given,
    is_choice_of_beta,
    key_names,
)
from ..case.sections import Laws, Load, Material
from ..case.solid_laws import (
    has_hyperelastic_law,
    has_rate_law,
    internal_fields,
    law_keys,
    stated_laws,
    unstated_defaults,
)
from ..errors import InputError, unknown_name
from ..fem.spaces import Symbols
from ..physics.balances import deformed_surface, where
from ..physics.components import component, von_mises
from ..physics.elastic_moduli import Moduli, overlay
from ..physics.fields import Fields, contributions, within_region
from ..physics.hyperelastic_laws import DERIVED_FROM_ENERGY
from ..physics.out_of_plane import Axisymmetric, full_stress, padded
from ..physics.solid import INTERNAL
from ..physics.state_fields import BROKEN_PRESSURE

if TYPE_CHECKING:
    from ..physics.term import Term
    from .model import Model


class Constitutive:
    """Makes the `Fields` of any state, with the coefficients that belong to that state.

    Attributes
    ----------
    values : dict
        The coefficients by key, with the regions applied and placeholders for the state.
    maps, perturbations, mapped : dict
        For sensitivity maps: a label for each coefficient that is mapped; by label, the zero DG0
        field that is added to it to differentiate by; and the coefficient without that field.
    """

    def __init__(self, model: Model, maps: Sequence[str]) -> None:
        meshed, domain = model.meshed, model.domain
        self._meshed, self._domain, self._coefficients = meshed, domain, model.coefficients
        self._region, self._boundary = cache(self._region_indicator), cache(self._side_indicator)
        # A map must not have the name of a key, as that of a species would.
        self.maps = {name: f"the map of {name}" if "." in name else name for name in maps}
        self.perturbations = {
            label: model.coefficients.shared.setdefault(label, fd.Function(domain.cell_space))
            for label in self.maps.values()
        }
        self.mapped: dict[str, Expr] = {}
        self.values = self._values()
        self._indicators = {
            name: domain.cell_indicator(mask)
            for name, mask in meshed.places.items()
            if not mask.all()
        }
        self._terms, self._drain = model.terms, model.drain
        self._of_terms = [
            t.coefficients(self._coefficients, self.indicator_of(t)) for t in model.terms
        ]
        self._layers = [
            (self._region(name) > 0.5 if name else True, law)
            for name, law in stated_laws(meshed.problem).items()
        ]
        chosen = {
            name: partial(self._applied, law) for name, law in given(meshed.problem.laws).items()
        }
        self._laws = Laws(
            **{name: chosen.get(name) or getattr(laws, name) for name in key_names(Laws)}
        )

    def fields(self, state: Symbols) -> Fields:
        """Return the `Fields` of a state, which is given as UFL by the name of each field."""
        problem, coefficients = self._meshed.problem, self._coefficients
        kind = Axisymmetric if self._meshed.geometry.is_axisymmetric else Fields
        zero = ufl.zero(*state["strain"].ufl_shape)
        strain = state["strain"] if has_rate_law(problem) else zero
        inelastic = state.get("inelastic", zero) if has_hyperelastic_law(problem) else None
        with_placeholders = kind(
            t=coefficients.time,
            pace=coefficients.pace,
            x=coefficients.x,
            state=state,
            displacement=state["u"],
            velocity=state["w"],
            strain=strain,
            pressure=self._drain.in_cells(state),
            driving_pressure=state["p"],
            species={name: state[f"species.{name}"] for name in problem.species},
            internal={name: state[INTERNAL + name] for name in internal_fields(problem)},
            region=self._region,
            boundary=self._boundary,
            laws=self._laws,
            layers=self._layers,
            **self._coefficients_through(lambda value: value),
        ).with_strains(strain, inelastic)
        in_state = partial(self.in_state, fields=_softened(with_placeholders))
        return _softened(with_placeholders.replace(**self._coefficients_through(in_state)))

    def as_shown(self, f: Fields) -> Fields:
        """Return the fields with the pressure of the results, which on a drain is the drain's."""
        p = f.state["p"]
        return f.replace(pressure=f.state.get(BROKEN_PRESSURE, p), driving_pressure=p)

    def indicator_of(self, term: Term) -> Expr | None:
        """Return the Function that is 1 in a term's region, or None if it acts everywhere."""
        return self._indicators.get(f"{getattr(term, 'table', '')}.{term.name}")

    def in_state(self, value: Expr, fields: Fields, needed_by: Sequence[Expr] = ()) -> Expr:
        """Return a value with the state of these fields in place of its placeholders.

        What takes a placeholder's place may hold others, as the stress does if a modulus depends on
        J. `needed_by` are those that wait for this value.
        """
        used, mapping = set(extract_coefficients(value)), {}
        for name, placeholder in self._coefficients.placeholders.items():
            if placeholder in used:
                mapping[placeholder] = name, ufl.as_ufl(state_value(fields, name))
        for placeholder, (key, law) in self._coefficients.laws.items():
            if placeholder in used:
                result = self._coefficients.call(key, partial(self._applied, law), fields)
                if getattr(result, "ufl_shape", None) != ():
                    raise InputError(f"{key}: its function must return a UFL scalar.")
                mapping[placeholder] = key, result
        for placeholder in mapping.keys() & set(needed_by):
            raise InputError(
                f"{mapping[placeholder][0]}: it depends on itself, through a value that "
                "laws.stress or a term uses."
            )
        whole = {s: self.in_state(v, fields, [*needed_by, s]) for s, (_, v) in mapping.items()}
        return ufl.replace(value, whole) if whole else value

    def slope(self, value: Expr, name: str, fields: Fields) -> Expr:
        """Return the derivative of a value by a name of the state, such as "p". It may be Zero."""
        placeholder = self._coefficients.placeholders[name]
        variable = ufl.variable(placeholder)
        slope = expand_derivatives(ufl.diff(ufl.replace(value, {placeholder: variable}), variable))
        return self.in_state(strip_variables(slope), fields)

    def _applied(self, law: Callable[[Fields], Any], fields: Fields) -> Any:
        """Call a user's function, and guard the powers of species in its result."""
        if not fields.species:
            return law(fields)
        placeholders = {name: self._coefficients.placeholders[name] for name in fields.species}
        value = self._coefficients.powers.guarded(
            ufl.as_ufl(law(fields.replace(species=placeholders)))
        )
        return ufl.replace(value, {placeholders[name]: z for name, z in fields.species.items()})

    def _coefficients_through(self, state: Callable[[Expr], Expr]) -> dict[str, Any]:
        """Return the coefficients as arguments for `Fields`, each passed through `state`."""
        values = {
            # An energy stays a function, which its law differentiates.
            key: partial(self.in_state, value) if key == "energy" else state(value)
            for key, value in self.values.items()
            if "." not in key
        }
        problem, parameters = self._meshed.problem, self._coefficients.parameters
        names, defined = key_names(Material), problem.definitions.texts
        material = {names[key]: values[key] for key in (*MATERIAL, *LAW_KEYS) if key in values}
        extra = {key: values[key] for key in law_keys(problem) if key not in LAW_KEYS}
        return {
            "material": Material(**material, law=problem.material.law, extra=extra),
            "load": Load(**{key: values[key] for key in LOAD}),
            "parameters": parameters | {name: state(parameters[name]) for name in defined},
            "terms": [
                _with_values(term, {key: state(value) for key, value in own.items()})
                for term, own in zip(self._terms, self._of_terms, strict=True)
            ],
        }

    def _layer(self, prefix: str, section: Material) -> Symbols:
        """Return the values of the material or of a region, with the moduli of a stated energy."""
        values = self._coefficients.section(prefix, section)
        if "energy" in values:
            convert = partial(self._coefficients.convert, f"{prefix}.energy")
            values |= {name: convert(DERIVED_FROM_ENERGY[name]) for name in ("mu", "lambda")}
        return values

    def _values(self) -> dict[str, Expr]:
        problem, coefficients = self._meshed.problem, self._coefficients
        below = {name: coefficients.real(v) for name, v in unstated_defaults(problem).items()}
        base = self._layer("material", problem.material)
        base |= coefficients.section("load", problem.load)
        if not is_choice_of_beta(problem.method.beta):
            base["beta"] = coefficients.quantity("method.beta", "beta", problem.method.beta)
        if "body_force" not in base:
            base["body_force"] = coefficients.convert("load.body_force", [0] * len(coefficients.x))
        # Zero, where nothing is stated: UFL then drops the term.
        regional = [key for region in problem.regions.values() for key, *_ in entries(region)]
        base |= {key: ufl.zero() for key in regional if key.startswith("species.")}
        for name, own in problem.species.items():
            stated = dict.fromkeys(("initial", "diffusion", "reaction", "drift"), ufl.zero())
            stated |= coefficients.section(f"species.{name}", own)
            base |= {f"species.{name}.{key}": value for key, value in stated.items()}
        values = overlay(below, base, _newer)
        for name, region in problem.regions.items():
            above = self._layer(f"regions.{name}", region)
            values = overlay(values, above, partial(_within, self._region(name)))
        for name, label in self.maps.items():
            if name in MODULI and "energy" in values:
                raise InputError(f"map: {name} follows from the energy, and has no map of its own.")
            if name == "kappa" and values[name].ufl_shape:
                raise InputError("map: kappa is a matrix, and only a scalar has a map.")
            moduli = Moduli(values["mu"], values["lambda"])
            self.mapped[label] = values[name] if name in values else getattr(moduli, name)
            values = overlay(values, {name: self.mapped[label] + self.perturbations[label]}, _newer)
        return values

    def _region_indicator(self, name: str) -> fd.Function:
        if name not in self._meshed.regions:
            raise unknown_name("regions", "region", name, self._meshed.regions)
        return self._domain.cell_indicator(self._meshed.regions[name])

    def _side_indicator(self, name: str) -> fd.Function:
        return self._domain.facet_indicator(self._meshed.side("boundary", name))


def state_value(fields: Fields, name: str) -> Expr:
    """Return what a name of the state stands for: one that a term adds, or one of `STATE_NAMES`."""
    if terms := [term for term in fields.terms if name in term.values()]:
        return sum(within_region(term, term.values()[name](fields)) for term in terms)
    known = {**fields.state, **fields.species, "p": fields.pressure}
    known |= {f"u{axis}": u for axis, u in zip(AXES, fields.displacement, strict=False)}
    if name in known:
        return known[name]
    if name in VECTOR_NAMES:
        return _vector(fields, name)[AXES.index(name[1])]
    if name in ("J", "dilatation"):
        return fields.volume_ratio if name == "J" else ufl.tr(fields.strain)
    if name in (*INVARIANTS, "porosity"):
        return getattr(fields, name)
    tensor = padded(fields.strain) if name in STRAIN_NAMES else full_stress(fields)
    if tensor is None:
        raise InputError(f"laws.stress: {name} needs a law that also holds for 3 × 3 tensors.")
    if name == "mean_stress":
        return ufl.tr(tensor) / 3
    if name == "von_mises":
        return von_mises(tensor)
    return component(tensor, name.partition("_")[2], len(fields.x))


def _vector(fields: Fields, name: str) -> Expr:
    if name in NORMAL_NAMES:
        surface = deformed_surface(fields, extract_unique_domain(fields.x))
        return surface.area_vector / surface.area
    return fields.darcy_flux if name in FLUX_NAMES else fields.velocity


def _softened(f: Fields) -> Fields:
    factors = contributions(f, "softening", outside=ufl.as_ufl(1.0))
    return f.replace(softening=math.prod(factors)) if factors else f


def _with_values(term: Term, values: Symbols) -> Term:
    own = copy.copy(term)
    own.stated = {**term.stated, **values}
    return own


def _within(indicator: Expr, inside: Expr, outside: Expr) -> Expr:
    """Choose by an indicator. A scalar beside a matrix, as kappa may be, is a multiple of I."""
    if shape := inside.ufl_shape or outside.ufl_shape:
        inside, outside = (
            v if v.ufl_shape else v * ufl.Identity(shape[0]) for v in (inside, outside)
        )
    return where(indicator, inside, outside)


def _newer(new: Expr, _old: Expr) -> Expr:
    return new
