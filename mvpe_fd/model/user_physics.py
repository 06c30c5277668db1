"""Checks the UFL that a user's laws and boundary conditions return.

Several natural mistakes would otherwise give wrong numbers, or an error from deep within UFL.
"""

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients

from ..equations.balances import BoundaryTerm, deformed_surface
from ..errors import InputError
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
