"""The times that a problem asks for by name: its stops, and those of its frames."""

import math

import numpy as np

from ..schema.sections import Output
from .problem import Problem

CLOSE = 1e-11  # times that differ by less than this share are one


def stated_stops(problem: Problem) -> list[float]:
    """Fixed steps do not heed `output.every`: thinning the output must not change their results."""
    time, output = problem.time, problem.output
    stops = [t for times in (time.stops, output.times) if times is not None for t in times]
    if output.every and time.tolerance:
        multiples = output.every * np.arange(1, time.end / output.every)
        stops += [float(f"{t:.15g}") for t in multiples]
    return [float(t) for t in stops]


def is_thinned(output: Output) -> bool:
    return output.every is not None or output.times is not None


def wants_frame(output: Output, before: float, t: float) -> bool:
    """Whether the step from `before` to t has reached a moment of the output."""
    before, t = before * (1 + CLOSE), t * (1 + CLOSE)
    if output.every and math.floor(t / output.every) > math.floor(before / output.every):
        return True
    if output.times is not None and any(before < moment <= t for moment in output.times):
        return True
    return not is_thinned(output)


def count_frames(problem: Problem) -> int:
    """Roughly."""
    time, output = problem.time, problem.output
    if not is_thinned(output):
        return time.steps + 1 if not time.tolerance else 150
    regular = math.ceil(time.end / output.every) if output.every else 1
    regular = regular if time.tolerance else min(regular, time.steps)
    return 1 + regular + (0 if output.times is None else len(output.times))
