"""Finds the switches and short pulses of a load, so that no time step passes over them.

Uniform samples would miss a pulse such as exp(-((t - 6000)/0.01)^2). But the formula shows where
to look: at the root of t - 6000, which any samples bracket. So `Signal` starts from uniform samples
and visits each operation of the expression, innermost first, to add more:

    a + b, a - b                  around each root
    sin(a), cos(a)                16 in each period, and around each crest and root
    a table                       where its argument passes a row
    floor(a), sign(a)             on both sides of each jump
    comparisons, min, max, abs    on both sides of each jump or kink

Each operation is searched on the samples that those inside it have added.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .lookup_tables import SHORT
from .parser import Node

_SAMPLES, _MOST_SAMPLES = 2**13, 2**22
# A pulse's width is unknown, so samples cluster at all these distances, in units of the end time.
_CLUSTER = np.geomspace(1e-11, 1e-3, 100)
_MOST_CLUSTERS = 100


class Signal:
    """An expression as a function of t, from 0 to `end`. `variables` gives its other names.

    `times` are the sample times. `switches` are the times of its jumps and kinks, and `corners`
    those of them that come from the rows of short tables.
    """

    def __init__(self, node: Node, end: float, variables: Mapping[str, Any]) -> None:
        self._node, self._variables = node, variables
        self._end = end * (1 + 1e-9)  # so that a switch at the end time itself is found
        self.times = np.union1d(np.linspace(0, self._end, _SAMPLES), end * _CLUSTER)
        self.switches: list[float] = []
        self.corners: list[float] = []
        self._refine(node)

    def __call__(self, times: np.ndarray, part: Node | None = None) -> np.ndarray:
        """Evaluate the expression, or a part of it. Even a constant gives a value per time."""
        return (part or self._node).evaluate({**self._variables, "t": times}) + np.zeros_like(times)

    def reach(self, t: float, variation: float) -> float:
        """Return the latest time at which a step from t may end, or infinity.

        Within the step, the signal may vary by at most the fraction `variation` of its range. Nor
        may the step end on the foot of a pulse: an implicit step applies the value at its end
        over its whole length, and would so apply far more impulse than the signal does.
        """
        first = self.times.searchsorted(t * (1 + 1e-11), "right")
        count = 64  # the answer is usually near, so look at a few samples first
        while True:
            times, values = self.times[first : first + count], self._values[first : first + count]
            varied = np.maximum.accumulate(values) - np.minimum.accumulate(values)
            impulse = (varied * np.diff(times, prepend=t)).cumsum()
            is_on_foot = varied * (times - t) > 6 * impulse + 0.02 * self._total_impulse
            is_too_far = is_on_foot | (varied > variation * self._range)
            if is_too_far.any():
                index = is_too_far.argmax()
                return float(times[index - 1 if is_on_foot[index] else index])
            if len(times) < count:
                return np.inf
            count *= 8

    def bend(self, start: float, end: float) -> float:
        """Return how far it leaves a straight line between two times, as a share of its range."""
        inside = slice(*self.times.searchsorted([start * (1 + 1e-11), end * (1 - 1e-11)], "right"))
        times, values = self.times[inside], self._values[inside]
        if len(times) < 3 or not self._range:
            return 0.0
        line = np.interp(times, times[[0, -1]], values[[0, -1]])
        return float(abs(values - line).max() / self._range)

    def jumps(self, before: float, after: float) -> bool:
        """Return whether the value jumps between two times that are almost the same."""
        return bool(np.ptp(self(np.array([before, after]))) > 1e-6 * self._range)

    @cached_property
    def _values(self) -> np.ndarray:
        return np.nan_to_num(self(self.times), posinf=0, neginf=0)

    @cached_property
    def _total_impulse(self) -> float:
        """∫ |value − median value| dt, over the whole run."""
        median = np.median(np.interp(np.linspace(0, self._end, 101), self.times, self._values))
        return float(abs(self._values[1:] - median) @ np.diff(self.times))

    @cached_property
    def _range(self) -> float:
        return max(np.ptp(self._values), 1e-9 * abs(self._values).max())

    def _refine(self, part: Node) -> None:
        """Add the samples that the operands of `part` need, and then those for its operation."""
        if not part.operands or "t" not in part.names:
            return
        for operand in part.operands:
            self._refine(operand)
        first, *others = part.operands

        def argument(times: np.ndarray) -> np.ndarray:
            """Return a for f(a), and a − b for min(a, b), max(a, b) or a comparison."""
            return self(times, first) - (self(times, others[0]) if others else 0)

        if part.operation in ("+", "-"):
            self._cluster_at_changes(lambda times: self(times, part) > 0)
        elif part.operation in ("sin", "cos"):
            periods = np.nansum(abs(np.diff(argument(self.times)))) / (2 * np.pi)
            self._add(np.linspace(0, self._end, int(min(16 * periods, _MOST_SAMPLES))))
            self._cluster_at_changes(lambda times: np.floor(argument(times) / (np.pi / 2)))
        elif part.operation == "table":
            self._sample_rows(self._variables[part.name].x, argument)
        elif part.operation == "floor":
            jumps = np.nansum(abs(np.diff(argument(self.times))))
            self._add(np.linspace(0, self._end, int(min(16 * jumps, _MOST_SAMPLES))))
            before, after = self._bisect(lambda times: self(times, part))
            self.switches += self._rounded(after)
            self._add([before, after])
        elif part.operation == "sign":
            before, after = self._bisect(lambda times: argument(times) > 0)
            self.switches += self._rounded(before)
            self._add([before, after])
        elif part.is_condition or part.operation in ("min", "max", "abs"):
            is_kink = not part.is_condition
            # Its own corners are no switches either, and its noise may cross a limit at every row.
            if is_kink and any(len(self._variables[name].x) > SHORT for name in part.tables):
                return
            before, after = self._bisect(lambda t: argument(t) > 0 if is_kink else self(t, part))
            nearer = np.where(abs(argument(before)) <= abs(argument(after)), before, after)
            self.switches += self._rounded(nearer)
            self._add([before, after])

    def _sample_rows(self, rows: np.ndarray, argument: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add samples where a table's argument passes its rows, and note a short one's corners."""
        values = argument(self.times)
        if (np.diff(values) >= 0).all():  # a rising argument can be inverted by interpolation
            self._add(np.interp(rows, values, self.times))
        if len(rows) <= SHORT:
            for row in np.unique(rows):
                before, after = self._bisect(lambda times, row=row: argument(times) > row)  # type: ignore[misc]
                self.corners += self._rounded(before)
                self._add([before, after])
        self.switches += self.corners

    def _cluster_at_changes(self, state: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add a cluster of samples at each change of `state`, or one sample if there are many."""
        times, _ = self._bisect(state)
        if len(times) <= _MOST_CLUSTERS:
            times = times[:, None] + self._end * np.concatenate([-_CLUSTER, [0], _CLUSTER])
        self._add(times.clip(0, self._end))

    def _bisect(self, state: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the times just before and just after each change of a step function `state`."""
        with np.errstate(invalid="ignore"):
            states = np.nan_to_num(state(self.times))
            index = np.flatnonzero(states[1:] != states[:-1])
            before, after = self.times[index], self.times[index + 1]
            for _ in range(60 if len(index) else 0):
                middle = (before + after) / 2
                is_before = state(middle) == states[index]
                before, after = np.where(is_before, [middle, after], [before, middle])
        return before, after

    def _add(self, times: Any) -> None:
        self.times = np.union1d(self.times, times)

    def _rounded(self, times: np.ndarray) -> list[float]:
        """Return the times after t = 0, with 0.3 in place of 0.30000000000000004."""
        pairs = [(t, float(f"{t:.12g}")) for t in times.tolist() if t > 1e-14 * self._end]
        return [short if abs(short - t) <= 1e-15 * t else t for t, short in pairs]


def terms(node: Node) -> Iterator[Node]:
    """Yield the terms of a sum that depend on t, without their constant factors.

    Each becomes a `Signal` of its own, so that a large term cannot hide a small pulse.
    """
    timed = [operand for operand in node.operands if "t" in operand.names]
    is_scaled = len(timed) == 1 and (
        node.operation == "*" or (node.operation == "/" and timed[0] is node.operands[0])
    )
    if is_scaled or node.operation in ("+", "-", "negate"):
        for operand in timed:
            yield from terms(operand)
    elif "t" in node.names:
        yield node
