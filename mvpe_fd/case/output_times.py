"""The times that a case asks for: those on which steps must end, and those of the output."""

import math
from typing import NamedTuple

import numpy as np

from .problem import Problem
from .sections import Output, Time

CLOSE = 1e-11  # two times count as equal if their relative difference is smaller


def stated_stops(problem: Problem) -> list[float]:
    """Return the times on which a step must end."""
    time = problem.time
    stops = [*(time.stops or ()), *requested_times(problem.output, time.end, bool(time.tolerance))]
    return [float(t) for t in stops]


def requested_times(output: Output, end: float, steps_adapt: bool) -> list[float]:
    """Return the times of the output on which a step must end.

    `every` counts only for adaptive steps: less output must not change what fixed steps give.
    """
    times = list(output.times or ())
    if output.every and steps_adapt:
        times += [float(f"{t:.15g}") for t in output.every * np.arange(1, end / output.every)]
    return times


def is_thinned(output: Output) -> bool:
    """Whether the fields are written less often than at every step."""
    return output.every is not None or output.times is not None


def wants_frame(output: Output, before: float, t: float) -> bool:
    """Whether the fields are to be written after the step from `before` to t."""
    before, t = before * (1 + CLOSE), t * (1 + CLOSE)
    if output.every and math.floor(t / output.every) > math.floor(before / output.every):
        return True
    if output.times is not None and any(before < moment <= t for moment in output.times):
        return True
    return not is_thinned(output)


def count_frames(time: Time, output: Output) -> int:
    """Estimate how many times the fields will be written."""
    if not is_thinned(output):
        return TimeGrid.of(time).steps + 1 if not time.tolerance else 150
    regular = math.ceil(time.end / output.every) if output.every else 1
    regular = regular if time.tolerance else min(regular, TimeGrid.of(time).steps)
    return 1 + regular + (0 if output.times is None else len(output.times))


class TimeGrid(NamedTuple):
    """Equal steps from t = 0, without any stops."""

    step: float
    end: float

    @classmethod
    def of(cls, time: Time) -> "TimeGrid":
        """Checks need a length before adaptive steps are known, so they assume a hundred."""
        return cls(float(time.step or time.end / 100), time.end)

    @property
    def whole_steps(self) -> int:
        """The number of steps that have the full length."""
        return math.floor(self.end / self.step * (1 + 1e-12))

    @property
    def steps(self) -> int:
        """The number of steps, of which the last may be shorter."""
        return math.ceil(self.end / self.step * (1 - 1e-12))

    def at(self, index: int) -> float:
        """The time after `index` steps, rounded so that 3 × 0.1 passes a test t <= 0.3."""
        return float(self.end) if index >= self.steps else float(f"{index * self.step:.15g}")

    def length(self, index: int) -> float:
        """The length of the step that ends at `at(index)`."""
        return self.step if index <= self.whole_steps else self.end - self.at(index - 1)


def first_step(time: Time) -> float:
    return TimeGrid.of(time).length(1)
