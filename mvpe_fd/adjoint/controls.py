"""Finds the Function to differentiate by for each dotted key, or says why there is none."""

from collections.abc import Iterable, Sequence

import firedrake as fd
from ufl import Form
from ufl.classes import Condition
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..case.differentiable_keys import control_keys
from ..errors import InputError
from ..model.model import Model
from ..parallel import warn
from ..physics.scalar_functions import seamless_zero

IN_A_SWITCH = (
    "it stands in a comparison, in sign(), floor() or mod(), or in a table that jumps, and a "
    "derivative would miss the jump. Write the switch with tanh, min, max or a ramp."
)


class UnusedKey(InputError):
    """A key that no form contains."""


def find_controls(
    model: Model, keys: Sequence[str], functionals: Sequence[Form]
) -> dict[str, fd.Function]:
    """Return the Function of each scalar entry under the keys."""
    forms = [*model.forms.start.forms(), *model.forms.step.forms(), *functionals]
    used = {coefficient for form in forms for coefficient in form.coefficients()}
    switches = in_comparisons(model, forms) | model.coefficients.timing
    assert model.can_vary(keys)
    controls = {}
    for key in (entry for given in keys for entry in control_keys(model.problem, given)):
        function = model.coefficients.by_key.get(key)
        if function is None:
            raise InputError(f"{key}: only a number or a Function can be differentiated by.")
        if getattr(function, "was_read", False):
            raise InputError(
                f"{key}: a law or the functional takes it for a number, as math.exp does, which a "
                "derivative would miss. Use the functions of ufl."
            )
        if function in switches:
            raise InputError(f"{key}: {IN_A_SWITCH}")
        for one, other in model.meshed.duplicate_keys.items():
            if key == one or key.startswith(f"{one}."):
                raise InputError(
                    f"{key}: {other} sets the same value on shared facets, so it cannot change "
                    "alone. Put one name from [parameters] in both, and use that."
                )
        if function not in used:
            raise UnusedKey(f"{key}: nothing in the problem uses it.")
        if others := model.coefficients.mentions.get(function):
            warn(
                model.comm,
                f"{key}: its Function also stands in {', '.join(others)}, and the gradient counts "
                "that too. To vary this key alone, give it a copy.",
            )
        controls[key] = function
    if (keys or model.constitutive.perturbations) and model.work.state in in_comparisons(
        model, functionals
    ):
        raise InputError(
            "of: the functional compares the solution with something, and a derivative would miss "
            "the jump. Write the switch with tanh, min_value or max_value."
        )
    return controls


def in_comparisons(model: Model, forms: Iterable[Form]) -> set:
    """Return the Functions that some comparison uses, where a derivative would miss a jump."""
    # The first only tells the sign of (−b)ⁿ.
    harmless = {model.coefficients.powers.whole_within, seamless_zero()}
    return {
        terminal
        for form in forms
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, Condition) and node.ufl_operands[-1] not in harmless
        for terminal in traverse_unique_terminals(node)
    }
