"""Checks the UFL that a user's laws and boundary conditions return.

Several natural mistakes would otherwise give wrong numbers, or an error from deep within UFL.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from ..equations.balances import BoundaryTerm, deformed_surface
from ..errors import InputError
from ..fem.cell_values import CellValues
from ..fem.domain import Domain
from ..parallel import anywhere, largest
from ..physics.extensions import is_extension
from ..physics.fields import Fields
from ..physics.solid_law import SolidLaw
from ..schema.quantities import given
from ..schema.sections import Laws
from .coefficients import Coefficients


def check_laws(laws: Laws, f: Fields, coefficients: Coefficients) -> None:
    matrix, call, law = (f.dimension,) * 2, coefficients.call, type(f.solid)
    for name, function in given(laws).items():
        if getattr(call(f"laws.{name}", function, f), "ufl_shape", None) not in ((), matrix):
            raise InputError(f"laws.{name}: must return a UFL scalar or a {matrix} matrix.")
    if not is_extension(law):
        return
    for name, shape in (("energy", ()), ("stress", matrix)):
        if getattr(call("material.law", getattr(f.solid, name), f), "ufl_shape", None) != shape:
            raise InputError(f"material.law: its {name} must be UFL of the shape {shape}.")
    motion = ufl.Coefficient(fd.VectorFunctionSpace(coefficients.mesh, "CG", 1))
    energy = ufl.as_ufl(f.solid.energy(f.replace(displacement=motion)))
    if law.stress is SolidLaw.stress and motion in extract_coefficients(energy):
        raise InputError(
            "material.law: its energy uses F or J, but its stress is the derivative by f.strain "
            "alone, so those terms would give no stress. Write the energy in f.strain, or give "
            "the class a method stress."
        )


def check_condition(term: BoundaryTerm, f: Fields, coefficients: Coefficients) -> None:
    condition, mesh = term.condition, coefficients.mesh
    if not is_extension(type(condition)):
        return
    test = {
        "w": ufl.Coefficient(fd.VectorFunctionSpace(mesh, "CG", 1)),
        "p": ufl.Coefficient(fd.FunctionSpace(mesh, "CG", 1)),
    }
    arguments = term.value, f, test, deformed_surface(f, mesh)
    if condition.virtual_work(*arguments) is None:
        raise InputError(f"{condition.key}: virtual_work returns nothing.")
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
    added = state.fibre_stress + state.load.active_stress * ufl.Identity(size)
    stresses = CellValues(domain, ufl.as_tensor([own, state.stress - added]))()
    scale = largest(domain.comm, abs(stresses[:, 0]))
    return not anywhere(domain.comm, ~(abs(stresses[:, 1] - stresses[:, 0]) <= 1e-9 * scale))
