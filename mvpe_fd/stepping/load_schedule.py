"""What the loads do over time: when they switch, how fast they vary, and where steps must end."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.algorithms.analysis import extract_type

from ..case.expressions.lookup_tables import SHORT
from ..case.expressions.parser import AXES, Node
from ..case.expressions.time_signals import Signal, terms
from ..case.output_times import CLOSE, stated_stops
from ..case.quantities import given, is_initial
from ..case.solid_laws import extensions_of
from ..case.unchecked_problem import has_inertia
from ..model.model import Model
from ..model.time_dependence import TimeDependence

LAG = 1 / 4  # of the time until the next switch
_PLACES = 8  # at which an expression of both time and place is sampled


class LoadSchedule:
    """The times that matter for a run, at the model's present numbers.

    `stops` are the times on which a step must end: the problem's, `more_stops`, and the corners of
    its tables.
    """

    def __init__(self, model: Model, more_stops: Iterable[float] = ()) -> None:
        self._model, self.end = model, model.coefficients.end()
        self._dependence = TimeDependence(model.coefficients)
        self._has_inertia = has_inertia(model.problem)
        signals = self.uniform_signals() if model.problem.curves else []
        corners = [t for signal in signals for t in signal.corners]
        self.stops = self._distinct([*stated_stops(model.problem), *more_stops, *corners])

    @cached_property
    def switches(self) -> list[float]:
        """The times at which a load jumps or has a kink everywhere at once.

        The solution is not smooth there, so no formula may use states from both sides of one.
        """
        moments = [t for signal in self.uniform_signals() for t in signal.switches]
        return self._distinct(moments)

    def uniform_signals(self) -> list[Signal]:
        """Return the parts of the loads that depend on t alone."""
        return [signal for signal, is_uniform in self._signals if is_uniform]

    def is_switch(self, t: float) -> bool:
        return self.switches_within(t * (1 - CLOSE), t * (1 + CLOSE))

    def switches_within(self, start: float, end: float) -> bool:
        return bisect_left(self.switches, start) < bisect_left(self.switches, end)

    def next_stop(self, t: float) -> float:
        """Return the next stop or switch after t, or else the end time."""
        stop, switch = self._next(self.stops, t), self.next_switch(t)
        return switch if switch < stop * (1 - CLOSE) else stop

    def next_switch(self, t: float) -> float:
        return self._next(self.switches, t)

    def last_switch(self, t: float) -> float:
        """Return the last switch before t, or else 0."""
        index = bisect_left(self.switches, t * (1 - CLOSE))
        return self.switches[index - 1] if index else 0.0

    def reach(self, t: float, variation: float) -> float:
        """Return the time by which, from t, some load has varied by this fraction of its range."""
        return min([self.end, *(signal.reach(t, variation) for signal, _ in self._signals)])

    def bend(self, start: float, end: float) -> float:
        """Return how far any uniform load leaves a straight line, as a share of its range."""
        return max((signal.bend(start, end) for signal in self.uniform_signals()), default=0.0)

    def lag(self, t: float) -> float:
        """Return the `Step.lag` for a step that ends at t.

        Differences of a displacement give an acceleration that is far off wherever the steps change
        their length. So with inertia, a step follows the displacement's exact rate, and makes up
        for the drift only slowly. The lag falls to zero by the next switch, and the drift with it.
        """
        if not self._has_inertia or not self.moving_sides or self.rough_motions:
            return 0.0
        return 0.0 if self.is_switch(t) else LAG * (self.next_switch(t) - t)

    @cached_property
    def moving_sides(self) -> dict[str, list[Node]]:
        """For each prescribed displacement that depends on t, the parts of it that do."""
        keys = [c.key for c in self._model.meshed.conditions if c.allows_sudden_motion]
        parts = {key: self._dependence.parts(self._model.coefficients.values[key]) for key in keys}
        return {key: nodes for key, nodes in parts.items() if nodes}

    @cached_property
    def rough_motions(self) -> list[str]:
        """The prescribed displacements that may jump or have kinks between the `switches`."""
        model, found = self._model, []
        for key in (c.key for c in model.meshed.conditions if c.allows_sudden_motion):
            parts = self.moving_sides.get(key, [])
            inputs = extract_type(model.coefficients.values[key], (fd.Function, fd.Constant))
            tables = [model.meshed.curves[name] for part in parts for name in part.tables]
            switches = [t for part in parts for s in self._sampled(part) for t in s.switches]
            if (
                not set(inputs) <= model.coefficients.reals
                or any(len(table.x) > SHORT for table in tables)
                or not all(map(self.is_switch, switches))
            ):
                found.append(key)
        return found

    def velocity_jumps(self) -> Iterator[tuple[str, float]]:
        """Yield the key and the time of each jump of a prescribed velocity."""
        model = self._model
        for key in (c.key for c in model.meshed.conditions if c.is_rate):
            parts = self._dependence.parts(model.coefficients.values[key])
            for signal in (signal for node in parts for signal in self._sampled(node)):
                for t in signal.switches:
                    if signal.jumps(t * (1 - 1e-12), t * (1 + 1e-12)):
                        yield key, t

    @cached_property
    def _signals(self) -> list[tuple[Signal, bool]]:
        """The time-dependent terms of all values, each with whether it is uniform in space."""
        model = self._model
        values = [v for k, v in model.coefficients.values.items() if not is_initial(k)]
        values += [getattr(model.old, name) for name in given(model.problem.laws)]
        values += [model.constitutive.in_state(law, model.old) for law in model.coefficients.laws]
        if extensions_of(model.problem):  # a user's class may use f.t
            values += [i.integrand() for form in model.forms.step.forms() for i in form.integrals()]
        parts = [term for v in values for part in self._dependence.parts(v) for term in terms(part)]
        parts += [inner for part in parts for inner in _uniform_parts(part) if inner is not part]
        return [
            (s, _is_uniform(node)) for node in dict.fromkeys(parts) for s in self._sampled(node)
        ]

    def _sampled(self, node: Node) -> list[Signal]:
        centres = self._model.geometry.centres
        count = 1 if _is_uniform(node) else _PLACES
        places = centres[np.random.default_rng(0).integers(len(centres), size=count)]
        meshed, numbers = self._model.meshed, self._model.coefficients.numbers_in(node)
        return [Signal(node, self.end, meshed.variables_at(place) | numbers) for place in places]

    def _distinct(self, times: Iterable[float]) -> list[float]:
        kept = [1e-13 * self._model.problem.stage.start]  # the round-off of the run's clock
        for t in sorted(times):
            if kept[-1] * (1 + CLOSE) < t:
                kept.append(t)
        return kept[1:]

    def _next(self, times: Sequence[float], t: float) -> float:
        index = bisect_right(times, t * (1 + CLOSE))
        is_ahead = index < len(times) and times[index] < self.end * (1 - CLOSE)
        return times[index] if is_ahead else self.end


def _is_uniform(node: Node) -> bool:
    return "t" in node.names and not node.names.intersection(AXES)


def _uniform_parts(node: Node) -> Iterator[Node]:
    """Yield the largest parts of an expression that depend on t alone."""
    if _is_uniform(node):
        yield node
    elif "t" in node.names:
        for operand in node.operands:
            yield from _uniform_parts(operand)
