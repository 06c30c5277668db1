"""What an expression does over time: where it switches, and how fast it varies."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .lookup_tables import SHORT
from .parser import Node

_SAMPLES, _MOST_SAMPLES = 2**13, 2**22
_MOST_CLUSTERS = 100
_CLUSTER = np.geomspace(1e-11, 1e-3, 100)  # distances from a moment, as shares of the end time


class Signal:
    """An expression of t at one place, sampled so closely that it hides no pulse.

    A pulse sits where some inner sum changes sign, as t − t₀ does, or on the crest of a sine. So
    the samples gather there, from the inside out. `switches` are the times at which a comparison
    changes or `min`, `max` or `abs` has a kink. `corners` are those of short tables. `place` gives
    the other names.
    """

    def __init__(self, node: Node, end: float, place: Mapping[str, Any]) -> None:
        self._node, self._end, self._place = node, end * (1 + 1e-9), place
        self.times = np.union1d(np.linspace(0, self._end, _SAMPLES), end * _CLUSTER)
        self.switches: list[float] = []
        self.corners: list[float] = []
        for part in _inside_out(node):
            self._inspect(part)

    def __call__(self, times: np.ndarray, part: Node | None = None) -> np.ndarray:
        return (part or self._node).evaluate({**self._place, "t": times}) + 0 * times

    def reach(self, t: float, variation: float) -> float:
        """How far a step from t may go.

        It must not vary by more than this share of its range. Nor may it end on the foot of a
        pulse, whose value there it would take for that of the whole step.
        """
        first, count = self.times.searchsorted(t * (1 + 1e-11), "right"), 64
        while True:
            times, values = self.times[first : first + count], self._values[first : first + count]
            varied = np.maximum.accumulate(values) - np.minimum.accumulate(values)
            impulse = (varied * np.diff(times, prepend=t)).cumsum()
            is_overrated = varied * (times - t) > 6 * impulse + 0.02 * self._impulse
            for index in np.flatnonzero(is_overrated | (varied > variation * self._range))[:1]:
                return float(times[index - 1 if is_overrated[index] else index])
            if len(times) < count:
                return np.inf
            count *= 8

    def jumps(self, before: float, after: float) -> bool:
        """Between two times that are almost the same."""
        return bool(np.ptp(self(np.array([before, after]))) > 1e-6 * self._range)

    @cached_property
    def _values(self) -> np.ndarray:
        return np.nan_to_num(self(self.times), posinf=0, neginf=0)

    @cached_property
    def _impulse(self) -> float:
        """∫ |value − its usual value| dt"""
        usual = np.median(np.interp(np.linspace(0, self._end, 101), self.times, self._values))
        return float(abs(self._values[1:] - usual) @ np.diff(self.times))

    @cached_property
    def _range(self) -> float:
        return max(np.ptp(self._values), 1e-9 * abs(self._values).max())

    def _inspect(self, part: Node) -> None:
        first, *others = part.operands

        def gap(times: np.ndarray) -> np.ndarray:
            return self(times, first) - (self(times, others[0]) if others else 0)

        if part.operation in ("+", "-"):
            self._gather(self._changes(lambda times: self(times, part) > 0)[0])
        elif part.operation in ("sin", "cos"):
            turns = np.nansum(abs(np.diff(gap(self.times)))) / (2 * np.pi)
            count = int(min(16 * turns, _MOST_SAMPLES))
            self.times = np.union1d(self.times, np.linspace(0, self._end, count))
            self._gather(self._changes(lambda times: np.floor(gap(times) / (np.pi / 2)))[0])
        elif part.operation == "table":
            self._add_rows(self._place[part.name].x, gap)
        elif part.is_condition or part.operation in ("min", "max", "abs"):
            is_kink = not part.is_condition
            before, after = self._changes(lambda t: gap(t) > 0 if is_kink else self(t, part))
            moments = np.where(abs(gap(before)) <= abs(gap(after)), before, after)
            self.switches += [_tidy(t) for t in moments.tolist() if t > 1e-14 * self._end]
            self.times = np.union1d(self.times, [before, after])

    def _add_rows(self, rows: np.ndarray, argument: Callable[[np.ndarray], np.ndarray]) -> None:
        """Sample each row of a table that its argument passes."""
        values = argument(self.times)
        if (np.diff(values) >= 0).all():
            self.times = np.union1d(self.times, np.interp(rows, values, self.times))
        for row in np.unique(rows) if len(rows) <= SHORT else ():
            before, after = self._changes(lambda times, row=row: argument(times) > row)  # type: ignore[misc]
            self.corners += [_tidy(t) for t in before.tolist() if t > 1e-14 * self._end]
            self.times = np.union1d(self.times, [before, after])
        self.switches += self.corners

    def _changes(self, state: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The last time before each change of a discrete state, and the first after it."""
        with np.errstate(invalid="ignore"):
            states = np.nan_to_num(state(self.times))
            index = np.flatnonzero(states[1:] != states[:-1])
            before, after = self.times[index], self.times[index + 1]
            for _ in range(60 if len(index) else 0):
                middle = (before + after) / 2
                is_before = state(middle) == states[index]
                before, after = np.where(is_before, [middle, after], [before, middle])
        return before, after

    def _gather(self, moments: np.ndarray) -> None:
        offsets = self._end * np.concatenate([-_CLUSTER, [0], _CLUSTER])
        near = moments[:, None] + offsets if len(moments) <= _MOST_CLUSTERS else moments
        self.times = np.union1d(self.times, near.clip(0, self._end))


def terms(node: Node) -> Iterator[Node]:
    """The parts that depend on t, without sums and steady factors: a small pulse counts in full."""
    timed = [operand for operand in node.operands if "t" in operand.names]
    is_scaled = len(timed) == 1 and (
        node.operation == "*" or (node.operation == "/" and timed[0] is node.operands[0])
    )
    if is_scaled or node.operation in ("+", "-", "negate"):
        for operand in timed:
            yield from terms(operand)
    elif "t" in node.names:
        yield node


def _inside_out(node: Node) -> Iterator[Node]:
    if node.operands and "t" in node.names:
        for operand in node.operands:
            yield from _inside_out(operand)
        yield node


def _tidy(t: float) -> float:
    """0.3 for 0.30000000000000004."""
    short = float(f"{t:.12g}")
    return short if abs(short - t) <= 1e-15 * t else t
