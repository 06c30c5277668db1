"""Finds the Function to differentiate by for each control, or says why there is none."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import firedrake as fd
from pyadjoint import Control
from ufl import Form
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Condition, MaxValue, MinValue
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..case.differentiable_keys import control_keys
from ..case.dotted_keys import within_its_stage
from ..case.expressions.lookup_tables import SHORT
from ..case.expressions.parser import Node
from ..case.unchecked_problem import has_plain_steps
from ..errors import InputError
from ..fem.assembly import copy_of
from ..model.model import Model
from ..model.protocol import Protocol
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
    protocol: Protocol,
    wanted: Sequence[Wanted],
    functionals: Sequence[Sequence[Form]],
    parameters: Collection[str] = (),
) -> dict[Wanted, Any]:
    """Return the Function of each scalar entry under the keys, and the user's inputs themselves.

    The result is made of some `parameters`, and of some `functionals` for each stage.
    """
    assert protocol.can_vary([key for key in wanted if isinstance(key, str)])
    controls: dict[Wanted, Any] = {}
    for given in wanted:
        if isinstance(given, str):
            controls |= {
                key: _under(protocol, key) for key in control_keys(protocol.problem, given)
            }
        else:
            controls[given] = given
    used, seen = {protocol.by_key.get(f"parameters.{name}") for name in parameters}, set()
    for model, forms in zip(protocol.models, functionals, strict=True):
        own = {key: model.coefficients.own(function) for key, function in controls.items()}
        found = used_by(model, own, forms)
        used |= {controls[key] for key in controls if own[key] in found}
    for key, function in controls.items():
        if function not in used:
            raise UnusedKey(f"{label_of(key)}: nothing in the problem uses it.")
        if function in seen:
            raise InputError(f"{label_of(key)}: it is named twice, by its key and as a Function.")
        seen.add(function)
    return controls


def used_by(model: Model, controls: Mapping[Wanted, Any], functionals: Sequence[Form]) -> set:
    """Return what a model and some functionals use. Refuse a control that makes them jump."""
    forms = [*model.all_forms(), *functionals]
    missed = _in_missed_jumps(model, forms)
    for key in (key for key, function in controls.items() if function in missed):
        raise InputError(f"{label_of(key)}: {IN_A_SWITCH} {_way_round_a_jump(model)}")
    has_controls = controls or model.constitutive.perturbations
    if has_controls and model.work.state in in_comparisons(model, functionals):
        raise InputError(
            "of: the functional compares the solution with something, and a derivative would miss "
            "the jump. Write the switch with tanh, min_value or max_value."
        )
    used = {item for form in forms for item in extract_type(form, (fd.Function, fd.Constant))}
    return used | _parameters_in(model, _jumps(model, forms)) | _in_the_duration(model)


def _under(protocol: Protocol, key: str) -> fd.Function:
    """Return the Function of a key that holds one number or Function."""
    function, inner = protocol.by_key.get(key), within_its_stage(key)
    if function is None and protocol.problem.stages:
        raise UnusedKey(f"{key}: no stage uses it.")
    if function is None:
        raise InputError(
            f"{key}: only a number, a Function or a Constant can be differentiated by."
        )
    if protocol.was_read(function):
        raise InputError(
            f"{key}: a law or the functional takes it for a number, as math.exp does, which a "
            "derivative would miss. Use the functions of ufl."
        )
    models = [
        model
        for model in protocol.models
        if model.coefficients.by_key.get(inner) is model.coefficients.own(function)
    ]
    for one, other in (pair for model in models for pair in model.meshed.duplicate_keys.items()):
        if inner == one or inner.startswith(f"{one}."):
            raise InputError(
                f"{key}: {other} sets the same value on shared facets, so it cannot change "
                "alone. Put one name from [parameters] in both, and use that."
            )
    mentions = (model.coefficients.mentions.get(function, ()) for model in protocol.models)
    if others := dict.fromkeys(itertools.chain(*mentions)):
        warn(
            protocol.comm,
            f"{key}: its Function also stands in {', '.join(others)}, and the gradient counts "
            "that too. To vary this key alone, give it a copy.",
        )
    return function


def moving_switches(model: Model, controls: dict[Wanted, Any]) -> dict[Any, str]:
    """Return the controls that may move a switch, as `MovingSwitches` takes them."""
    coefficients, forms = model.coefficients, model.all_forms()
    in_jumps = _terminals(_of_time_alone(model, _comparisons(model, forms)))
    in_jumps |= _parameters_in(model, _jumps(model, forms)) | _in_the_duration(model)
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
        comparisons -= _of_time_alone(model, _comparisons(model, model.all_forms()))
        jumps -= {node for node in _jumps(model, model.all_forms()) if _ends_steps(model, node)}
    of_the_end = _in_the_duration(model) if has_plain_steps(model.problem) else set()
    return _terminals(comparisons) | _parameters_in(model, jumps) | of_the_end


def _in_the_duration(model: Model) -> set:
    end = model.problem.stage.end
    return _parameters_in(model, [model.problem.definitions.parse(end)]) if end else set()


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
