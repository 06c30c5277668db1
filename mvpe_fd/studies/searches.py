"""What a fit and an optimisation share: the runs for the values that they try, and their count."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from ..adjoint.controls import UnusedKey
from ..adjoint.differentiable_model import usable_keys
from ..case.problem import varied
from ..case.summaries import Result
from ..errors import SimulationError, StrainTooLarge
from ..mesh.meshed_problem import MeshedProblem
from ..model.protocol import Protocol
from ..parallel import Comm
from ..stepping.chosen_steps import ChosenSteps
from ..stepping.protocol_driver import WHOLE, Span
from .runs import Record, Runs, Setting, SharedModel

Trial = TypeVar("Trial")


class StopSearch(Exception):
    """Raised to end a search early. The best trial so far is then its result."""


class Trials(Generic[Trial]):
    """Counts the points that a search tries, and runs only those that are not `known`.

    To resume a search, give it the earlier ones: it is deterministic, and so comes back to them.
    """

    def __init__(
        self, known: dict[Any, Trial], max_runs: int, report: Callable[[Trial], Any]
    ) -> None:
        self.known, self.count, self._max_runs, self._report = known, 0, max_runs, report

    @property
    def has_runs_left(self) -> bool:
        return self.count < max(1, self._max_runs)

    def attempt(self, point: Hashable, run: Callable[[], Trial]) -> Trial:
        if point not in self.known and not self.has_runs_left:
            raise StopSearch
        self.count += 1
        if point not in self.known:
            self.known[point] = run()
            self._report(self.known[point])
        return self.known[point]


class Evaluations:
    """Runs a problem for the results `names`, and their derivatives by the keys that it uses.

    Steps that are chosen anew for each run make the results rough. So it can keep some `steps`.
    The runs cover a `span`.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        names: Sequence[str],
        comm: Comm | None,
        span: Span = WHOLE,
    ) -> None:
        self._meshed, self._names, self._span = meshed, names, span
        self._shared = SharedModel(comm, self._prepare)
        self.steps: ChosenSteps | None = None

    def runs(self, numbers: Mapping[str, float]) -> Runs:
        problem, geometry = self._meshed.problem, self._meshed.geometry
        return self._shared.runs(numbers, lambda: MeshedProblem(varied(problem, numbers), geometry))

    def replay(self, numbers: Mapping[str, float]) -> Record | None:
        """Return the run along the kept steps, or None if they do not suit these numbers."""
        runs = self.runs(numbers)
        if self.steps and (plan := self.steps.plan_for(runs.protocol)) is not None:
            try:
                record = runs(plan)
            except StrainTooLarge:
                raise
            except SimulationError:
                return None
            return record if self.steps.suit(record.rows) else None
        return None

    def warnings(self) -> list[str]:
        """Return what the runs so far have warned of."""
        return [
            message for own in self._shared.warnings for message in own.topics.values() if message
        ]

    def _prepare(self, protocol: Protocol, numbers: Setting) -> Runs:
        results = [Result(name, protocol.meshed) for name in self._names]
        keys = usable_keys(protocol, results, list(numbers), UnusedKey)
        return Runs(protocol, self._names, keys, self._span)
