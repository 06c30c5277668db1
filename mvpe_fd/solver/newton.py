"""Newton's method for one step, by PETSc's SNES, and linear solves with its Jacobian."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import PETSc

from ..case.solid_laws import has_hyperelastic_law
from ..fem.assembly import get_values, set_values, temporarily
from ..parallel import total
from ..physics.species.safeguard import SpeciesSafeguards
from ..physics.tools.contact import PENALTY
from .border import ForceBalance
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
_TOOL_RESPONSE = 1e-3  # the tolerance of the response to the travel of a tool
_PERTURBATION = 1e-9  # far above round-off, and far below any nonlinearity
_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """Solves the scaled equations of a step for the workspace's unknown.

    `kind` is the class of linear solver, and `overrides` are the user's PETSc options. Unless the
    problem states a tolerance, it is at most the one that is `needed` by adaptive steps.
    `residuals` holds the norms of the last solve. `solve_linear` reuses its Jacobian while
    `is_linearised`.
    """

    def __init__(
        self,
        equations: NonlinearSystem,
        scaling: Scaling,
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
        self.damping, self.species = NewtonDamping(model), SpeciesSafeguards(equations)
        self.balance = ForceBalance(equations) if equations.scheme.travels else None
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
        self._max_iterations = snes.max_it * (2 if self.species.rooted or model.meshed.tools else 1)
        snes.setConvergenceTest(weakly(self._test))
        if self.damping.is_needed or model.spaces.species:
            snes.setLineSearchPreCheck(weakly(self._damp))
            snes.setTolerances(max_it=self._max_iterations + _MAX_DAMPED_ITERATIONS)

    def solve(self, guesses: Iterable[np.ndarray]) -> int:
        """Solve from the best guess. Return the number of iterations, or raise StepFailure."""
        held, columns = self.equations.held, self._scaling.columns
        self._held_values = self.equations.prescribed()[held]
        speeds = self._unit_strain / float(self._model.coefficients.dt.dat.data_ro[0])
        floor = self._norm(speeds * columns[self._model.spaces.slices["w"]])
        self._convergence = Convergence(
            self._scaling, self.tolerance, weakly(self._round_off), floor
        )
        self.residuals, self._damped = [], 0
        self._is_solved = self.is_linearised = False
        with self._options.in_use(), np.errstate(all="ignore"):
            self._start_from(guesses)
            self._snes.solve(None, self._x)
            if self._snes.its:
                self._options.report_unused()
        if tools := self._model.forms.tools:  # in case a linear solve has failed
            tools.linearise_at(None)
        solution = self._x.array_r / columns
        solution[held] = self._held_values
        set_values(self._model.work.unknown, solution)

        if self.residuals and self.damping.inverts_a_cell():
            raise StepFailure(Cause.INVERTED_CELL)
        if self._snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE:
            raise StepFailure(Cause.LINEAR_SOLVER)
        if not (self.residuals and math.isfinite(self.residuals[-1])):
            raise StepFailure(Cause.NOT_FINITE)
        if self.damping.has_negative_permeability():
            raise StepFailure(Cause.NEGATIVE_PERMEABILITY)
        if not self._is_solved:  # whatever reason PETSc gives
            raise StepFailure(Cause.DIVERGED)
        if name := self.species.clip_round_off(solution, self.tolerance):
            message = f"the species {name} grows too fast for the step"
            raise StepFailure(Cause.SPECIES_GROWTH, message)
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
        round_off = _ROUND_OFF * (PENALTY if self._model.meshed.tools else 1)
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

    def solve_roughly(self, load: np.ndarray) -> np.ndarray:
        """Solve for a scaled load with the Jacobian of the last iteration, to about 1%."""
        if not self._snes.its:  # there is no such Jacobian
            return np.zeros_like(load)
        self._rhs.array[:] = load
        with self._options.in_use():
            self._snes.ksp.setTolerances(rtol=1e-2, atol=0)
            self.linear.solve(self._rhs, self._x, False)
        return self._x.array_r * (self._snes.ksp.getConvergedReason() > 0)

    def _damped_guess(self, guess: np.ndarray) -> np.ndarray:
        """Shorten a guess's motion as an update's: it could also carry a law past a pole."""
        if not self.damping.is_needed:
            return guess
        motion, velocity = np.zeros_like(guess), self._model.spaces.slices["w"]
        motion[velocity] = guess[velocity]
        return guess - (1 - self.damping.safe_fraction(guess - motion, motion)) * motion

    def _start_from(self, guesses: Iterable[np.ndarray]) -> None:
        """Take the guess with the least residual. If the first is very good, try no other."""
        trials, norms = [], []
        for guess in guesses:
            x = self._damped_guess(guess) * self._scaling.columns
            trials.append((x, self._evaluate(x)))
            norms.append(self._norm(self._with_prescribed_rows(*trials[-1])))
            if norms[0] < _GOOD_GUESS * self._norm(x):
                break
        self._x.array[:], self._first_residual = trials[np.nan_to_num(norms, nan=np.inf).argmin()]

    def _norm(self, values: np.ndarray) -> float:
        return math.sqrt(total(self._model.comm, values @ values))

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """Return the scaled residual, with the reactions still in the prescribed rows."""
        set_values(self._model.work.unknown, x / self._scaling.columns)
        return self.equations.residual() * self._scaling.free_rows

    def _with_prescribed_rows(self, x: np.ndarray, evaluated: np.ndarray) -> np.ndarray:
        """Return the residual with x − g in the rows whose value g is prescribed."""
        held, residual = self.equations.held, evaluated.copy()
        residual[held] = x[held] - self._scaling.columns[held] * self._held_values
        return residual

    def _round_off(self, size: float) -> np.ndarray:
        """Estimate how the residual varies with random errors of this relative size."""
        factors, past = self._random_factors, self._model.work.past
        x = self._x.array_r * factors[self._model.spaces.solved]
        shift, u = np.zeros_like(factors), self._model.spaces.slices["u"]
        shift[u] = (factors[u] - 1) * self._unit_strain
        with temporarily({level: get_values(level) * factors[::-1] + shift for level in past}):
            perturbed = self._with_prescribed_rows(x, self._evaluate(x))
        return (perturbed - self._snes.getFunction()[0].array_r) * size / _PERTURBATION

    @cached_property
    def _unit_strain(self) -> np.ndarray | float:
        """The displacement of each node that would strain its cells by 1, for a law in F.

        Such a law adds 1 to the strain, and so has the round-off of 1 however small the strain is.
        So has the gap to a tool.
        """
        problem, spaces = self._model.problem, self._model.spaces
        if not (has_hyperelastic_law(problem) or problem.laws.stress or problem.tools):
            return 0.0
        return spaces.spacings

    @cached_property
    def _random_factors(self) -> np.ndarray:
        return np.random.default_rng(0).normal(1, _PERTURBATION, self._model.spaces.size)

    def _residual(self, _snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self.balance:
            set_values(self._model.work.unknown, x.array_r / self._scaling.columns)
            if self.balance.bring_into_contact():
                self._first_residual = None
        evaluated = (
            self._evaluate(x.array_r) if self._first_residual is None else self._first_residual
        )
        self._first_residual = None
        self._reactions = np.where(self.equations.held, evaluated, 0)
        f.array[:] = self._with_prescribed_rows(x.array_r, evaluated)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        set_values(self._model.work.unknown, x.array_r / self._scaling.columns)
        if tools := self._model.forms.tools:
            tools.linearise_at(self.equations.updates())
        self.linear.linearise(new_step=snes.its == 0 or self._damped == snes.its)

    def _damp(self, x: PETSc.Vec, decrement: PETSc.Vec) -> bool:
        """Limit a Newton update in place. SNES calls this before it takes the update."""
        columns, fraction = self._scaling.columns, 1.0
        retreat = self._balance_forces(decrement) if self.balance else 0.0
        if tools := self._model.forms.tools:
            tools.linearise_at(None)
        self.species.limit_update(x.array_r, decrement.array, self._snes.getFunction()[0].array_r)
        if self.damping.is_needed:
            fraction = self.damping.safe_fraction(x.array_r / columns, -decrement.array_r / columns)
        if self._model.meshed.tools and self._is_cycling():
            fraction /= 2
        decrement.scale(fraction)
        if self.balance:
            self.balance.travels -= fraction * retreat
        if fraction < 1:
            self._damped += 1
        return True

    def _is_cycling(self) -> bool:
        """Whether an earlier residual is back, as when nodes touch a tool and leave it in turn."""
        *earlier, latest = self.residuals
        return any(math.isclose(latest, other, rel_tol=1e-2) for other in earlier[:-1])

    def _balance_forces(self, decrement: PETSc.Vec) -> Any:
        """Let the tools under a force move too. Change the decrement, and return theirs."""
        assert self.balance
        columns, self.is_linearised = self._scaling.columns, True
        try:
            both = self.balance.solve(
                decrement.array_r / columns,
                self.balance.residuals(),
                lambda load, guess: self.solve_linear(load, False, guess, _TOOL_RESPONSE),
                transposed=False,
            )
        except (StepFailure, np.linalg.LinAlgError):  # PETSc cannot pass an exception on
            both = np.nan * columns, 0 * self.balance.travels
        decrement.array[:], self.is_linearised = both[0] * columns, False
        return both[1]

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Tell SNES whether to go on, and set the tolerance of the next linear solve."""
        self.residuals.append(norms[2])
        residual = snes.getFunction()[0].array_r
        if not math.isfinite(norms[2]):
            return _Reason.DIVERGED_DTOL
        if self.balance:
            unbalanced = self._scaling.free_rows * self.balance.unbalanced_forces()
            residual = residual + np.copysign(unbalanced, residual)
        self._is_solved = self._convergence.is_reached(self._x.array_r, residual, self._reactions)
        if self._is_solved:
            return _Reason.CONVERGED_FNORM_RELATIVE
        # A species that starts from zero, and is fed by another that does, has no scale yet.
        # And a node that enters a tool meets its penalty.
        may_leap = self._model.spaces.species or self._model.meshed.tools
        if norms[2] > (1e30 if may_leap else 1e8) * max(self.residuals[:2]):
            return _Reason.DIVERGED_DTOL
        if iteration - self._damped >= self._max_iterations:
            return _Reason.DIVERGED_MAX_IT
        if self._fixed_forcing:
            snes.ksp.setTolerances(rtol=self._fixed_forcing, atol=0)
        else:
            snes.ksp.setTolerances(rtol=0, atol=self._convergence.linear_goal)
        return _Reason.ITERATING
