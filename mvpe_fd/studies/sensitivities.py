"""The gradient of one result by any number of parameters, from one adjoint run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from pyadjoint import ReducedFunctional, no_annotations

from ..adjoint.differentiable_model import DifferentiableModel, Quantity
from ..adjoint.functionals import is_real
from ..adjoint.recording import Progress, Recorder
from ..errors import InputError
from ..fem.assembly import get_values, set_values
from ..fem.domain import mesh_problem
from ..inputs.differentiable_keys import control_keys, map_name
from ..inputs.problem import Problem
from ..model.model import Model
from ..schema.quantities import is_list
from .taylor import taylor_orders


@dataclass(frozen=True)
class Sensitivity:
    """`gradient` has an entry per key: a number, a list for a vector, a Function for a field.

    `relative` is (key / value) × gradient for each number, largest first. `maps` holds L2
    gradients by coefficient. `taylor` is the order of each Taylor remainder, if verified.
    """

    value: float
    gradient: dict[str, Any]
    relative: dict[str, float]
    maps: dict[str, fd.Function]
    taylor: dict[str, float]


def sensitivity(
    problem: Problem,
    of: Quantity,
    wrt: Sequence[str] = (),
    *,
    maps: Sequence[str] = (),
    integrate: bool = False,
    snapshots: int | None = None,
    verify: bool = False,
    comm: Any = None,
    progress: Callable[[], Any] | None = None,
) -> Sensitivity:
    """Differentiate `of`, a history column or a function from `Fields` to a UFL functional.

    It is taken at the end time, or with `integrate` over time. `wrt` are dotted keys, and `maps`
    coefficients to differentiate by cell by cell. At most `snapshots` states are stored and the
    rest recomputed; by default, as many as fit in 2 GB. `progress` is called after each step.
    """
    wrt = _as_list(wrt)
    model = _model(problem, wrt, _as_list(maps), comm)
    report = (lambda _t: progress()) if progress else None
    return differentiate(model, of, wrt, integrate, snapshots, verify, report)


@no_annotations
def differentiate(
    model: Model,
    of: Quantity,
    wrt: Sequence[str],
    integrate: bool = False,
    snapshots: int | None = None,
    verify: bool = False,
    progress: Progress | None = None,
) -> Sensitivity:
    """`sensitivity` on a model, with the maps that it was built for."""
    problem, recorder = model.problem, Recorder(DifferentiableModel(model, [of], wrt))
    if snapshots is None:
        snapshots = recorder.affordable_snapshots
    if snapshots < 1:
        raise InputError("snapshots: must be at least 1.")
    reduced = recorder.record(integrate, snapshots, progress)
    value, derivatives = float(reduced.functional), recorder.differentiate(reduced)
    found = {key: _riesz(d) for key, d in zip(recorder.controls, derivatives, strict=True)}

    def nested(key: str, entry: Any) -> Any:
        if is_list(entry):
            return [nested(f"{key}.{index}", item) for index, item in enumerate(entry)]
        return found[control_keys(problem, key)[0]]

    relative = {
        key: float(get_values(recorder.controls[key])[0]) * slope / value if value else math.nan
        for key, slope in found.items()
        if isinstance(slope, float)
    }
    return Sensitivity(
        value=value,
        gradient={key: nested(key, problem[key]) for key in wrt},
        relative=dict(sorted(relative.items(), key=lambda item: -abs(item[1]))),
        maps={name: found[label] for name, label in model.tissue.maps.items()},
        taylor=taylor_orders(recorder, reduced, derivatives) if verify else {},
    )


@no_annotations
def reduced_functional(
    problem: Problem, of: Quantity, wrt: Sequence[str], *, integrate: bool = False, comm: Any = None
) -> ReducedFunctional:
    """`of` as a pyadjoint ReducedFunctional on its own tape, with Hessian actions.

    It has a list of controls, one for each scalar entry or Function under `wrt`. Numbers are
    Real-space Functions. Calling it leaves the problem's own Functions as they are.
    """
    wrt = _as_list(wrt)
    return Recorder(DifferentiableModel(_model(problem, wrt, [], comm), [of], wrt)).record(
        integrate
    )


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _model(problem: Problem, wrt: list[str], maps: list[str], comm: Any) -> Model:
    if not wrt and not maps:
        raise InputError("wrt: name at least one key to differentiate by.")
    for key in wrt:
        control_keys(problem, key)
    return Model(mesh_problem(problem), comm, [map_name(problem, name) for name in maps], wrt)


def _riesz(derivative: fd.Cofunction) -> float | fd.Function:
    """A number's plain derivative, or a field's L2 gradient, which does not depend on the mesh."""
    space = derivative.function_space().dual()
    if is_real(derivative):
        return float(get_values(derivative)[0])
    if space.ufl_element().embedded_superdegree == 0 and not space.value_shape:
        volumes = get_values(fd.assemble(fd.TestFunction(space) * fd.dx))
        return set_values(fd.Function(space), get_values(derivative) / volumes)
    return derivative.riesz_representation("L2")
