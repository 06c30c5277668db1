"""The times that a case asks for: those on which steps must end, and those of the output."""

import math

import numpy as np

from .problem import Problem
from .sections import Output

CLOSE = 1e-11  # two times count as equal if their relative difference is smaller


def stated_stops(problem: Problem) -> list[float]:
    """Return the times on which a step must end.

    `output.every` counts only for adaptive steps: less output must not change what fixed steps
    give.
    """
    time, output = problem.time, problem.output
    stops = [t for times in (time.stops, output.times) if times is not None for t in times]
    if output.every and time.tolerance:
        multiples = output.every * np.arange(1, time.end / output.every)
        stops += [float(f"{t:.15g}") for t in multiples]
    return [float(t) for t in stops]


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


def count_frames(problem: Problem) -> int:
    """Estimate how many times the fields will be written."""
    time, output = problem.time, problem.output
    if not is_thinned(output):
        return time.steps + 1 if not time.tolerance else 150
    regular = math.ceil(time.end / output.every) if output.every else 1
    regular = regular if time.tolerance else min(regular, time.steps)
    return 1 + regular + (0 if output.times is None else len(output.times))
