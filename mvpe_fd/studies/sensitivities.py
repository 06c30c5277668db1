"""The gradient of one result by any number of parameters, from one adjoint run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import firedrake as fd
from pyadjoint import ReducedFunctional, no_annotations

from ..adjoint.differentiable_model import DifferentiableModel, Quantity
from ..adjoint.functionals import is_real
from ..adjoint.recording import Progress, Recorder, When
from ..case.differentiable_keys import control_keys, map_name, why_no_gradient
from ..case.problem import Problem
from ..case.quantities import is_list
from ..case.summaries import Summary
from ..errors import InputError
from ..fem.assembly import get_values, set_values
from ..fem.domain import mesh_problem
from ..model.model import Model
from ..stepping.driver import Driver
from .taylor import taylor_orders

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
    comm: Comm | None = None,
    progress: Callable[[], Any] | None = None,
) -> Sensitivity:
    """Differentiate one result by any number of inputs, with one adjoint run.

    Parameters
    ----------
    problem : Problem
        What to solve.
    of : str or callable
        A column of the history, or a function that takes the `Fields` and returns a UFL integral.
        "peak." before a column takes its peak over time, and "ratio." divides it by its start.
    wrt, maps : list of str
        The dotted keys to differentiate by, and the coefficients to differentiate by cell by cell.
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
    """Do the work of `sensitivity`, on a model that has been built with the wanted maps."""
    problem = model.problem
    summary, when = _summary(model, of, integrate)
    recorder = Recorder(DifferentiableModel(Driver(model, ()), [summary.column or of], wrt))
    if snapshots is None:
        snapshots = recorder.affordable_snapshots
    if snapshots < 1:
        raise InputError("snapshots: must be at least 1.")
    reduced = recorder.record(when, snapshots, progress)
    value, derivatives = float(reduced.functional), recorder.differentiate(reduced)
    own_derivatives = derivatives
    if summary.is_ratio:
        value, derivatives = _over_the_start(recorder, summary, value, derivatives)
    found = {key: _riesz(d) for key, d in zip(recorder.controls, derivatives, strict=True)}

    def nested(key: str, entry: Any) -> Any:
        """Return the gradient in the shape of the key's value, which may be a nested list."""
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
        maps={name: found[label] for name, label in model.constitutive.maps.items()},
        taylor=taylor_orders(recorder, reduced, own_derivatives) if verify else {},
    )


@no_annotations
def reduced_functional(
    problem: Problem,
    of: Quantity,
    wrt: Sequence[str],
    *,
    integrate: bool = False,
    comm: Comm | None = None,
) -> ReducedFunctional:
    """Return one result as a pyadjoint ReducedFunctional, for optimisation and Hessian actions.

    It has its own tape, and calling it leaves the problem's Functions as they are.

    Parameters
    ----------
    problem : Problem
        What to solve.
    of : str or callable
        A column of the history, or a function that takes the `Fields` and returns a UFL integral.
    wrt : list of str
        Dotted keys. Each number or Function under them is a control; a number is in the Real space.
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
    model = _model(problem, wrt, [], comm)
    summary, when = _summary(model, of, integrate)
    if summary.is_ratio:
        raise InputError(f"of: {of} is for sensitivity and sweep. Take {summary.column} itself.")
    return Recorder(DifferentiableModel(Driver(model, ()), [summary.column or of], wrt)).record(
        when
    )


def _summary(model: Model, of: Quantity, integrate: bool) -> tuple[Summary, When]:
    """Return what is taken from the quantity, and when. A function has no column."""
    if not (isinstance(of, str) or callable(of)):
        raise InputError(
            f"of: it takes one result, and not {of!r}. Call it once for each, or use sweep."
        )
    summary = Summary.named(of, model.meshed.columns) if isinstance(of, str) else Summary("")
    if summary.is_peak and integrate:
        raise InputError(f"of: {of} is one number, and cannot be integrated over time.")
    return summary, "peak" if summary.is_peak else "integral" if integrate else "end"


def _over_the_start(
    recorder: Recorder, summary: Summary, value: float, derivatives: list[fd.Cofunction]
) -> tuple[float, list[fd.Cofunction]]:
    """Return the ratio of a value to that at t = 0, and the ratio's derivatives."""
    at_start, found = recorder.record("start"), []
    start = float(at_start.functional)
    for own, of_start in zip(derivatives, recorder.differentiate(at_start), strict=True):
        _, slopes = summary.ratio(value, get_values(own), start, get_values(of_start))
        found.append(set_values(fd.Cofunction(own.function_space()), slopes))
    return value / start, found


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _model(problem: Problem, wrt: list[str], maps: list[str], comm: Comm | None) -> Model:
    if not wrt and not maps:
        raise InputError("wrt: name at least one key to differentiate by.")
    if reason := why_no_gradient(problem):
        raise InputError(reason)
    for key in wrt:
        control_keys(problem, key)  # refuses a bad key before the model is built
    return Model(mesh_problem(problem), comm, [map_name(problem, name) for name in maps], wrt)


def _riesz(derivative: fd.Cofunction) -> float | fd.Function:
    """Return a number's derivative, or a field's L2 gradient, which is independent of the mesh."""
    space = derivative.function_space().dual()
    if is_real(derivative):
        return float(get_values(derivative)[0])
    if space.ufl_element().embedded_superdegree == 0 and not space.value_shape:
        # The mass matrix of DG0 is diagonal, so no solve is needed.
        volumes = get_values(fd.assemble(fd.TestFunction(space) * fd.dx))
        return set_values(fd.Function(space), get_values(derivative) / volumes)
    return derivative.riesz_representation("L2")
