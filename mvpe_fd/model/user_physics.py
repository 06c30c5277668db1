"""Checks the UFL that a user's laws and boundary conditions return.

Several natural mistakes would otherwise give wrong numbers, or an error from deep within UFL.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from ..case.problem import Problem
from ..case.quantities import given
from ..case.sections import Laws
from ..case.solid_laws import inelastic_keys, stated_laws
from ..errors import InputError
from ..fem.cell_values import CellValues
from ..fem.domain import Domain
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import anywhere, largest
from ..physics.balances import deformed_surface
from ..physics.boundary_condition import DirichletCondition
from ..physics.extensions import is_extension
from ..physics.fields import Fields
from ..physics.hyperelastic import Hyperelastic, at_rest
from ..physics.hyperelastic_laws import STRESS_AT_REST
from ..physics.kinematics import Invariants
from ..physics.solid_law import SolidLaw
from .coefficients import Coefficients
from .user_terms import check_term

if TYPE_CHECKING:
    from ..physics.sides import AppliedCondition
    from .model import Model


def check_extensions(model: Model) -> None:
    _check_laws(model.problem, model.old, model.coefficients)
    for applied in model.sides.applied:
        _check_condition(applied, model.old, model.coefficients)
    for index, term in enumerate(model.terms):
        if is_extension(type(term)):
            check_term(index, model)


def _check_laws(problem: Problem, f: Fields, coefficients: Coefficients) -> None:
    matrix, call = (f.dimension,) * 2, coefficients.call
    for name, function in given(problem.laws).items():
        if getattr(call(f"laws.{name}", function, f), "ufl_shape", None) not in ((), matrix):
            raise InputError(f"laws.{name}: must return a UFL scalar or a {matrix} matrix.")
    for region, law in stated_laws(problem).items():
        prefix, solid = f"regions.{region}" if region else "material", law(f.solid.values)
        if law.name == "energy":
            _check_invariants(f"{prefix}.energy", solid, f, coefficients)
        elif is_extension(law):
            _check_own_law(f"{prefix}.law", solid, f, coefficients)


def _check_own_law(key: str, solid: SolidLaw, f: Fields, coefficients: Coefficients) -> None:
    for name, shape in (("energy", ()), ("stress", (f.dimension,) * 2)):
        if getattr(coefficients.call(key, getattr(solid, name), f), "ufl_shape", None) != shape:
            raise InputError(f"{key}: its {name} must be UFL of the shape {shape}.")
    if isinstance(solid, Hyperelastic):
        _check_invariants(key, solid, f, coefficients)
        return
    motion = ufl.Coefficient(fd.VectorFunctionSpace(coefficients.mesh, "CG", 1))
    energy = ufl.as_ufl(solid.energy(f.replace(displacement=motion, strain=f.strain)))
    if type(solid).stress is SolidLaw.stress and motion in extract_coefficients(energy):
        raise InputError(
            f"{key}: its energy uses F or J, but its stress is the derivative by f.strain alone, "
            "so those terms would give no stress. Write the energy in f.strain, or derive the "
            "class from Hyperelastic."
        )


def _check_invariants(key: str, solid: SolidLaw, f: Fields, coefficients: Coefficients) -> None:
    """Refuse a hyperelastic energy that uses the deformation other than by its invariants."""
    motion = ufl.Coefficient(fd.VectorFunctionSpace(coefficients.mesh, "CG", 1))
    unit = coefficients.real(1)
    marked = f.replace(
        displacement=motion,
        strain=motion[0] * ufl.Identity(f.dimension),
        invariants=Invariants(3 * unit, 3 * unit, unit),
    )
    if motion in extract_coefficients(ufl.as_ufl(solid.energy(marked))):
        raise InputError(
            f"{key}: the energy uses F, J, b or the strain, which would give no stress. Write it "
            "in f.I1, f.I2 and f.Je."
        )


def check_rest(meshed: MeshedProblem, domain: Domain, f: Fields) -> None:
    """Refuse a user's `Hyperelastic` class that has a stress at rest, or misstates its moduli."""
    laws = stated_laws(meshed.problem)
    for region, law in laws.items():
        if not (is_extension(law) and issubclass(law, Hyperelastic)):
            continue
        key, solid = f"regions.{region}.law" if region else "material.law", law(f.solid.values)
        rest = at_rest(lambda given, solid=solid: solid.energy(f.replace(invariants=given)))  # type: ignore[misc]
        values = CellValues(domain, ufl.as_vector([*rest.values(), *solid.moduli()])).whole()
        mu, lambda_, stress, *stated = values[meshed.cells_with_law(law)].T
        size = abs(mu) + abs(lambda_)
        if not (abs(stress) <= 1e-6 * size).all():
            raise InputError(f"{key}: {STRESS_AT_REST}.")
        if not (abs(np.array(stated) - [mu, lambda_]) <= 0.01 * size).all():
            raise InputError(
                f"{key}: at small strain its energy has mu = {mu[0]:.4g} and lambda = "
                f"{lambda_[0]:.4g}, which the solver must know. Return them from a method moduli."
            )


def _check_condition(applied: AppliedCondition, f: Fields, coefficients: Coefficients) -> None:
    condition, mesh = applied.condition, coefficients.mesh
    if not is_extension(type(condition)) or isinstance(condition, DirichletCondition):
        return
    test = {
        "w": ufl.Coefficient(fd.VectorFunctionSpace(mesh, "CG", 1)),
        "p": ufl.Coefficient(fd.FunctionSpace(mesh, "CG", 1)),
    }
    arguments = applied.value, f, test, deformed_surface(f, mesh)
    work = coefficients.call(condition.key, condition.virtual_work, *arguments)
    if getattr(work, "ufl_shape", None) != ():
        raise InputError(f"{condition.key}: virtual_work must return a scalar, without ds.")
    if test[condition.acts_on] not in extract_coefficients(work):
        raise InputError(
            f'{condition.key}: its class has acts_on = "{condition.acts_on}", so virtual_work must '
            f'return a term that is linear in test["{condition.acts_on}"].'
        )


def ignores_the_strain(law: Callable[[Fields], Any], f: Fields, coefficients: Coefficients) -> bool:
    """Whether a law is free of the elastic strain, as one that is written in F is."""
    marker = ufl.Coefficient(fd.FunctionSpace(coefficients.mesh, "CG", 1))
    value = law(f.replace(strain=marker * ufl.Identity(f.dimension)))
    return marker not in extract_coefficients(ufl.as_ufl(value))


def stress_ignores_the_strain(f: Fields, coefficients: Coefficients) -> bool:
    assert f.laws.stress
    return ignores_the_strain(f.laws.stress, f, coefficients)


def check_growth_is_felt(problem: Problem, f: Fields, coefficients: Coefficients) -> None:
    """Refuse growth, remodelling and an initial strain beside a stress law in F alone."""
    if not (problem.laws.stress or any(map(is_extension, stated_laws(problem).values()))):
        return
    keys = inelastic_keys(problem)
    if keys and stress_ignores_the_strain(f, coefficients):
        raise InputError(
            f"{', '.join(keys)}: this would have no effect, as the stress law does not use "
            "f.strain. Make it zero, or write the law as a Hyperelastic or in f.strain."
        )


def remodels(laws: Laws, f: Fields, coefficients: Coefficients) -> bool:
    """Whether α can relax the stress. The user's laws may leave it without any effect."""
    if not (laws.stress or laws.growth or is_extension(type(f.solid))):
        return True
    if laws.growth and ignores_the_strain(lambda fields: fields.growth, f, coefficients):
        return False
    return not stress_ignores_the_strain(f, coefficients)


def keeps_the_energy(f: Fields, domain: Domain, coefficients: Coefficients, t: float) -> bool:
    """Whether a user's stress law has the solid's elastic stress, and so its energy.

    The two are compared at a time t, for a tissue at rest in a state that is in no way special.
    """
    size, x = f.dimension, f.x
    pattern = np.diag([0.03, -0.02, 0.01])
    pattern[0, 1] = pattern[1, 0] = 0.015
    state = f.replace(
        strain=ufl.as_matrix(pattern[:size, :size].tolist()),
        t=coefficients.real(t),
        pressure=0.07 * x[0],
        displacement=-0.04 * x,
        velocity=coefficients.real(0) * x,
    )
    own = state.solid.stress(state)
    stresses = CellValues(domain, ufl.as_tensor([own, state.law("stress")]))()
    scale = largest(domain.comm, abs(stresses[:, 0]))
    return not anywhere(domain.comm, ~(abs(stresses[:, 1] - stresses[:, 0]) <= 1e-9 * scale))
