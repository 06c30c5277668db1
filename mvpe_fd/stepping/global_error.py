"""The error that the steps leave in the history's columns, over a whole run.

It is Richardson's estimate, from a `CoarseRun` with steps twice as long.
docs/explanation/time-stepping.md tells how it is used.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..case.columns import OF_REACTIONS, PRESSURE, VARIATION
from ..case.sections import order_of
from ..case.unchecked_problem import has_stabilisation
from ..fem.assembly import temporarily
from ..model.workspace import Step, TimeLevel
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels, Stepper
from .coarse_run import CoarseRun, Row
from .column_errors import Ranges, Worst
from .load_schedule import LoadSchedule
from .spikes import Spikes
from .user_inputs import UserInputs

_SPOILT = 0.02  # the error of fixed steps that is warned of
_MISSED = 3  # an error of so many times the tolerance is warned of
_BATCH = 64  # fixed steps are followed so many at a time, as a change of length costs a new set-up
_OF_RATES = (*OF_REACTIONS, PRESSURE, VARIATION)
_UNRESOLVED = 0.1  # the bend of a load within a step, over its range
_SETTLING = 10  # steps after a switch, in which forces and flows may have no bound


class GlobalError:
    """Give it each row of a run. `errors` has the largest error so far of each column.

    `present` has the worst error of late, as a share of its column's range: among the columns that
    follow from the state, and among those that may follow from its rates, such as forces. `coarse`
    and `notes` are what an earlier estimate has left for a restart.
    """

    def __init__(
        self,
        stepper: Stepper,
        schedule: LoadSchedule,
        measure: Callable[[TimeLevel], Row],
        start: TimeLevel,
        coarse: RecentLevels,
        notes: dict[str, Any],
    ) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._schedule, self._measure = schedule, measure
        time, self._latest = self._model.problem.time, start
        self._settings = [time.step, time.tolerance, order_of(time)]
        if not coarse or notes.get("settings", self._settings) != self._settings:
            # Other steps cannot mend what came before them, and are not judged by it.
            coarse, notes = (start,), {n: notes[n] for n in ("errors", "ranges") if n in notes}
        self._coarse = CoarseRun(self._solve, schedule, coarse, notes)
        self._inputs = UserInputs(self._model)
        self._ranges = Ranges(stepper, measure, notes.get("ranges", {}))
        self._forecast = Ranges(stepper, measure, notes.get("forecast", {}))
        self.errors: dict[str, float] = notes.get("errors", {})
        self._judged: dict[str, float] = notes.get("judged", {})
        self.present: list[float] = notes.get("present", [0.0, 0.0])
        self._has_parts: bool = notes.get("parts", False)
        self._compared_at: float = notes.get("compared", start.t)
        self._of_rates = {*self._model.problem.measures} | {
            name for name, column in self._model.meshed.columns.items() if column.kind in _OF_RATES
        }
        self._spikes = Spikes(self._of_rates, row := measure(start), notes.get("spikes", {}))
        self._widen(start, row)

    def for_a_restart(self) -> tuple[RecentLevels, dict[str, Any]]:
        notes = {"ranges": self._ranges.notes(), "forecast": self._forecast.notes()}
        notes["spikes"] = self._spikes.notes()
        numbers = {"present": self.present, "compared": self._compared_at}
        numbers |= {"settings": self._settings, "parts": self._has_parts}
        errors = {"errors": self.errors, "judged": self._judged}
        return self._coarse.recent, {**self._coarse.notes(), **notes, **numbers, **errors}

    def foresee(self, level: TimeLevel) -> None:
        """Widen the forecast of the ranges, by a rough state that lies ahead."""
        self._forecast.widen(level, self._measure(level))

    def add(self, steps: Sequence[Step], level: TimeLevel, row: Row, may_follow: bool) -> None:
        """Note a row. The solver is used only if it `may_follow`."""
        before = self._inputs.values
        # Longer steps would miss the moment at which a script changes an input, and could take a
        # sudden buckle to its mirror image.
        if self._inputs.have_changed() or any(step.is_sudden and step.push for step in steps):
            with temporarily(before):
                self._catch_up(is_last=False)
            self._start_from(level)
        elif self._coarse.recent[-1] is self._latest and _hold_a_small_jump(steps):
            self._start_from(level)  # it would take the same steps from the same state
        else:
            self._coarse.add(steps, row)
        self._latest = level
        self._has_parts |= sum(not step.is_trial for step in steps) > 2
        self._widen(level, row)
        if not (tolerance := self._model.problem.time.tolerance):
            self._spikes.add(row, self._schedule.is_switch(level.t))
            # At order 2, the first row is split, and so is compared.
            if order_of(self._model.problem.time) == 1:
                self.errors = _larger(self.errors, self._spikes.errors)
        batch = 2 if tolerance else _BATCH
        has_a_push = any(own.step.push for own in self._coarse.waiting)  # which no checkpoint holds
        if may_follow and (has_a_push or len(self._coarse.waiting) >= batch):
            self._catch_up(is_last=has_a_push)

    def finish(self) -> None:
        """Complete the estimate, and warn if the error is large."""
        if self._coarse.last or len(self._coarse.waiting) > 1 or self._model.problem.stage.name:
            self._catch_up(is_last=True)
        tolerance = self._model.problem.time.tolerance
        limit = _MISSED * tolerance if tolerance else _SPOILT
        if (worst := self._ranges.worst(self._judged, self._latest, limit)).column:
            self._stepper.warnings("steps", self._warning(worst))

    def _widen(self, level: TimeLevel, row: Row) -> None:
        for ranges in (self._ranges, self._forecast):
            ranges.widen(level, row)

    def _start_from(self, level: TimeLevel) -> None:
        self._coarse = CoarseRun(self._solve, self._schedule, (level,), {})

    def _catch_up(self, is_last: bool) -> None:
        try:
            for level, row in self._coarse.catch_up(is_last):
                self._compare(level, row)
        except StepFailure:
            if not self._model.problem.time.tolerance:  # those are followed two at a time
                self._stepper.warnings(
                    "estimate",
                    f"time.step: the error that the steps leave after t = {self._compared_at:g} is "
                    "not known in full, as longer ones fail. Compare a run with shorter steps.",
                )
            self._start_from(self._latest)

    def _solve(self, recent: RecentLevels, step: Step) -> TimeLevel:
        return self._stepper.take(recent, step, is_tentative=True)[-1][1]

    def _compare(self, coarse: TimeLevel, row: Row) -> None:
        other, columns, t = self._measure(coarse), self._model.meshed.columns, coarse.t
        time, last_switch = self._model.problem.time, self._schedule.last_switch(t)
        errors = {
            n: abs(other[n] - row[n]) / (2 ** self._order_in(n, last_switch) - 1) for n in row
        }
        errors = {
            name: error
            for name, error in errors.items()
            if math.isfinite(error) and columns[name].kind
        }
        self.errors = _larger(self.errors, errors)
        of_rates = {name: errors.pop(name) for name in list(errors) if name in self._of_rates}
        if self._is_settling(t, last_switch):
            bounded = () if time.tolerance else of_rates.keys() - self._spikes.errors.keys()
            of_rates = {name: of_rates[name] for name in bounded}
        self._judged = _larger(self._judged, errors | of_rates)
        if tolerance := time.tolerance:
            # The error of an oscillation passes through zero, so an earlier one fades only slowly.
            fading = math.sqrt(max(self._compared_at - last_switch, 0) / (t - last_switch))
            amounts = self._ranges.amounts()
            self.present = [
                max(self._forecast.worst(own, coarse, tolerance / 2, amounts).share, fading * last)
                for own, last in zip((errors, of_rates), self.present, strict=True)
            ]
        self._compared_at = t

    def _is_settling(self, t: float, last_switch: float) -> bool:
        """Whether t lies so soon after a switch that no step could resolve a spike."""
        time, until = self._model.problem.time, self._schedule.next_switch(last_switch)
        if time.tolerance or not time.step:
            return t - last_switch <= 1e-3 * (time.tolerance or 0) * (until - last_switch)
        steps = min(max((until - last_switch) / time.step / 10, 2), _SETTLING)
        return t - last_switch <= steps * time.step * (1 + 1e-9)

    def _order_in(self, column: str, last_switch: float) -> int:
        """Fixed BDF2 steps start with order 1. The error of a rate is that of the latest step.

        Nor does order 2 hold yet while the longer steps hardly follow the loads.
        """
        last = self._coarse.last
        if not last or self._model.problem.time.tolerance:
            return self._order
        if self._schedule.bend(last.t - last.length, last.t) > _UNRESOLVED:
            return 1
        is_starting = not last.ratio and (column in self._of_rates or not last_switch)
        return 1 if is_starting else self._order

    @property
    def _order(self) -> int:
        """The paper's stabilisation adds an error of first order."""
        problem = self._model.problem
        is_papers = has_stabilisation(problem) and problem.method.beta != "auto"
        return 1 if is_papers else order_of(problem.time)

    def _warning(self, worst: Worst) -> str:
        time, order, share = self._model.problem.time, self._order, min(worst.share, 1)
        error = f"the steps leave an error of about {100 * share:.2g}% of its range in "
        if share >= 0.5:
            error = "the steps leave an error of over half its range in "
        if time.tolerance:
            cure = f"Lower it to {max(time.tolerance**2 / share, 1e-7):.1g}"
            message = f"time.tolerance: it is not met, as {error}{worst.column}. {cure}"
        else:
            step = time.step * (_SPOILT / 2 / share) ** (1 / order)
            cure = f"For 1%, shorten it to {step:.1g}, or give time.tolerance"
            if self._has_parts:  # a shorter step may be split into the very same ones
                cure = "Give time.tolerance"
            message = f"time.step: {error}{worst.column}. {cure}"
        if order < order_of(time):
            message += '. Only beta = "auto" lets the steps be of second order'
        return f"{message}."


def notes_for_the_next_stage(notes: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the estimate of the next stage starts with: the errors, and the ranges so far."""
    if not (own := notes.get("estimate")):
        return {}
    return {
        "estimate": {"errors": own["errors"], "ranges": own["ranges"], "forecast": own["ranges"]}
    }


def _hold_a_small_jump(steps: Sequence[Step]) -> bool:
    return all(step.is_sudden and not step.retardation for step in steps)


def _larger(one: Row, other: Row) -> dict[str, float]:
    return {**one, **{name: max(value, one.get(name, 0.0)) for name, value in other.items()}}
