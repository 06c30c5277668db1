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
from ..case.expressions.parser import AXES
from ..case.quantities import (
    INVARIANTS,
    LAW_KEYS,
    LOAD,
    MATERIAL,
    MODULI,
    STRAIN_NAMES,
    STRESS_NAMES,
    entries,
    given,
    key_names,
)
from ..case.sections import Fibres, Laws, Load, Material, Species
from ..case.solid_laws import (
    has_hyperelastic_law,
    has_rate_law,
    internal_fields,
    law_keys,
    stated_laws,
    unstated_defaults,
)
from ..errors import InputError, unknown_name
from ..fem.domain import Domain
from ..fem.spaces import Symbols
from ..mesh.meshed_problem import MeshedProblem
from ..physics.balances import where
from ..physics.components import component, von_mises
from ..physics.elastic_moduli import Moduli, overlay
from ..physics.fields import Branch, Fields
from ..physics.hyperelastic_laws import DERIVED_FROM_ENERGY
from ..physics.out_of_plane import Axisymmetric, full_stress, padded
from ..physics.state_fields import INTERNAL, of_branch
from .coefficients import Coefficients


class Tissue:
    """Makes the `Fields` of any state, with the coefficients that belong to that state.

    Attributes
    ----------
    values : dict
        The coefficients by key, with the regions applied and placeholders for the state.
    maps, perturbations, mapped : dict
        For sensitivity maps: a label for each coefficient that is mapped; by label, the zero DG0
        field that is added to it to differentiate by; and the coefficient without that field.
    """

    def __init__(
        self, meshed: MeshedProblem, domain: Domain, coefficients: Coefficients, maps: Sequence[str]
    ) -> None:
        self._meshed, self._domain, self._coefficients = meshed, domain, coefficients
        self._region, self._boundary = cache(self._region_indicator), cache(self._side_indicator)
        # A map must not have the name of a key, as that of a species would.
        self.maps = {name: f"the map of {name}" if "." in name else name for name in maps}
        self.perturbations = {label: fd.Function(domain.cell_space) for label in self.maps.values()}
        self.mapped: dict[str, Expr] = {}
        self.values = self._values()
        self._fibres = [self._fibres_of(name) for name in meshed.problem.fibres]
        self._branches = {name: self._branch_of(name) for name in meshed.problem.relaxation}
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

    def fields(self, symbols: Symbols) -> Fields:
        """Return the `Fields` of a state, which is given as UFL by the name of each field."""
        problem = self._meshed.problem
        kind = Axisymmetric if self._meshed.geometry.is_axisymmetric else Fields
        strain, inelastic = self._strains(symbols, "")
        fields = kind(
            t=self._coefficients.t,
            x=self._coefficients.x,
            displacement=symbols["u"],
            velocity=symbols["w"],
            strain=strain,
            pressure=symbols["p"],
            species={name: symbols[f"species.{name}"] for name in problem.species},
            internal={name: symbols[INTERNAL + name] for name in internal_fields(problem)},
            **self._coefficients_in(symbols, lambda value: value),
            region=self._region,
            boundary=self._boundary,
            laws=self._laws,
            layers=self._layers,
        ).with_strains(strain, inelastic)
        # The state goes into the coefficients in two passes. The stress can go in only in the
        # second, as it needs the coefficients that depend on the rest of the state.
        early = fields.replace(
            **self._coefficients_in(symbols, partial(self._replaced, fields, False))
        )
        return fields.replace(
            **self._coefficients_in(symbols, partial(self._replaced, early, True))
        )

    def _strains(self, symbols: Symbols, branch: str) -> tuple[Expr, Expr | None]:
        """Return the strain of a rate law and the inelastic strain, of the solid or of a branch."""
        problem = self._meshed.problem
        size = 3 if self._meshed.geometry.is_axisymmetric else len(self._coefficients.x)
        zero = ufl.zero(size, size)
        strain = symbols[of_branch("strain", branch)] if has_rate_law(problem) else zero
        if not has_hyperelastic_law(problem):
            return strain, None
        return strain, symbols.get(of_branch("inelastic", branch), zero)

    def terms(self, species: str, fields: Fields) -> Species:
        """Return the coefficients of a species' balance, in the state of these fields."""
        prefix = f"species.{species}."
        own = {
            key.removeprefix(prefix): self.in_state(value, fields)
            for key, value in self.values.items()
            if key.startswith(prefix)
        }
        taxis = {key.removeprefix("taxis."): own.pop(key) for key in list(own) if "." in key}
        return Species(**own, taxis=taxis)

    def in_state(self, value: Expr, fields: Fields) -> Expr:
        """Return a value with the state of these fields in place of its placeholders."""
        return self._replaced(fields, True, value)

    def slope(self, value: Expr, name: str, fields: Fields) -> Expr:
        """Return the derivative of a value by a name of the state, such as "p". It may be Zero."""
        placeholder = self._coefficients.placeholders[name]
        variable = ufl.variable(placeholder)
        slope = expand_derivatives(ufl.diff(ufl.replace(value, {placeholder: variable}), variable))
        return self.in_state(strip_variables(slope), fields)

    def _replaced(self, fields: Fields, with_stress: bool, value: Expr) -> Expr:
        """Do as `in_state`. Without `with_stress`, names of the stress keep placeholders."""
        used = set(extract_coefficients(value))
        names = {s: name for name, s in self._coefficients.placeholders.items() if s in used}
        later = () if with_stress else set(STRESS_NAMES).difference(fields.species)
        mapping = {s: state_value(fields, name) for s, name in names.items() if name not in later}
        if set(names) & {c for part in mapping.values() for c in extract_coefficients(part)}:
            raise InputError("laws.stress: it uses a value that depends on the stress.")
        for placeholder, (key, law) in self._coefficients.laws.items():
            if placeholder in used:
                mapping[placeholder] = self._coefficients.call(
                    key, partial(self._applied, law), fields
                )
                if getattr(mapping[placeholder], "ufl_shape", None) != ():
                    raise InputError(f"{key}: its function must return a UFL scalar.")
        return ufl.replace(value, mapping) if mapping else value

    def _applied(self, law: Callable[[Fields], Any], fields: Fields) -> Any:
        """Call a user's function, and guard the powers of species in its result."""
        if not fields.species:
            return law(fields)
        placeholders = {name: self._coefficients.placeholders[name] for name in fields.species}
        value = self._coefficients.powers.guarded(
            ufl.as_ufl(law(fields.replace(species=placeholders)))
        )
        return ufl.replace(value, {placeholders[name]: z for name, z in fields.species.items()})

    def _coefficients_in(self, symbols: Symbols, state: Callable[[Expr], Expr]) -> dict[str, Any]:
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
            "fibres": [Fibres(**{k: state(v) for k, v in own.items()}) for own in self._fibres],
            "branches": {
                name: Branch(state(mu), state(lambda_), state(rate), *self._strains(symbols, name))
                for name, (mu, lambda_, rate) in self._branches.items()
            },
        }

    def _fibres_of(self, name: str) -> Symbols:
        values = self._coefficients.section(f"fibres.{name}", self._meshed.problem.fibres[name])
        if (mask := self._meshed.fibres[name]).all():
            return values
        inside, outside = self._domain.cell_indicator(mask), {"direction": ufl.as_vector([1, 0, 0])}
        return {key: where(inside, value, outside.get(key)) for key, value in values.items()}

    def _branch_of(self, name: str) -> list[Expr]:
        """Return a Maxwell branch's μ, λ and 1/τ, which are zero outside its region."""
        section = self._meshed.problem.relaxation[name]
        stated = self._coefficients.section(f"relaxation.{name}", section)
        values = [stated["mu"], stated.get("lambda", ufl.zero()), 1 / stated["time"]]
        if (mask := self._meshed.branches[name]).all():
            return values
        inside = self._domain.cell_indicator(mask)
        return [where(inside, value) for value in values]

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
        if name not in self._meshed.boundaries:
            raise unknown_name("boundary", "side", name, self._meshed.boundaries)
        return self._domain.facet_indicator(self._meshed.boundaries[name])


def state_value(fields: Fields, name: str) -> Expr:
    """Return what one of `STATE_NAMES`, or the name of a species, stands for."""
    motions = {f"u{axis}": u for axis, u in zip(AXES, fields.displacement, strict=False)}
    plain = {"p": fields.pressure, "J": fields.volume_ratio, "dilatation": ufl.tr(fields.strain)}
    if name in (known := {**plain, **motions, **fields.species}):
        return known[name]
    if name in INVARIANTS:
        return getattr(fields, name)
    tensor = padded(fields.strain) if name in STRAIN_NAMES else full_stress(fields)
    if tensor is None:
        raise InputError(f"laws.stress: {name} needs a law that also holds for 3 × 3 tensors.")
    if name == "mean_stress":
        return ufl.tr(tensor) / 3
    if name == "von_mises":
        return von_mises(tensor)
    return component(tensor, name.partition("_")[2], len(fields.x))


def _within(indicator: Expr, inside: Expr, outside: Expr) -> Expr:
    """Choose by an indicator. A scalar beside a matrix, as kappa may be, is a multiple of I."""
    if shape := inside.ufl_shape or outside.ufl_shape:
        inside, outside = (
            v if v.ufl_shape else v * ufl.Identity(shape[0]) for v in (inside, outside)
        )
    return where(indicator, inside, outside)


def _newer(new: Expr, _old: Expr) -> Expr:
    return new
