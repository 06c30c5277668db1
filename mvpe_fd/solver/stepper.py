"""Solves one step, with the solver that suits the problem."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from ..case.output_times import first_step
from ..case.sections import Time, order_of
from ..errors import InputError, SimulationError
from ..fem.assembly import get_values, set_values
from ..mesh.checks.resources import DIRECT_FITS, DIRECT_IS_FAST, cost_of_factorising
from ..model.deformation import Deformation
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import WarnOnce, anywhere
from .buckling.following import Buckling, StableStep
from .buckling.geometric_stiffness import Damping
from .direct import DirectSolver
from .failure import Cause, StepFailure
from .initial_guess import MEMORY, extrapolate, predict
from .iterative.krylov import IterativeSolver
from .limits import Limits
from .newton import Newton
from .nonlinear_system import NonlinearSystem
from .scaling import Scaling

T = TypeVar("T")
RecentLevels = tuple[TimeLevel, ...]  # the last few since a switch of the loads, the latest last
Taken = list[tuple[Step, TimeLevel]]  # steps, each with the level that it led to


def local_tolerance(time: Time) -> float:
    """Return the error allowed in one step, so that all add up to about `time.tolerance`."""
    return (time.tolerance or 1.0) ** (1 + 1 / order_of(time))


class Stepper:
    """Computes the initial state and single steps, and linear solves for their derivatives.

    The steppers of one run share the `topics` that they have warned of.
    """

    def __init__(self, model: Model, topics: dict[str, str] | None = None) -> None:
        self.model, self.warnings = model, WarnOnce(model.comm, topics, model.problem.stage.worded)
        self.equations = NonlinearSystem(model, model.forms.step)
        self.start = NonlinearSystem(model, model.forms.start, self.equations.constrained)
        guards = {term: term.safeguard(self.equations) for term in model.terms}
        self.safeguards = {term.table: own for term, own in guards.items() if own}
        self._penalties = [p for safeguard in self.safeguards.values() for p in safeguard.penalties]
        self.scaling = Scaling(self.equations, self._penalties)
        method, size = model.problem.method, model.size
        is_small = size <= DIRECT_IS_FAST[model.geometry.dimension]
        is_direct = method.solver == "direct" or (method.solver == "auto" and is_small)
        self._has_fallback = (
            method.solver == "auto" and size <= DIRECT_FITS[model.geometry.dimension]
        )
        self._needed = max(local_tolerance(model.problem.time) / 10, 1e-13)
        kind = DirectSolver if is_direct else IterativeSolver
        self.newton = self._newton(kind, method.petsc)
        self._equal_steps: list[tuple[float, TimeLevel]] = []
        self._adjoints: list[np.ndarray] = []  # the last few, for a first guess
        self._linearised_step = Step(0.0, 1.0)
        self.deformation = Deformation(model)
        self.limits = Limits(model, self.deformation)
        self.buckling = Buckling(self) if model.follows_buckling else None

    def initial(self) -> TimeLevel:
        model, solution = self.model, self.model.spaces.solved
        model.coefficients.set_time(0.0)
        level = TimeLevel(self.start.complete(self.start.prescribed()))
        if anywhere(model.comm, ~np.isfinite(level.state[solution])):
            raise InputError("initial: a value is not finite at some vertex.")
        # A load may be undefined at t = 0, where no step takes it.
        np.nan_to_num(level.state, copy=False, posinf=0, neginf=0)
        self._check_state(level._replace(t=first_step(model.problem.time)))
        return level

    def step(
        self, recent: RecentLevels, step: Step, is_tentative: bool = False, locates: bool = False
    ) -> TimeLevel:
        """Return the stable state after a step, or raise StepFailure.

        A step that `locates` the onset of buckling fails if it is too long for that.
        """
        if not self.buckling or (is_tentative and not self.buckling.has_an_onset):
            return self.solve(recent, step, is_tentative)
        level = StableStep(self, recent, step, locates).solve(is_tentative)
        if not is_tentative:
            self.buckling.has_an_onset = bool(level.stability.onsets)
        if push := step.push or level.stability.push:
            stability = level.stability._replace(push=push)
            return level._replace(state=level.state + push.change, stability=stability)
        return level

    def solve(
        self,
        recent: RecentLevels,
        step: Step,
        is_tentative: bool = False,
        guess: TimeLevel | None = None,
        damping: Damping | None = None,
    ) -> TimeLevel:
        """Return a solution of a step's equations, stable or not, or raise StepFailure.

        If the iterative solver fails, the direct one takes over for good, unless the step
        `is_tentative`.
        """
        if self._has_fallback and self._multigrid_is_slow():
            self._use_direct_solver()
        self.model.work.load_past(recent)
        self._prepare(step, recent[-1].state, is_solved=False)
        guesses = self._guesses(recent, step)

        def solve() -> int:
            if self.newton.border:
                self.newton.border.load([guess] if guess else recent, step.t)
            if guess:
                return self.newton.solve([guess.state[self.model.spaces.solved]])
            return self.newton.solve(self._corrected(g, recent[-1], step) for g in guesses)

        self.equations.damping = damping
        try:
            iterations = solve() if is_tentative else self._with_fallback(solve)
        finally:
            self.equations.damping = None
        state = self.equations.complete(
            get_values(self.model.work.unknown), self.newton.reactions()
        )
        new = TimeLevel(state, step.t, iterations, step.ends_on_switch)
        try:
            self._check_state(new)
        except InputError as error:
            raise StepFailure(Cause.ILLEGAL_VALUE, str(error)) from None
        self._check_axis(new)
        self._equal_steps = [] if guess else [*self._equal_steps, (step.length, new)][-MEMORY:]
        return new

    def take(
        self, recent: RecentLevels, step: Step, is_tentative: bool = False, locates: bool = False
    ) -> Taken:
        """Do as `step`. If it has met another stiffness than it began with, repeat it."""
        level = self.step(recent[-step.levels :], step, is_tentative, locates)
        if step.ratio or not self.model.tangents.have_changed(recent[-1], level, self.deformation):
            return [(step, level)]
        repeat = step._replace(is_repeat=True)
        again = self.step((recent[-1], level), repeat, is_tentative, locates)
        return [(step._replace(is_trial=True), level), (repeat, again)]

    def linearise(self, step: Step, result: np.ndarray) -> None:
        """Make `solve_linear` use the Jacobian of this step, whose past is in the workspace."""
        result = result - step.push.change if step.push else result
        self._prepare(step, result, is_solved=True)
        set_values(self.model.work.unknown, result[self.model.spaces.solved])
        if self.newton.border:
            self.newton.border.load([TimeLevel(result)], 0.0)
        self._linearised_step, self.newton.is_linearised = step, False

    def solve_linear(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve with the Jacobian. The rows of the unknown numbers come last."""
        size = len(self.equations.constrained)
        solution = self._solve_for_fixed_numbers(rhs[:size], transposed)
        if not self.newton.border:
            return solution

        def solve(load: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
            return self._solve_or_stop(load, transposed, guess)

        return np.concatenate(self.newton.border.solve(solution, rhs[size:], solve, transposed))

    def respond(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve roughly with the Jacobian for a load on the fields, or raise StepFailure."""

        def solve(rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
            return self._with_fallback(
                lambda: self.newton.solve_linear(rhs, False, guess, tolerance)
            )

        response = solve(load, None)
        if border := self.newton.border:
            return border.solve(response, 0 * border.numbers, solve, transposed=False)[0]
        return response

    def _solve_for_fixed_numbers(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        guess, adjoints = None, self._adjoints if transposed and self.is_iterative else []
        if len(adjoints) >= 3:
            guess = predict(adjoints, 1 / self.scaling.rows, self.model.comm)
        solution = self._solve_or_stop(rhs, transposed, guess)
        adjoints[:] = [*adjoints, solution][-MEMORY:]
        return solution

    def _solve_or_stop(
        self, rhs: np.ndarray, transposed: bool, guess: np.ndarray | None
    ) -> np.ndarray:
        try:
            return self._with_fallback(lambda: self.newton.solve_linear(rhs, transposed, guess))
        except StepFailure as failure:
            t = self._linearised_step.t
            raise SimulationError(f"The derivative stopped at t = {t:g}: {failure}.") from None

    @property
    def is_iterative(self) -> bool:
        return isinstance(self.newton.linear, IterativeSolver)

    def _check_state(self, level: TimeLevel) -> None:
        """Raise InputError if a value that depends on the state is no longer legal."""
        if self.model.samples.uses_state:
            self.model.work.load(level)
            self.model.observe()
            self.model.samples.check_changes(level.time_of_data)

    def _check_axis(self, level: TimeLevel) -> None:
        """Refuse a motion across the axis. One that is given as UFL could not be checked before."""
        model = self.model
        if model.geometry.is_axisymmetric:
            speeds = abs(model.spaces.at_nodes("w", level.state))
            across = speeds[model.spaces.nodes("w").on_axis[model.domain.ids(model.spaces["w"])], 0]
            if anywhere(model.comm, across > 1e-6 * speeds.max(initial=0)):
                raise SimulationError(
                    f"boundary: a point moves across the axis at t = {level.t:g}."
                )

    def _prepare(self, step: Step, state: np.ndarray, is_solved: bool) -> None:
        """Load a step into the workspace, and scale the equations for it."""
        self.model.work.load_step(step)
        self.scaling.update(state[self.model.spaces.solved], is_solved, self.is_iterative)
        if self.scaling.hides_the_mean_pressure and not is_solved:
            self.warnings(
                "sealed",
                "kappa: it is so large that round-off hides the mean pressure of this sealed body, "
                "so the volume may be wrong. A far smaller one keeps the pressure as uniform.",
            )

    def _guesses(self, recent: RecentLevels, step: Step) -> list[np.ndarray]:
        """Return some first guesses for Newton's method, the most promising first."""
        solved = self.model.spaces.solved
        guesses = [recent[-1].state[solved]]
        may_jump = any(c.allows_sudden_motion for c in self.model.meshed.conditions)
        if self._penalties or may_jump or self.model.problem.stage.name:
            guesses.append(guesses[0].copy())  # at rest, as after a sudden displacement
            guesses[-1][self.model.spaces.slices["w"]] = 0
        kept = self._equal_steps
        if kept and (kept[-1][0] != step.length or not math.isclose(kept[-1][1].t, recent[-1].t)):
            kept.clear()
        # The direct solver uses only what a checkpoint holds, so that it resumes to the bit.
        if len(kept) >= 3 and self.is_iterative:
            solutions = [level.state[solved] for _, level in kept]
            guesses.append(predict(solutions, self.scaling.columns, self.model.comm))
        elif len(recent) > 1:
            times, solutions = [f.t for f in recent], [f.state[solved] for f in recent]
            guesses.append(extrapolate(times, solutions, step.t))
        return guesses[::-1]

    def _corrected(self, guess: np.ndarray, before: TimeLevel, step: Step) -> np.ndarray:
        for safeguard in self.safeguards.values():
            guess = safeguard.correct_guess(guess, before, step)
        return self.newton.damping.safe_guess(guess)

    def _with_fallback(self, solve: Callable[[], T]) -> T:
        try:
            return solve()
        except StepFailure as failure:
            may_switch = self._has_fallback and self.is_iterative
            if not (may_switch and failure.cause is Cause.LINEAR_SOLVER):
                raise
        self.warnings("direct", "The iterative solver failed; the direct solver takes over.")
        self._use_direct_solver()
        return solve()

    def _multigrid_is_slow(self) -> bool:
        """Whether the direct solver would have been twice as fast so far, as on slender cells."""
        linear, model = self.newton.linear, self.model
        if not isinstance(linear, IterativeSolver) or model.problem.method.petsc:
            return False
        cost = cost_of_factorising(model.geometry.dimension, model.spaces["w"].dim())
        # Ten factorisations more pay for the direct solver's set-up.
        return linear.iterations > 2 * cost * (linear.linearisations + 10)

    def _use_direct_solver(self) -> None:
        self.newton = self._newton(DirectSolver, {})

    def _newton(
        self, kind: type[DirectSolver | IterativeSolver], petsc: Mapping[str, Any]
    ) -> Newton:
        safeguards = self.safeguards.values()
        return Newton(self.equations, self.scaling, safeguards, kind, petsc, self._needed)
