"""The gradient of one result by any number of parameters, from one adjoint run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import ReducedFunctional, no_annotations

from ..adjoint.controls import Wanted
from ..adjoint.differentiable_model import DifferentiableProtocol, Quantity
from ..adjoint.functionals import is_uniform
from ..adjoint.recording import NeedsTangents, Progress, Recorder
from ..adjoint.reduced_functional import TapedFunctional
from ..case.differentiable_keys import control_keys, map_name
from ..case.problem import Problem
from ..case.quantities import is_list, is_number
from ..case.summaries import Result, Summary
from ..errors import InputError, shortened
from ..fem.assembly import get_values, set_values
from ..fem.domain import mesh_problem
from ..model.protocol import Protocol
from ..stepping.protocol_driver import ProtocolDriver
from .checked_runs import checked_run
from .runs import Runs
from .taylor import taylor_orders, taylor_orders_of_runs

if TYPE_CHECKING:
    from ..parallel import Comm


@dataclass(frozen=True)
class Sensitivity:
    """The result of `sensitivity`.

    Attributes
    ----------
    value : float
        The value of the quantity.
    gradient : dict
        Its derivative by each key: a number, a list for a vector, or the L2 gradient for a field.
    relative : dict
        For each number m, the relative sensitivity (m / value) × derivative; the largest first.
    maps : dict
        For each mapped coefficient, the L2 gradient as a Function with a value per cell.
    taylor : dict
        With `verify`, the order of each Taylor remainder: 2 if the gradient is right, 1 if not.
    error : dict
        The error that adaptive steps leave in the gradient by each key or map; for a field, its
        integral. It is NaN with fixed steps.
    """

    value: float
    gradient: dict[Any, Any]
    relative: dict[Any, float]
    maps: dict[str, fd.Function]
    taylor: dict[Any, float]
    error: dict[Any, Any] = field(default_factory=dict)


def sensitivity(
    problem: Problem,
    of: Quantity,
    wrt: Sequence[Wanted] = (),
    *,
    maps: Sequence[str] = (),
    integrate: bool = False,
    snapshots: int | None = None,
    verify: bool = False,
    comm: Comm | None = None,
    progress: Callable[[], Any] | None = None,
) -> Sensitivity:
    """Differentiate one result by any number of inputs, with one adjoint run.

    Parameters
    ----------
    problem : Problem
        What to solve.
    of : str or callable
        A result such as "volume", "peak.tv" or "integral.tv / parameters.limit"; or a function that
        takes the `Fields` and returns a UFL integral.
    wrt : list
        The dotted keys to differentiate by, and any Functions or Constants that the problem holds.
    maps : list of str
        The coefficients for which to find the gradient in each cell.
    integrate : bool
        Whether to integrate `of` over time. By default it is taken at the end time.
    snapshots : int, optional
        The most states to store; the rest are recomputed. By default, as many as fit in 2 GB.
    verify : bool
        Whether to check each derivative with a Taylor test, which takes four more runs for each.
    comm : MPI communicator, optional
        The ranks that share a `Box` or `MeshFile`; by default all.
    progress : callable, optional
        Called without arguments after each step.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> mv.sensitivity(problem, "tv", ["method.beta"]).gradient["method.beta"] < 0  # β smooths
    True
    """
    wrt = _as_list(wrt)
    protocol = _protocol(problem, wrt, _as_list(maps), comm)
    report = (lambda _t: progress()) if progress else None
    return differentiate(protocol, of, wrt, integrate, snapshots, verify, report)


@no_annotations
def differentiate(
    protocol: Protocol,
    of: Quantity,
    wrt: Sequence[Wanted],
    integrate: bool = False,
    snapshots: int | None = None,
    verify: bool = False,
    progress: Progress | None = None,
) -> Sensitivity:
    """Do the work of `sensitivity`, on a protocol that has been built with the wanted maps."""
    problem, result = protocol.problem, _result(protocol, of, integrate)
    maps = protocol.models[0].constitutive.maps
    if snapshots is not None and snapshots < 1:
        raise InputError("snapshots: must be at least 1.")
    try:
        value, found, errors, sizes, taylor = _by_the_adjoint(
            _recorder(protocol, result, wrt), snapshots, verify, progress
        )
    except NeedsTangents as error:
        keys = [
            entry for key in wrt if isinstance(key, str) for entry in control_keys(problem, key)
        ]
        are_numbers = all(isinstance(key, str) for key in wrt) and all(
            is_number(problem[key]) for key in keys
        )
        if maps or not (are_numbers and isinstance(of, str)):
            raise InputError(
                f"{error} It has derivatives only by keys that hold numbers."
            ) from None
        value, found, errors, sizes, taylor = _by_tangents(
            Runs(protocol, [result.name], keys), verify
        )

    def nested(numbers: dict[Wanted, Any], key: Wanted) -> Any:
        """Return those of a key in the shape of its value, which may be a nested list."""
        if not isinstance(key, str):
            return numbers[key]
        if is_list(entry := problem[key]):
            return [nested(numbers, f"{key}.{index}") for index in range(len(entry))]
        return numbers[control_keys(problem, key)[0]]

    relative = {
        key: sizes[key] * slope / value if value else math.nan
        for key, slope in found.items()
        if isinstance(slope, float)
    }
    return Sensitivity(
        value=value,
        gradient={key: nested(found, key) for key in wrt},
        relative=dict(sorted(relative.items(), key=lambda item: -abs(item[1]))),
        maps={name: found[label] for name, label in maps.items()},
        taylor=taylor,
        error={key: nested(errors, key) for key in wrt}
        | {label: errors[label] for label in maps.values()},
    )


class _Derivatives(NamedTuple):
    """A result's `value`. By each control: its slope, that one's error, its size, and its order."""

    value: float
    slopes: dict[Any, Any]
    errors: dict[Any, float]
    sizes: dict[Any, float]
    taylor: dict[Any, float]


def _by_the_adjoint(
    recorder: Recorder, snapshots: int | None, verify: bool, progress: Progress | None
) -> _Derivatives:
    recorder.snapshots = snapshots or recorder.affordable_snapshots
    value, refined = recorder.record(progress)
    slopes = {key: _riesz(recorder.working[key], own) for key, own in refined.gradients.items()}
    numbers = [key for key, slope in slopes.items() if isinstance(slope, float)]
    sizes = {key: float(get_values(recorder.working[key])[0]) for key in numbers}
    return _Derivatives(
        value, slopes, refined.errors, sizes, taylor_orders(recorder, refined) if verify else {}
    )


def _by_tangents(runs: Runs, verify: bool) -> _Derivatives:
    checked = checked_run(runs)
    ((name, (value, *slopes)),) = checked.record.values.items()
    return _Derivatives(
        float(value),
        dict(zip(runs.keys, map(float, slopes), strict=True)),
        dict(zip(runs.keys, checked.errors[name], strict=True)),
        {key: runs.protocol.problem[key] for key in runs.keys},
        taylor_orders_of_runs(runs, checked.finer) if verify else {},
    )


@no_annotations
def reduced_functional(
    problem: Problem,
    of: Quantity,
    wrt: Sequence[Wanted],
    *,
    integrate: bool = False,
    comm: Comm | None = None,
) -> ReducedFunctional:
    """Return one result as a pyadjoint ReducedFunctional, for optimisation and Hessian actions.

    It has its own tape, and calling it leaves the problem's Functions as they are. It chooses new
    steps for values that the old ones do not suit. Its `errors` are those of `Sensitivity.error`.

    Parameters
    ----------
    problem : Problem
        What to solve.
    of : str or callable
        A result, as for `sensitivity`.
    wrt : list
        Dotted keys, Functions or Constants. Each number or Function under a key is a control. A
        number's control is in the Real space.
    integrate : bool
        Whether to integrate `of` over time. By default it is taken at the end time.
    comm : MPI communicator, optional
        The ranks that share a `Box` or `MeshFile`; by default all.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> reduced = mv.reduced_functional(problem, "tv", ["method.beta"])
    >>> bool(reduced.derivative()[0].dat.data_ro[0] < 0)  # β smooths
    True
    """
    wrt = _as_list(wrt)
    protocol = _protocol(problem, wrt, [], comm)
    recorder = _recorder(protocol, _result(protocol, of, integrate), wrt)
    return TapedFunctional(recorder, recorder.record(is_for_replays=True)[1])


def _recorder(protocol: Protocol, result: Result, wrt: Sequence[Wanted]) -> Recorder:
    return Recorder(DifferentiableProtocol(ProtocolDriver(protocol, ()), [result], wrt), result)


def _result(protocol: Protocol, of: Quantity, integrate: bool) -> Result:
    meshed = protocol.meshed
    if callable(of) and not hasattr(of, "ufl_shape"):
        return Result(Summary(of, "integral" if integrate else "end"), meshed)
    if not isinstance(of, str):
        raise InputError(
            f"of: it takes one result, and not {of!r}. Call it once for each, or use sweep."
        )
    if integrate and of.removeprefix("ratio.") not in meshed.columns:
        Result(of, meshed)  # which may tell of a misspelt name
        raise InputError(f"of: {of} is one number, and cannot be integrated over time.")
    return Result(f"integral.{of}" if integrate else of, meshed)


def _as_list(names: Any) -> list[Any]:
    return [names] if isinstance(names, Wanted) else list(names)


def _protocol(problem: Problem, wrt: list[Wanted], maps: list[str], comm: Comm | None) -> Protocol:
    if not wrt and not maps:
        raise InputError("wrt: name at least one key to differentiate by.")
    if others := [own for own in wrt if not isinstance(own, Wanted)]:
        raise InputError(f"wrt: {shortened(others[0])} is no dotted key, Function or Constant.")
    keys = [key for key in wrt if isinstance(key, str)]
    for key in keys:
        control_keys(problem, key)  # refuses a bad key before the model is built
    return Protocol(mesh_problem(problem), comm, [map_name(problem, name) for name in maps], keys)


def _riesz(control: Any, derivative: np.ndarray) -> Any:
    """Return a number's derivative, or a field's L2 gradient, which is independent of the mesh."""
    if is_uniform(control):
        return derivative.reshape(control.ufl_shape).tolist()
    space = control.function_space()
    if space.ufl_element().embedded_superdegree == 0 and not space.value_shape:
        # The mass matrix of DG0 is diagonal, so no solve is needed.
        volumes = get_values(fd.assemble(fd.TestFunction(space) * fd.dx))
        return set_values(fd.Function(space), derivative / volumes)
    return set_values(fd.Cofunction(space.dual()), derivative).riesz_representation("L2")
