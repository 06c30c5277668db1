"""The Taylor test, for each control on its own, so that a large one cannot hide a small one."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint import ReducedFunctional

from ..adjoint.functionals import is_real
from ..adjoint.recording import Recorder
from ..fem.assembly import get_values, set_values
from ..fem.cell_values import CellValues

_STEPS = 1e-2 / 4.0 ** np.arange(4)


def taylor_orders(
    recorder: Recorder, reduced: ReducedFunctional, derivatives: Sequence[fd.Cofunction]
) -> dict[str, float]:
    """The order of J(m + h) − J(m) − h dJ/dm: 2 for a right gradient and 1 for a wrong one.

    It is infinite if the remainder is lost in the solver's tolerance, as for a linear result.
    """
    comm = recorder.model.comm
    base = [
        set_values(fd.Function(f.function_space()), get_values(f))
        for f in recorder.controls.values()
    ]
    value, orders = float(reduced.functional), {}
    for index, (key, working) in enumerate(recorder.controls.items()):
        space, start = working.function_space(), get_values(working)
        is_number = is_real(working)
        direction = _direction(recorder, key, start, is_number)
        slope = get_values(derivatives[index]) @ direction
        if not is_number:
            slope = comm.allreduce(slope)
        elif start[0] == 0 and slope and value:  # no size of its own: take it from its effect
            direction, slope = direction * abs(value / slope), math.copysign(value, slope)
        remainders = []
        for step in _STEPS:
            moved = set_values(fd.Function(space), start + step * direction)
            trial = [
                moved if f is working else b
                for f, b in zip(recorder.controls.values(), base, strict=True)
            ]
            remainders.append(abs(float(reduced(trial)) - value - step * slope))
        noise = 0.1 * recorder.stepper.newton.tolerance * max(abs(value), abs(slope))
        clear = [remainder for remainder in remainders if not remainder <= noise]
        # The last pair: a kink of |·| that the longer steps cross does not count against it.
        orders[key] = math.log(clear[-2] / clear[-1], 4) if len(clear) > 1 else math.inf
    return orders


def _direction(recorder: Recorder, key: str, start: np.ndarray, is_number: bool) -> np.ndarray:
    model = recorder.model
    size = max(model.comm.allgather(abs(start).max(initial=0)))
    if key in model.tissue.perturbations:
        mapped = model.tissue.in_state(model.tissue.mapped[key], model.forms.old)
        size = abs(CellValues(model.domain, mapped).whole()).mean()
    pattern = 1.0 if is_number else np.random.default_rng(model.comm.rank).uniform(size=len(start))
    return np.ones_like(start) * pattern * (size or 1.0)
