"""Derivatives of forms, with safeguards that plain UFL lacks."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Cosh, Exp, ScalarValue, Sinh
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from .assembly import is_empty

_FLAT_TANH = 50.0


def derivatives(forms: Iterable[Form], function: fd.Function, direction: Any = None) -> list[Form]:
    """Return the derivatives of those forms that depend on `function`."""
    return [
        fd.derivative(guarded(form), function, direction)
        for form in forms
        if not is_empty(form) and function in form.coefficients()
    ]


def actions(forms: Iterable[Form], multiplier: Any) -> list[Form]:
    """Return the forms with a Function in place of their test function."""
    return [fd.action(form, multiplier) for form in forms if not is_empty(form)]


def with_fixed_quadrature(form: Form) -> Form:
    """Fix the quadrature degree of a form at the one that the compiler would choose.

    It would choose another for the derivative, which would then not be that of the computed value.
    """

    def is_fixed(integral: Any) -> bool:
        return bool({"quadrature_degree", "quadrature_rule"} & set(integral.metadata()))

    if all(map(is_fixed, form.integrals())):
        return form
    integrals = []
    for group in group_form_integrals(preprocess_form(form, False), form.ufl_domains()).integrals():
        degree = {"quadrature_degree": estimate_total_polynomial_degree(group.integrand())}
        for part in group.subdomain_id():
            place = "everywhere" if part == "otherwise" else part
            integrals.append(
                group.reconstruct(subdomain_id=place, metadata=degree | group.metadata())
            )
    return Form(integrals)


def guarded(form: Form) -> Form:
    """Rewrite a form so that it keeps its values, but its derivative does not overflow.

    Far from a smooth switch such as tanh, the derivative is zero but would be computed as ∞/∞.
    """
    return map_integrand_dags(_Guards(), form)


class _Guards(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def tanh(self, _node: Expr, argument: Expr) -> Expr:
        return ufl.tanh(ufl.max_value(-_FLAT_TANH, ufl.min_value(argument, _FLAT_TANH)))

    def division(self, node: Expr, above: Expr, below: Expr) -> Expr:
        """Cut off a quotient whose divisor may overflow, as in 1/(1 + exp(x))."""
        quotient = self.reuse_if_untouched(node, above, below)
        can_overflow = any(isinstance(n, Exp | Cosh | Sinh) for n in unique_pre_traversal(below))
        if not can_overflow or quotient.ufl_free_indices:
            return quotient
        return ufl.conditional(abs(below) > 1e100 * (1 + abs(above)), 0.0, quotient)

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        """Cut off 0ⁿ, as in max(t − t₀, 0)ⁿ: its derivative by n would take the logarithm of 0."""
        result = self.reuse_if_untouched(node, base, exponent)
        if isinstance(exponent, ScalarValue):
            return result
        return ufl.conditional(ufl.And(ufl.eq(base, 0), exponent > 1), 0.0, result)
