"""Finds the Function to differentiate by for each control, or says why there is none."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
from pyadjoint import Control
from ufl import Form
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Condition, MaxValue, MinValue
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..case.differentiable_keys import control_keys
from ..case.expressions.lookup_tables import SHORT
from ..case.expressions.parser import Node
from ..case.unchecked_problem import has_plain_steps
from ..errors import InputError
from ..fem.assembly import copy_of
from ..model.model import Model
from ..model.time_dependence import TimeDependence
from ..parallel import warn
from ..physics.scalar_functions import seamless_zero

Wanted: TypeAlias = str | fd.Function | fd.Constant  # a dotted key, or an input of the user's
IN_A_SWITCH = (
    "it stands in a comparison, in sign(), floor() or mod(), or in a table that jumps, and a "
    "derivative would miss the jump."
)


class UnusedKey(InputError):
    """A key that no form contains."""


class ArrayControl(Control):
    """The control for a copy of a working Function, or of a Constant.

    Its gradient is that by its entries, as SciPy expects, in any units. `from_array` is the last
    value that an optimiser has made from an array.
    """

    def __init__(self, working: fd.Function | fd.Constant, mesh: fd.MeshGeometry) -> None:
        if isinstance(working, fd.Function) or working.ufl_shape:
            variable = copy_of(working)
        else:  # pyadjoint's optimisers take no Constants
            variable = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=float(working))
        super().__init__(variable, riesz_map="l2")
        self.from_array = None

    def assign_numpy(self, dst: Any, src: Any, offset: int) -> tuple[Any, int]:
        self.from_array, offset = super().assign_numpy(dst, src, offset)
        return self.from_array, offset


def label_of(control: Wanted) -> str:
    if isinstance(control, str):
        return control
    return control.name if isinstance(control, fd.Constant) else control.name()


def find_controls(
    model: Model,
    wanted: Sequence[Wanted],
    functionals: Sequence[Form],
    parameters: Collection[str] = (),
) -> dict[Wanted, Any]:
    """Return the Function of each scalar entry under the keys, and the user's inputs themselves.

    The result is made of the `functionals` and of some `parameters`.
    """
    keys = [key for key in wanted if isinstance(key, str)]
    forms = [*_forms_of(model), *functionals]
    used = {item for form in forms for item in extract_type(form, (fd.Function, fd.Constant))}
    used |= {model.coefficients.parameters[name] for name in parameters}
    used |= _parameters_in(model, _jumps(model, forms))
    assert model.can_vary(keys)
    controls: dict[Wanted, Any] = {}
    for given in wanted:
        if isinstance(given, str):
            controls |= {key: _under(model, key) for key in control_keys(model.problem, given)}
        else:
            controls[given] = given
    missed, seen = _in_missed_jumps(model, forms), set()
    for key, function in controls.items():
        if function in missed:
            raise InputError(f"{label_of(key)}: {IN_A_SWITCH} {_way_round_a_jump(model)}")
        if function not in used:
            raise UnusedKey(f"{label_of(key)}: nothing in the problem uses it.")
        if function in seen:
            raise InputError(f"{label_of(key)}: it is named twice, by its key and as a Function.")
        seen.add(function)
    if (wanted or model.constitutive.perturbations) and model.work.state in in_comparisons(
        model, functionals
    ):
        raise InputError(
            "of: the functional compares the solution with something, and a derivative would miss "
            "the jump. Write the switch with tanh, min_value or max_value."
        )
    return controls


def _under(model: Model, key: str) -> fd.Function:
    """Return the Function of a key that holds one number or Function."""
    function = model.coefficients.by_key.get(key)
    if function is None:
        raise InputError(
            f"{key}: only a number, a Function or a Constant can be differentiated by."
        )
    if getattr(function, "was_read", False):
        raise InputError(
            f"{key}: a law or the functional takes it for a number, as math.exp does, which a "
            "derivative would miss. Use the functions of ufl."
        )
    for one, other in model.meshed.duplicate_keys.items():
        if key == one or key.startswith(f"{one}."):
            raise InputError(
                f"{key}: {other} sets the same value on shared facets, so it cannot change "
                "alone. Put one name from [parameters] in both, and use that."
            )
    if others := model.coefficients.mentions.get(function):
        warn(
            model.comm,
            f"{key}: its Function also stands in {', '.join(others)}, and the gradient counts "
            "that too. To vary this key alone, give it a copy.",
        )
    return function


def moving_switches(model: Model, controls: dict[Wanted, Any]) -> dict[Any, str]:
    """Return the controls that may move a switch, as `MovingSwitches` takes them."""
    coefficients, forms = model.coefficients, _forms_of(model)
    in_jumps = _terminals(_of_time_alone(model, _comparisons(model, forms)))
    in_jumps |= _parameters_in(model, _jumps(model, forms))
    in_kinks = _terminals(_of_time_alone(model, _nodes(forms, (MinValue, MaxValue, Abs))))
    in_kinks |= _parameters_in(model, (t for t in coefficients.timed.values() if "t" in t.names))
    refusal = (
        "{}: it moves a switch that coincides with another, or with the start or the end of the "
        "run. The result may have a kink there. Change it a little."
    )
    return {
        function: refusal.format(label_of(key)) if function in in_jumps else ""
        for key, function in controls.items()
        if function in in_jumps | in_kinks
    }


def in_comparisons(model: Model, forms: Iterable[Form]) -> set:
    """Return the Functions and Constants that some comparison uses."""
    return _terminals(_comparisons(model, forms))


def _in_missed_jumps(model: Model, forms: Iterable[Form]) -> set:
    """Return those that stand in a jump on which no step ends."""
    comparisons, jumps = _comparisons(model, forms), _jumps(model, forms)
    if not has_plain_steps(model.problem):
        comparisons -= _of_time_alone(model, _comparisons(model, _forms_of(model)))
        jumps -= {node for node in _jumps(model, _forms_of(model)) if _ends_steps(model, node)}
    return _terminals(comparisons) | _parameters_in(model, jumps)


def _jumps(model: Model, forms: Iterable[Form]) -> set[Node]:
    """Return the floors, and the tables that jump in time, which the forms hold as numbers."""
    timed, curves = model.coefficients.timed, model.meshed.curves
    return {
        node
        for node in (timed[function] for function in used_in(forms, timed))
        if node.operation == "floor"
        or (node.operation == "table" and "t" in node.names and curves[node.name].jumps)
    }


def _ends_steps(model: Model, jump: Node) -> bool:
    is_long = jump.operation == "table" and len(model.meshed.curves[jump.name].x) > SHORT
    return "t" in jump.names and not is_long


def _parameters_in(model: Model, trees: Iterable[Node]) -> set:
    return {model.coefficients.parameters[name] for tree in trees for name in tree.names - {"t"}}


def used_in(forms: Iterable[Form], functions: Iterable[fd.Function]) -> list[fd.Function]:
    used = {coefficient for form in forms for coefficient in form.coefficients()}
    return [function for function in functions if function in used]


def _way_round_a_jump(model: Model) -> str:
    smooth = "write the switch with tanh, min, max or a ramp."
    if has_plain_steps(model.problem):
        return f'If it switches a load in time, set method.steps = "corrected". Or {smooth}'
    return f"Only the moment at which a whole load switches has a derivative. So {smooth}"


def _forms_of(model: Model) -> list[Form]:
    return [*model.forms.start.forms(), *model.forms.step.forms()]


def _comparisons(model: Model, forms: Iterable[Form]) -> set:
    # The first only tells the sign of (−b)ⁿ.
    harmless = {model.coefficients.powers.whole_within, seamless_zero()}
    return {node for node in _nodes(forms, Condition) if node.ufl_operands[-1] not in harmless}


def _of_time_alone(model: Model, nodes: set) -> set:
    return set(filter(TimeDependence(model.coefficients).is_of_time_alone, nodes))


def _nodes(forms: Iterable[Form], kinds: Any) -> set:
    integrands = (integral.integrand() for form in forms for integral in form.integrals())
    return {
        node for own in integrands for node in unique_pre_traversal(own) if isinstance(node, kinds)
    }


def _terminals(nodes: Iterable[Any]) -> set:
    return {terminal for node in nodes for terminal in traverse_unique_terminals(node)}
