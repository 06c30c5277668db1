"""The one loop that takes a state through all stages, for runs, studies, fits and tapes."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pyadjoint import no_annotations

from ..case.stage_info import OSCILLATION
from ..mesh.checks.cautions import cautions
from ..model.model import Model
from ..model.protocol import Protocol
from ..model.workspace import TimeLevel
from ..parallel import WarnOnce, warn
from ..solver.stepper import Stepper
from .driver import Accepted, Driver
from .global_error import notes_for_the_next_stage
from .integrator import RestartState
from .plans import Plan, of_stage
from .transfer import Transfer


class Span(NamedTuple):
    """A run that ends in the stage `last`, at its first step to reach `until`.

    Steps that adapt also end on the `stops`, which are by stage. All times are the stages' own.
    """

    stops: Mapping[int, Sequence[float]] = {}
    last: float = math.inf
    until: float = math.inf


WHOLE = Span()


class ProtocolDriver:
    """Has a `Driver` for each stage. They measure at least some `columns`; by default all.

    If it varies a problem that has been run, it takes over that run's `warnings`, and repeats none.
    """

    @no_annotations
    def __init__(
        self,
        protocol: Protocol,
        columns: Iterable[str] | None = None,
        warnings: WarnOnce | None = None,
    ) -> None:
        self.protocol, self.warnings = protocol, warnings or WarnOnce(protocol.comm)
        names = None if columns is None else list(columns)
        self.drivers = [
            Driver(Stepper(own, self.warnings.topics), names) for own in protocol.models
        ]
        known = {name for driver in self.drivers for name in driver.measures}
        self._absent = {name: math.nan for name in protocol.meshed.columns if name in known}
        if not warnings:
            found = (text for model in protocol.models for text in cautions(model.meshed))
            for caution in dict.fromkeys(found):
                warn(protocol.comm, caution)

    def run(
        self, start: Accepted | None = None, plan: Plan | None = None, span: Span = WHOLE
    ) -> Iterator[Accepted]:
        """Yield the `start`, by default the initial state, and then each state that follows.

        It takes the steps of a `plan`, or else the problem's own. A column that a stage lacks is
        NaN.
        """
        with self.protocol.models[0].problem.stage.naming_it_in_errors():
            last = start or self.drivers[0].initial()
        yield self._whole_row(last)
        for index, driver in list(enumerate(self.drivers))[last.stage :]:
            stage, entry = driver.model.problem.stage, None
            if stage.kind == OSCILLATION or index > span.last:
                continue
            if index > last.stage:
                last = self.enter(index, self.drivers[last.stage].model, last)
                entry = last.entry
            own_plan = None if plan is None else of_stage(plan, index)
            until = span.until if index == span.last else math.inf
            rows = driver.run(last, own_plan, span.stops.get(index, ()), until)
            for last in _naming_the_stage(driver.model, itertools.islice(rows, 1, None)):
                yield self._whole_row(last)._replace(entry=entry)
                entry = None

    @no_annotations
    def enter(self, index: int, before: Model, last: Accepted) -> Accepted:
        """Return the start of a stage, from the `last` state of the model `before` it."""
        driver, (_, notes, coarse) = self.drivers[index], last.restart or RestartState((), {})
        transfer = self.transfer(before, index)
        level = transfer(last.level)
        # The run that estimates the error goes on too, unless it is this very run.
        coarse = tuple(level if own is last.level else transfer(own) for own in coarse[-1:])
        restart = RestartState((level,), notes_for_the_next_stage(notes), coarse)
        return driver.resumed(restart, last.number)._replace(entry=(transfer, level))

    def transfer(self, before: Model, index: int) -> Transfer:
        stepper = self.drivers[index].stepper
        return Transfer(before, stepper.model, stepper.initial)

    def oscillations_after(self, accepted: Accepted) -> list[int]:
        """Return the stages that oscillate about a state."""
        kinds = [model.problem.stage.kind for model in self.protocol.models]
        first = accepted.stage + (kinds[accepted.stage] != OSCILLATION)
        later = range(first, len(kinds)) if accepted.ends_its_stage else ()
        return list(itertools.takewhile(lambda index: kinds[index] == OSCILLATION, later))

    def measure(self, stage: int, level: TimeLevel) -> dict[str, float]:
        return self._absent | self.drivers[stage].measure(level)

    def _whole_row(self, accepted: Accepted) -> Accepted:
        return accepted._replace(measures=self._absent | accepted.measures)


def _naming_the_stage(model: Model, rows: Iterator[Accepted]) -> Iterator[Accepted]:
    with model.problem.stage.naming_it_in_errors():
        yield from rows
