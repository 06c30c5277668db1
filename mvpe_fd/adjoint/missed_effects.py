"""Finds a key whose effect in time the steps miss. That takes no further run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..case.expressions.time_signals import Signal
from ..errors import InputError
from ..fem.assembly import get_values, temporarily
from ..model.model import Model
from ..model.workspace import Step
from ..stepping.chosen_steps import switches_of, times_that_stay
from ..stepping.load_schedule import LoadSchedule
from ..stepping.plans import Plan, Stretch, of_stage, share_of_the_start
from ..stepping.protocol_driver import ProtocolDriver
from .controls import Wanted, label_of
from .functionals import is_uniform
from .moving_switches import CHANGE, size_of

_MISSED = 0.1  # the share of its effect that is warned of
_UNSEEN = 0.5  # the share for which adaptive steps are refused


def check_effects(driver: ProtocolDriver, controls: Mapping[Wanted, Any], plan: Plan) -> None:
    """Warn if fixed steps miss some of a control's effect on a load.

    Halving shows the error of adaptive steps, unless they pass over the effect altogether.
    """
    stages = [(own.stepper, of_stage(plan, index)) for index, own in enumerate(driver.drivers)]
    shares = [
        (s, *pair) for s, rows in stages if rows for pair in _missed_shares(s.model, controls, rows)
    ]
    for stepper, key, share in shares:
        if stepper.model.problem.time.tolerance and share > _UNSEEN:
            raise InputError(
                f"{label_of(key)}: its effect on a load is too small for the steps to follow, so "
                "the derivative would miss it. Give it a larger value, or put time.stops there."
            )
        if not stepper.model.problem.time.tolerance and share > _MISSED:
            stepper.warnings(
                f"missed {label_of(key)}",
                f"{label_of(key)}: the steps take its effect on a load with an error of about "
                f"{min(share, 1):.0%}, and so may its derivative. Shorten time.step, or give "
                "time.tolerance.",
            )


def _missed_shares(
    model: Model, controls: Mapping[Wanted, Any], plan: Plan
) -> Iterator[tuple[Wanted, float]]:
    """Compare how a control changes each load's integral over time, by the steps and exactly."""
    if not (signals := LoadSchedule(model).uniform_signals()):
        return
    steps = [step for row in plan for step in row if not step.is_trial]
    stops, switches = times_that_stay(model, ()), switches_of(model)
    for key, control in controls.items():
        if not is_uniform(control) or control.ufl_shape:
            continue
        with temporarily({control: get_values(control) + CHANGE * size_of(model, control)}):
            others, moved = LoadSchedule(model).uniform_signals(), switches_of(model)
        if len(moved) != len(switches) or len(others) != len(signals) or model.problem.stage.end:
            continue
        stretch = Stretch(stops, switches, moved)
        for before, after in zip(signals, others, strict=True):
            times = np.union1d(before.times, after.times)
            times = times[times <= stretch.time(steps[-1].t)]  # a fit may stop early
            change = np.nan_to_num(after(times) - before(times))
            size = np.trapezoid(abs(change), times)
            taken = _integral(after, [*map(stretch.step, steps)]) - _integral(before, steps)
            if size > 1e-12 * np.trapezoid(abs(np.nan_to_num(before(times))), times):
                yield key, abs(taken - np.trapezoid(change, times)) / size


def _integral(signal: Signal, steps: list[Step]) -> float:
    """Return a load's integral, by the trapezoidal rule where the steps are of second order."""
    ends = signal(np.array([step.time_of_data for step in steps]))
    shares = np.array([share_of_the_start(step, is_adaptive=False) for step in steps])
    values = (1 - shares) * ends + shares * np.roll(ends, 1)
    return float(np.nan_to_num(values) @ [step.length for step in steps])
