"""Newton's method for one step, by PETSc's SNES, and linear solves with its Jacobian."""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import PETSc

from ..case.quantities import INVARIANTS
from ..case.solid_laws import has_hyperelastic_law, has_nonlinear_term
from ..fem.assembly import get_values, set_values, temporarily
from ..parallel import total
from ..physics.safeguards import Safeguard
from .border import Border
from .convergence import Convergence
from .damping import NewtonDamping
from .direct import DirectSolver
from .failure import Cause, StepFailure
from .iterative.krylov import IterativeSolver
from .nonlinear_system import NonlinearSystem
from .petsc_callbacks import weakly
from .petsc_options import Options
from .scaling import Scaling

_OPTIONS = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": 25}
_MAX_DAMPED_ITERATIONS = 60
_MAX_REFINEMENTS = 10
_ROUND_OFF = 1e-14
_GOOD_GUESS = 1e-3  # its scaled residual, over its size
_BORDER_TOLERANCE = 1e-3  # of the response to an unknown number
_PERTURBATION = 1e-9  # far above round-off, and far below any nonlinearity
_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """Solves the scaled equations of a step for the workspace's unknown.

    The terms' `safeguards` may correct each guess, update and solution. `kind` is the class of
    linear solver, and `overrides` are the user's PETSc options. Unless the problem states a
    tolerance, it is at most the one that is `needed` by adaptive steps. `residuals` holds the norms
    of the last solve. `solve_linear` reuses its Jacobian while `is_linearised`.
    """

    def __init__(
        self,
        equations: NonlinearSystem,
        scaling: Scaling,
        safeguards: Collection[Safeguard],
        kind: type[DirectSolver] | type[IterativeSolver],
        overrides: Mapping[str, Any],
        needed: float,
    ) -> None:
        self.equations, self._model, self._scaling = equations, equations.model, scaling
        model = self._model
        self.tolerance = model.problem.method.tolerance or min(kind.tolerance, needed)
        self.is_linearised = False
        self.residuals: list[float] = []
        self._first_residual: np.ndarray | None = None  # kept until SNES asks for it
        self._safeguards = safeguards
        self._penalties = [penalty for own in safeguards for penalty in own.penalties]
        self._stiffest = max([1, *(p.size for p in self._penalties if p.field == "w")])
        self.damping = NewtonDamping(model, bool(self._penalties))
        self.border = Border(equations) if equations.scheme.numbers else None
        self._x, self._rhs, self._change = (equations.new_vector() for _ in range(3))

        self._snes = snes = PETSc.SNES().create(model.spaces.unknown.comm)
        defaults = _OPTIONS | kind.options(model.geometry.dimension)
        self._options = Options(defaults, overrides, model.comm)
        snes.setOptionsPrefix(self._options.prefix)
        with self._options.setting_up():
            self.linear = kind(equations, scaling, snes.ksp)
            snes.setFunction(weakly(self._residual), equations.new_vector())
            snes.setJacobian(weakly(self._jacobian), self.linear.operator)
            snes.setFromOptions()
        self._fixed_forcing = snes.ksp.rtol if "ksp_rtol" in overrides else None
        self._max_iterations = snes.max_it * (2 if any(s.slows_newton for s in safeguards) else 1)
        snes.setConvergenceTest(weakly(self._test))
        if self.damping.is_needed or safeguards or self.border:
            snes.setLineSearchPreCheck(weakly(self._damp))
            snes.setTolerances(max_it=self._max_iterations + _MAX_DAMPED_ITERATIONS)

    def solve(self, guesses: Iterable[np.ndarray]) -> int:
        """Solve from the best guess. Return the number of iterations, or raise StepFailure."""
        constrained, columns = self.equations.constrained, self._scaling.columns
        self._prescribed_values = self.equations.prescribed()[constrained]
        speeds = self._unit_strain / float(self._model.coefficients.dt.dat.data_ro[0])
        floor = self._stiffest * self._norm(speeds * columns[self._model.spaces.slices["w"]])
        self._convergence = Convergence(
            self._scaling, self.tolerance, weakly(self._round_off), floor, self._least() * columns
        )
        self.residuals, self._damped = [], 0
        self._is_solved = self.is_linearised = False
        with self._options.in_use(), np.errstate(all="ignore"):
            self._start_from(guesses)
            self._snes.solve(None, self._x)
            if self._snes.its:
                self._options.report_unused()
        self._approximate_jacobian(False)  # in case a linear solve has failed
        solution = self._x.array_r / columns
        solution[constrained] = self._prescribed_values
        set_values(self._model.work.unknown, solution)

        if self.residuals and self.damping.inverts_a_cell():
            raise StepFailure(Cause.INVERTED_CELL)
        if self._snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
            raise StepFailure(Cause.LINEAR_SOLVER)
        if not (self.residuals and math.isfinite(self.residuals[-1])):
            raise StepFailure(Cause.NOT_FINITE)
        if self.damping.has_negative_permeability():
            raise StepFailure(Cause.NEGATIVE_PERMEABILITY)
        if not self._is_solved or self.damping.poles.are_crossed():  # whatever PETSc says
            raise StepFailure(Cause.DIVERGED)
        for safeguard in self._safeguards:
            safeguard.check_solution(solution, self.tolerance)
        set_values(self._model.work.unknown, solution)
        return self._snes.its

    def reactions(self) -> np.ndarray:
        """Return the last solve's residual in the prescribed rows, in the problem's own units."""
        return self._reactions / self._scaling.free_rows

    def solve_linear(
        self, rhs: np.ndarray, transposed: bool, guess: np.ndarray | None, tolerance: float = 0
    ) -> np.ndarray:
        """Solve with the Jacobian at the workspace's unknown, in the problem's own units.

        The solution is refined until its true residual is small, so that no PETSc option can make a
        derivative inexact. The `tolerance` is by default Newton's.
        """
        scaling, ksp, operator = self._scaling, self._snes.ksp, self.linear.operator
        load = rhs / scaling.columns if transposed else rhs * scaling.rows
        goal = (tolerance or self.tolerance) * self._norm(load) * scaling.without_penalties(load)
        solution, change = np.zeros_like(rhs), self._change
        round_off = _ROUND_OFF * self._stiffest
        if goal == 0:
            return solution
        unscale = scaling.rows if transposed else 1 / scaling.columns

        def residual_norm() -> float:
            change.array[:] = solution
            (operator.multTranspose if transposed else operator.mult)(change, self._rhs)
            self._rhs.array[:] = load - self._rhs.array_r
            return self._rhs.norm()

        with self._options.in_use():
            if not self.is_linearised:
                self.linear.linearise(new_step=True)
                ksp.setOperators(operator)
                self.is_linearised = True
            if isinstance(self.linear, DirectSolver):  # so that a run resumes to the bit
                guess = None
            if guess is not None:
                solution += guess / unscale
            if guess is None or not residual_norm() < self._norm(load):
                solution[:], self._rhs.array[:] = 0, load
            for _ in range(_MAX_REFINEMENTS):
                ksp.setTolerances(rtol=0, atol=0.9 * goal)
                self.linear.solve(self._rhs, change, transposed)
                solution += change.array_r
                if residual_norm() <= max(goal, round_off * change.norm()) < math.inf:
                    return solution * unscale
                if ksp.getConvergedReason() < 0:
                    break
        raise StepFailure(Cause.LINEAR_SOLVER)

    def _least(self) -> np.ndarray:
        """An equilibrium is judged by its whole displacement, as its last step may add nothing."""
        model, least = self._model, np.zeros(len(self.equations.constrained))
        if model.work.dilation != 1:
            u = get_values(model.work.state)[model.spaces.slices["u"]]
            least[model.spaces.slices["w"]] = abs(u) / model.coefficients.dt.dat.data_ro[0]
        return least

    def _start_from(self, guesses: Iterable[np.ndarray]) -> None:
        """Take the guess with the least residual. If the first is very good, try no other."""
        trials, norms = [], []
        for guess in guesses:
            x = guess * self._scaling.columns
            trials.append((x, self._evaluate(x)))
            norms.append(self._norm(self._with_prescribed_rows(*trials[-1])))
            if norms[0] < _GOOD_GUESS * self._norm(x):
                break
        self._x.array[:], self._first_residual = trials[np.nan_to_num(norms, nan=np.inf).argmin()]

    def _norm(self, values: np.ndarray) -> float:
        return math.sqrt(total(self._model.comm, values @ values))

    def _load(self, x: np.ndarray) -> None:
        set_values(self._model.work.unknown, x / self._scaling.columns)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """Return the scaled residual, with the reactions still in the prescribed rows."""
        self._load(x)
        residual = self.equations.residual()
        if self.equations.damping:
            self.equations.damping.add_force(x / self._scaling.columns, residual)
        return residual * self._scaling.free_rows

    def _with_prescribed_rows(self, x: np.ndarray, evaluated: np.ndarray) -> np.ndarray:
        """Return the residual with x − g in the rows whose value g is prescribed."""
        constrained, residual = self.equations.constrained, evaluated.copy()
        residual[constrained] = (
            x[constrained] - self._scaling.columns[constrained] * self._prescribed_values
        )
        return residual

    def _round_off(self, size: float) -> np.ndarray:
        """Estimate how the residual varies with random errors of this relative size."""
        factors, past = self._random_factors, self._model.work.past
        spaces, columns = self._model.spaces, self._scaling.columns
        x = self._x.array_r * factors[spaces.solved]
        p = (x / columns)[spaces.slices["p"]]
        for inner in (spaces.slices[name] for name in spaces.inner):  # they share p's round-off
            x[inner] += (factors[inner] - 1) * p * columns[inner]
        shift, u = np.zeros_like(factors), spaces.slices["u"]
        shift[u] = (factors[u] - 1) * self._unit_strain
        with temporarily({level: get_values(level) * factors[::-1] + shift for level in past}):
            perturbed = self._with_prescribed_rows(x, self._evaluate(x))
        noise = (perturbed - self._snes.getFunction()[0].array_r) / _PERTURBATION
        # No perturbation shows the round-off in the sum of inflows and outflows that balance.
        x[spaces.pressure] = 0
        noise[spaces.pressure] += abs(self._with_prescribed_rows(x, self._evaluate(x)))[
            spaces.pressure
        ]
        return size * noise

    @cached_property
    def _unit_strain(self) -> np.ndarray | float:
        """The displacement of each node that would strain its cells by 1, for a law in F.

        Such a law adds 1 to the strain, and so has the round-off of 1 however small the strain is.
        So has a value that depends on J or an invariant, and the gap on which a penalty acts.
        """
        model, problem = self._model, self._model.problem
        is_in_f = (
            has_hyperelastic_law(problem) or problem.laws.stress or has_nonlinear_term(problem)
        )
        names = (problem.state_names(value) for *_, value in problem.quantities())
        uses_j = any(own & {"J", *INVARIANTS} for own in names)
        return model.spaces.spacings if is_in_f or uses_j or self._penalties else 0.0

    @cached_property
    def _random_factors(self) -> np.ndarray:
        return np.random.default_rng(0).normal(1, _PERTURBATION, self._model.spaces.size)

    # SNES calls the rest, in this order in each iteration.

    def _residual(self, _snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        evaluated, self._first_residual = self._first_residual, None
        if self.border:
            self._load(x.array_r)
            if sum(safeguard.correct_numbers() for safeguard in self._safeguards):
                evaluated = None
        if evaluated is None:
            evaluated = self._evaluate(x.array_r)
        self._reactions = np.where(self.equations.constrained, evaluated, 0)
        f.array[:] = self._with_prescribed_rows(x.array_r, evaluated)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Tell SNES whether to go on, and set the tolerance of the next linear solve."""
        *_, norm = norms
        self.residuals.append(norm)
        if not math.isfinite(norm):
            return _Reason.DIVERGED_DTOL
        residual = snes.getFunction()[0].array_r
        if self.border:
            unbalanced = self._scaling.free_rows * self.border.unbalanced_forces()
            residual = residual + np.copysign(unbalanced, residual)
        self._is_solved = self._convergence.is_reached(self._x.array_r, residual, self._reactions)
        if self._is_solved:
            return _Reason.CONVERGED_FNORM_RELATIVE
        # The residual leaps when a penalty sets in, or a field that had no scale leaves zero.
        may_leap = self._penalties or self._model.spaces.in_block
        if norm > (1e30 if may_leap else 1e8) * max(self.residuals[:2]):
            return _Reason.DIVERGED_DTOL
        if iteration - self._damped >= self._max_iterations:
            return _Reason.DIVERGED_MAX_IT
        if self._fixed_forcing:
            snes.ksp.setTolerances(rtol=self._fixed_forcing, atol=0)
        else:
            snes.ksp.setTolerances(rtol=0, atol=self._convergence.linear_goal)
        return _Reason.ITERATING

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        self._load(x.array_r)
        self._approximate_jacobian(True)
        self.linear.linearise(new_step=snes.its == 0 or self._damped == snes.its)

    def _damp(self, x: PETSc.Vec, decrement: PETSc.Vec) -> bool:
        """Complete and limit the decrement in place, before SNES subtracts it from x."""
        of_numbers = self._solve_with_the_border(decrement) if self.border else np.empty(0)
        self._approximate_jacobian(False)
        for safeguard in self._safeguards:
            safeguard.limit_update(x.array_r, decrement.array, self._snes.getFunction()[0].array_r)
        fraction = self._safe_fraction(x.array_r, decrement.array_r)
        decrement.scale(fraction)
        if self.border:
            self.border.numbers -= fraction * of_numbers
        if fraction < 1:
            self._damped += 1
        return True

    def _safe_fraction(self, x: np.ndarray, decrement: np.ndarray) -> float:
        if not self.damping.is_needed:
            return 1.0
        columns = self._scaling.columns
        fraction = self.damping.safe_fraction(x / columns, -decrement / columns)
        # An earlier residual comes back when nodes enter a penalty's range and leave it in turn.
        *earlier, _, latest = [math.nan, *self.residuals]
        is_cycling = any(math.isclose(latest, other, rel_tol=1e-2) for other in earlier)
        return fraction / 2 if self._penalties and is_cycling else fraction

    def _solve_with_the_border(self, decrement: PETSc.Vec) -> np.ndarray:
        """Let the unknown numbers change too. Correct the decrement for that, and return theirs."""
        assert self.border
        columns, self.is_linearised = self._scaling.columns, True

        def solve(load: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
            return self.solve_linear(load, False, guess, _BORDER_TOLERANCE)

        try:
            of_fields, of_numbers = self.border.solve(
                decrement.array_r / columns, self.border.residuals(), solve, transposed=False
            )
        except (StepFailure, np.linalg.LinAlgError):  # PETSc cannot pass an exception on
            of_fields, of_numbers = np.nan * columns, 0 * self.border.numbers
        decrement.array[:], self.is_linearised = of_fields * columns, False
        return of_numbers

    def _approximate_jacobian(self, is_on: bool) -> None:
        for safeguard in self._safeguards:
            safeguard.approximate_jacobian(is_on)
