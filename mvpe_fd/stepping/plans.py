"""The steps that a run has taken, and the same steps halved or stretched."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np

from ..case.output_times import CLOSE
from ..model.workspace import Step
from .load_schedule import LAG

Plan = Sequence[Sequence[Step]]  # the steps that led to each row of a run's history
_START = Step(0.0, 0.0, ends_on_switch=True)


def of_stage(plan: Plan, stage: int) -> Plan:
    return [row for row in plan if row[0].stage == stage]


def has_parts(plan: Plan) -> bool:
    """Whether a fixed step was split, other than into the two halves with which BDF2 starts."""
    rows = [[step for step in row if not step.is_trial] for row in plan]
    is_order_2 = any(len(row) == 1 and row[0].ratio for row in rows)
    return any(len(row) > 1 + (is_order_2 and not row[-1].ratio) for row in rows)


def halved(plan: Plan, order: int) -> Plan:
    """Return a plan with each step in two halves. A row of one step becomes two rows."""
    steps = [step for row in plan for step in row]
    halves = map(_halves, [_START, *steps], steps, [*steps[1:], _START], repeat(order))
    rows: list[list[Step]] = []
    for row in plan:
        parts = [part for _ in row for part in next(halves)]
        rows += [[part] for part in parts] if len(row) == 1 else [parts]
    return rows


def _halves(before: Step, step: Step, after: Step, order: int) -> list[Step]:
    if step.is_trial or step.is_repeat:  # it holds a jump, whatever its length
        return [step]
    half = step._replace(length=step.length / 2)
    first = half._replace(t=step.t - half.length, ends_on_switch=False, push=None)
    if before.stage != step.stage:
        before = _START
    if step.lag or before.lag:
        first = first._replace(lag=step.lag + LAG * half.length)
    if step.retardation:  # it falls in a straight line, to zero at the end of the jump
        fall = (step.retardation - after.retardation) / after.length
        first = first._replace(retardation=step.retardation + max(fall, 0) * half.length)
    elif step.is_sudden and step.ratio:  # the last of those
        first = first._replace(retardation=half.length)
    # The backward Euler steps with which BDF2 starts must cover less time, to keep its order.
    is_smooth = not (before.ends_on_switch or before.is_sudden or before.push or step.is_sudden)
    return [first, half._replace(ratio=float(step.ratio > 0 or (order == 2 and is_smooth)))]


def share_of_the_start(step: Step, is_adaptive: bool) -> float:
    """Return the weight of a step's start in an integral over time. The rest is that of its end.

    The end alone is as accurate as a fixed backward Euler step, and it is right across a jump.
    """
    return 0.5 if step.ratio or (is_adaptive and not step.is_sudden) else 0.0


class Stretch:
    """Moves the steps of a run along with its `switches`, which are now at the times `moved`.

    The `stops` stay, unless a switch lies on them. Between these times the steps stretch evenly.
    """

    def __init__(
        self,
        stops: Iterable[float] = (),
        switches: Sequence[float] = (),
        moved: Sequence[float] = (),
    ) -> None:
        staying = [t for t in {0.0, *stops} if not _is_among(t, switches)]
        pairs = sorted([*((t, t) for t in staying), *zip(switches, moved, strict=True)])
        self._times, new = np.transpose(pairs)
        self._shifts = new - self._times
        self._factors = np.pad(np.diff(self._shifts) / np.diff(self._times), 1) + 1

    @property
    def keeps_the_order(self) -> bool:
        """Whether no switch has reached a stop."""
        return bool((self._factors > 1e-3).all())

    def time(self, t: float) -> float:
        return t + float(np.interp(t, self._times, self._shifts))

    def factor(self, step: Step) -> float:
        """Return how many times as long a step becomes."""
        return self._factor_at(step.t - step.length / 2)

    def step(self, step: Step) -> Step:
        factor, ratio = self.factor(step), step.ratio
        if ratio:
            ratio *= factor / self._factor_at(step.t - step.length * (1 + 0.5 / ratio))
        times = {name: factor * getattr(step, name) for name in ("length", "retardation", "lag")}
        return step._replace(t=self.time(step.t), ratio=ratio, **times)

    def _factor_at(self, t: float) -> float:
        return float(self._factors[self._times.searchsorted(t)])


def _is_among(t: float, times: Sequence[float]) -> bool:
    return bisect_left(times, t * (1 - CLOSE)) < bisect_left(times, t * (1 + CLOSE))
