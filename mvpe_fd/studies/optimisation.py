"""Optimisation: finds the values of some keys that make a result least, under constraints."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..case.problem import Problem, varied
from ..errors import InputError, SimulationError, StrainTooLarge
from ..fem.domain import mesh_problem
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import warn
from .checked_runs import checked_run
from .fit_variables import FitVariables
from .goal import Goal
from .runs import Record
from .searches import Evaluations, StopSearch, Trials
from .slsqp import FIRST_STEP, Evaluation, ScaledProblem

if TYPE_CHECKING:
    from ..parallel import Comm

_MARGIN = 1e-4  # of its range, by which the time of a switch keeps off its bounds and other times


@dataclass(frozen=True)
class Optimum:
    """The result of `optimise`.

    Attributes
    ----------
    parameters : dict
        The best value of each key.
    objective : float
        The result there.
    constraints : dict
        By the text of each constraint, the value of the result that it limits.
    converged : bool
        Whether the constraints are met, and no small change within them improves the objective. If
        not, the values are the best that the search found.
    runs : int
        The number of points that the search tried.
    warnings : list of str
        Why it has not converged, and the warnings of its runs.
    problem : Problem
        The problem with the best values.
    """

    parameters: dict[str, float]
    objective: float
    constraints: dict[str, float]
    converged: bool
    runs: int
    warnings: list[str]
    problem: Problem


class Point(NamedTuple):
    """The outcome of one run. `mvpe optimise` stores these fields to resume from.

    `results` has each one's value and derivatives, and `spreads` and `noises` are those of a
    `Record`. The steps were chosen for the numbers `steps_from`. `passed` has the constraints on a
    peak that its column breaks all the same, and `warnings` are those of the runs so far.
    """

    numbers: dict[str, float]
    results: dict[str, list[float]]
    spreads: dict[str, float] = {}
    noises: dict[str, float] = {}
    steps_from: dict[str, float] = {}
    passed: list[str] = []
    warnings: list[str] = []
    failure: str = ""


def optimise(
    problem: Problem,
    keys: Sequence[str],
    *,
    minimise: str | None = None,
    maximise: str | None = None,
    subject_to: str | Sequence[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_runs: int = 200,
    comm: Comm | None = None,
    progress: Callable[[float], Any] | None = None,
) -> Optimum:
    """Find the numbers under `keys` that make a result least or largest, under constraints.

    Parameters
    ----------
    problem : Problem
        What to solve. The search starts from its values, and finds a local optimum.
    keys : list of str
        The dotted keys to vary.
    minimise, maximise : str
        One of them names the result, such as "volume + 0.1 * integral.tv".
    subject_to : list of str
        Comparisons of results, such as "peak.centre.p <= 2".
    bounds : dict, optional
        The (lower, upper) bounds of some of the keys.
    max_runs : int
        The most points that the search may try.
    comm : MPI communicator, optional
        The ranks that share a `Box` or `MeshFile`; by default all.
    progress : callable, optional
        Called with the objective after each successful run.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> bounds = {"method.beta": (1e-4, 1e-3)}
    >>> found = mv.optimise(problem, ["method.beta"], minimise="tv", bounds=bounds)
    >>> round(found.parameters["method.beta"], 6)  # β smooths
    0.001
    """
    meshed = mesh_problem(problem)
    goal, unknowns = (
        Goal(meshed, minimise, maximise, subject_to),
        FitVariables(problem, keys, bounds or {}),
    )

    def report(point: Point) -> None:
        if progress and not point.failure:
            progress(point.results[goal.objective][0])

    return search(meshed, goal, unknowns, max_runs, report, comm=comm)


@no_annotations
def search(
    meshed: MeshedProblem,
    goal: Goal,
    unknowns: FitVariables,
    max_runs: int,
    report: Callable[[Point], Any],
    earlier: Sequence[Point] = (),
    comm: Comm | None = None,
) -> Optimum:
    """Do the work of `optimise` on checked input.

    `report` is called with each new point. To resume, pass those as `earlier`.
    """
    trials = Trials({tuple(own.numbers.values()): own for own in earlier}, max_runs, report)
    points = _Points(meshed, goal, unknowns, trials, comm)
    scaled = points.scaled_problem()
    if scaled.depends_on_the_keys:
        with contextlib.suppress(StopSearch):
            scaled.solve()
    best = points.at(scaled.best)
    notes = _why_not_converged(scaled, goal, unknowns.keys, best, trials)
    converged = not notes
    warnings = dict.fromkeys(text for own in trials.known.values() for text in own.warnings)
    notes += [f"A run of the search has warned: {text}" for text in warnings]
    for note in notes:
        warn(points.comm, note)
    return Optimum(
        parameters=best.numbers,
        objective=best.results[goal.objective][0],
        constraints=goal.limited(best.results),
        converged=converged,
        runs=trials.count,
        warnings=notes,
        problem=varied(meshed.problem, best.numbers),
    )


def _why_not_converged(
    scaled: ScaledProblem, goal: Goal, keys: Sequence[str], best: Point, trials: Trials
) -> list[str]:
    if not scaled.depends_on_the_keys:
        return [
            f"{goal.objective} does not depend on {', '.join(keys)} at these values, so nothing "
            "was optimised. Start from values at which it does."
        ]
    if scaled.is_at_an_optimum():
        return [
            f"The constraint {text} holds only because the column swings farther the other way. "
            "Limit the abs() of its peak, or the peak of a measure that has one sign."
            for text in best.passed
        ]
    if not trials.has_runs_left:
        return [f"The search did not converge in {trials.count} runs. Allow more."]
    if broken := [goal.constraints[index] for index in scaled.broken_constraints()]:
        return [
            f"The constraint {own.text} cannot be met near these values: at best, {own.left} is "
            f"{best.results[own.left][0]:.6g}. Relax it or the bounds, or try another start."
            for own in broken
        ]
    failures = [own.failure for own in trials.known.values() if own.failure]
    cause = f" A run nearby has failed. {failures[-1]}" if failures else ""
    return [
        f"The search has stalled after {trials.count} runs. Try another start, or bounds.{cause}"
    ]


class _Points:
    """Runs the points of a search. It keeps their steps for as long as they suit."""

    def __init__(
        self,
        meshed: MeshedProblem,
        goal: Goal,
        unknowns: FitVariables,
        trials: Trials[Point],
        comm: Comm | None,
    ) -> None:
        self._goal, self._trials = goal, trials
        self._evaluations = Evaluations(meshed, goal.names, comm)
        runs = self._evaluations.runs({key: meshed.problem[key] for key in unknowns.keys})
        if unused := [key for key in unknowns.keys if key not in runs.keys]:
            raise InputError(f"{unused[0]}: nothing in the problem uses it.")
        assert runs.differentiable
        self.comm, self._moves_a_switch = runs.protocol.comm, runs.differentiable.moves_a_switch()
        ranges = unknowns.upper - unknowns.lower
        self._unknowns = unknowns.rescaled(
            np.where(np.isfinite(ranges) & ~unknowns.logarithmic, ranges, 1)
        )
        first_steps = FIRST_STEP * self._unknowns.slopes(self._unknowns.start)
        self._sizes = dict(zip(unknowns.keys, first_steps, strict=True))
        self._visited: dict[bytes, Point] = {}
        self._steps_from: dict[str, float] = {}  # the numbers that the kept steps were chosen for
        self._wanted_from: dict[str, float] = {}  # those of the latest point, which a resume reads

    def scaled_problem(self) -> ScaledProblem:
        first, goal = self.at(self._start_and_bounds()[0]), self._goal
        value, *slopes = first.results[goal.objective]
        # A key that starts at zero, and has no bounds, gets the size at which it has an effect.
        is_sizeless = self._unknowns.lacks_a_size & np.isinf(
            self._unknowns.upper - self._unknowns.lower
        )
        sizes = (first.spreads[goal.objective] or abs(value)) / np.maximum(np.abs(slopes), 1e-300)
        self._unknowns = self._unknowns.rescaled(
            np.where(is_sizeless & (sizes > 0) & (sizes < 1e100), sizes, 1)
        )
        is_equation = [not own.sign for own in goal.constraints]
        return ScaledProblem(self._evaluate, *self._start_and_bounds(), is_equation)

    def at(self, x: np.ndarray) -> Point:
        numbers = self._unknowns.values(x)
        if (key := np.array([*numbers.values()]).tobytes()) not in self._visited:
            point = self._trials.attempt(tuple(numbers.values()), partial(self._run, numbers))
            self._visited[key], self._wanted_from = point, point.steps_from or self._wanted_from
        return self._visited[key]

    def _start_and_bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where two switches coincide, the result has a kink. Bounds would put them there."""
        unknowns = self._unknowns
        margins = _MARGIN * np.cumsum(self._moves_a_switch) * self._moves_a_switch
        lower, upper = unknowns.lower + margins, unknowns.upper - margins
        return unknowns.start.clip(lower, upper), lower, upper

    def _evaluate(self, x: np.ndarray) -> Evaluation | None:
        if (point := self.at(x)).failure:
            return None
        goal, chain = self._goal, np.append(1, self._unknowns.slopes(x))
        values = {name: chain * own for name, own in point.results.items()}
        rows = [goal.sign * values[goal.objective], *(c.margin(values) for c in goal.constraints)]
        spreads = [
            point.spreads[name] for name in (goal.objective, *(c.left for c in goal.constraints))
        ]
        noise, sizes = point.noises[goal.objective], self._unknowns.sizes(x)
        return Evaluation(np.array(rows), np.array(spreads), noise, sizes)

    def _run(self, numbers: dict[str, float]) -> Point:
        try:
            if self._wanted_from != self._steps_from:  # the search has been resumed
                self._choose_steps(self._wanted_from)
            record = self._evaluations.replay(numbers) or self._choose_steps(numbers)
            if undefined := [
                name for name, own in record.values.items() if not np.isfinite(own).all()
            ]:
                raise SimulationError(f"{undefined[0]}: it or its derivative is not finite.")
        except (InputError, SimulationError) as error:
            # At the start, there is no better point to fall back on.
            if self._trials.count == 1 or isinstance(error, StrainTooLarge):
                raise
            return Point(numbers, {}, failure=str(error))
        results = {name: own.tolist() for name, own in record.values.items()}
        passed = [own.text for own in self._goal.constraints if own.is_passed(record.histories)]
        notes = self._steps_from, passed, self._evaluations.warnings()
        return Point(numbers, results, record.spreads, record.noises, *notes)

    def _choose_steps(self, numbers: dict[str, float]) -> Record:
        runs = self._evaluations.runs(numbers)
        record = checked_run(runs, sizes=self._sizes, keeps_steps=True).finer
        self._evaluations.steps, self._steps_from = record.steps, numbers
        return record
