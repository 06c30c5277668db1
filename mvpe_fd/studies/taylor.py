"""The Taylor test of a gradient. Each control is tested alone, so none can hide another's error."""

import math
from collections.abc import Sequence

import numpy as np

from ..adjoint.controls import Wanted
from ..adjoint.functionals import is_uniform
from ..adjoint.gradient_error import Refined
from ..adjoint.recording import Recorder, Recording
from ..adjoint.reduced_functional import TapedFunctional
from ..errors import SimulationError
from ..fem.assembly import copy_of, get_values, set_values
from ..fem.cell_values import CellValues
from .runs import Record, Runs

STEPS = 1e-2 / 4.0 ** np.arange(4)


def taylor_orders(recorder: Recorder, refined: Refined[Recording]) -> dict[Wanted, float]:
    """Return the order in h of J(m + h) − J(m) − h dJ/dm, for each control m.

    It is 2 for a right gradient and 1 for a wrong one. It is infinite if the remainder is lost in
    the solver's tolerance, as it is when J is linear in m.
    """
    comm, reduced = recorder.protocol.comm, TapedFunctional(recorder, refined)
    base = [copy_of(control.control) for control in reduced.controls]
    value, orders = float(reduced.functional), {}
    for index, (key, working) in enumerate(recorder.working.items()):
        start, is_number = get_values(working), is_uniform(working)
        direction = _direction(recorder, key, start, is_number)
        slope = refined.finer.gradients[key] @ direction
        if not is_number:
            slope = comm.allreduce(slope)
        elif start[0] == 0 and slope and value:
            # A control that is zero has no scale, so take one from its effect on J.
            direction, slope = direction * abs(value / slope), math.copysign(value, slope)
        remainders = []
        for step in STEPS:
            moved = set_values(copy_of(base[index]), start + step * direction)
            trial = [*base[:index], moved, *base[index + 1 :]]
            try:
                remainders.append(abs(float(reduced.replay(trial)) - value - step * slope))
            except SimulationError:  # as when a switch passes a stop
                if step <= STEPS[-2]:
                    raise
        noise = (
            0.1 * recorder.driver.drivers[0].stepper.newton.tolerance * max(abs(value), abs(slope))
        )
        orders[key] = order_of_remainders(remainders, noise)
    return orders


def taylor_orders_of_runs(runs: Runs, record: Record) -> dict[Wanted, float]:
    """Do as `taylor_orders` for the one result of some runs, along the steps of a record."""
    ((name, (value, *slopes)),), protocol, orders = record.values.items(), runs.protocol, {}
    for key, slope in zip(runs.keys, slopes, strict=True):
        start, remainders = protocol.problem[key], []
        direction = start or (abs(value / slope) if value and slope else 1.0)
        for step in STEPS[:-1]:  # the slope may itself be a difference
            protocol.change_numbers({key: start + 4 * step * direction})
            moved = runs(record.plan, with_slopes=False).values[name][0]
            remainders.append(abs(moved - value - 4 * step * direction * slope))
        protocol.change_numbers({key: start})
        orders[key] = order_of_remainders(remainders, record.noises[name])
    return orders


def order_of_remainders(remainders: Sequence[float], noise: float) -> float:
    """Return it for the `STEPS`. Only the two shortest count, as longer ones may cross a kink."""
    clear = [r for r in remainders if r > noise or math.isnan(r)]
    return math.log(clear[-2] / clear[-1], 4) if len(clear) > 1 else math.inf


def _direction(recorder: Recorder, key: Wanted, start: np.ndarray, is_number: bool) -> np.ndarray:
    """Return a direction of the control's own size, which is random for a field."""
    model = recorder.protocol.models[0]
    size = max(model.comm.allgather(abs(start).max(initial=0)))
    if key in model.constitutive.perturbations:
        mapped = model.constitutive.in_state(model.constitutive.mapped[key], model.old)
        size = abs(CellValues(model.domain, mapped).whole()).mean()
    random = np.random.default_rng(model.comm.rank)
    pattern = np.ones_like(start) if is_number else random.uniform(size=len(start))
    return pattern * (size or 1.0)
