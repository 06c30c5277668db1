"""Warns of a key whose effect in time the fixed steps miss. That takes no further run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adjoint.controls import Wanted, label_of
from ..adjoint.functionals import is_uniform
from ..case.expressions.time_signals import Signal
from ..fem.assembly import get_values, temporarily
from ..model.workspace import Step
from ..solver.stepper import Stepper
from ..stepping.chosen_steps import switches_of, times_that_stay
from ..stepping.load_schedule import LoadSchedule
from ..stepping.plans import Plan, Stretch, share_of_the_start

_CHANGE = 1e-6  # of a control
_MISSED = 0.1  # the share of its effect that is warned of


def warn_of_missed_effects(stepper: Stepper, controls: Mapping[Wanted, Any], plan: Plan) -> None:
    """Compare how a control changes each load's integral over time, by the steps and exactly."""
    model = stepper.model
    if model.problem.time.tolerance or not (signals := LoadSchedule(model).uniform_signals()):
        return
    steps = [step for row in plan for step in row if not step.is_trial]
    stops, switches = times_that_stay(model, ()), switches_of(model)
    for key, control in controls.items():
        if not is_uniform(control) or control.ufl_shape:
            continue
        value = get_values(control)
        with temporarily({control: value + _CHANGE * (abs(value) or model.problem.time.end)}):
            others, moved = LoadSchedule(model).uniform_signals(), switches_of(model)
        if len(moved) != len(switches) or len(others) != len(signals):
            continue
        stretch = Stretch(stops, switches, moved)
        for before, after in zip(signals, others, strict=True):
            times = np.union1d(before.times, after.times)
            change = np.nan_to_num(after(times) - before(times))
            size = np.trapezoid(abs(change), times)
            taken = _integral(after, [*map(stretch.step, steps)]) - _integral(before, steps)
            share = abs(taken - np.trapezoid(change, times)) / (size or np.inf)
            if share > _MISSED and size > 1e-12 * np.trapezoid(
                abs(np.nan_to_num(before(times))), times
            ):
                stepper.warnings(
                    f"missed {label_of(key)}",
                    f"{label_of(key)}: the steps take its effect on a load with an error of about "
                    f"{min(share, 1):.0%}, and so may its derivative. Shorten time.step, or give "
                    "time.tolerance.",
                )


def _integral(signal: Signal, steps: list[Step]) -> float:
    """Return a load's integral, by the trapezoidal rule where the steps are of second order."""
    ends = signal(np.array([step.time_of_data for step in steps]))
    shares = np.array([share_of_the_start(step, is_adaptive=False) for step in steps])
    values = (1 - shares) * ends + shares * np.roll(ends, 1)
    return float(np.nan_to_num(values) @ [step.length for step in steps])
