"""One SNES solve on the scaled mixed system, and linear solves with its Jacobian."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from firedrake import PETSc
from petsctools import OptionsManager

from ..errors import InputError
from ..model.assembly import put
from ..parallel import warn
from .branch import Branch
from .callbacks import weakly
from .direct import Direct
from .equations import Equations
from .iterative import Iterative
from .scaling import Scaling

_OPTIONS = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": 25}
_MAX_REFINEMENTS = 10
_ROUND_OFF = 1e-14
_LOOSEST_FORCING = 1e-2
_Reason = PETSc.SNES.ConvergedReason


class StepFailure(Exception):
    """`linear` tells that the linear solver gave up on a sound geometry."""

    def __init__(self, what: str, linear: bool = False) -> None:
        super().__init__(what)
        self.linear = linear


class Newton:
    """Solves for `model.work.unknown`. `residuals` are the scaled norms of the last solve."""

    def __init__(
        self,
        equations: Equations,
        scaling: Scaling,
        kind: type[Direct] | type[Iterative],
        overrides: Mapping[str, Any],
    ) -> None:
        self.equations, self._model, self._scaling = equations, equations.model, scaling
        self._branch = Branch(self._model)
        method = self._model.problem.method
        self.tolerance = method.tolerance or kind.tolerance
        self.residuals: list[float] = []
        self._x, self._rhs = equations.new_vector(), equations.new_vector()

        self._snes = PETSc.SNES().create(self._model.spaces.unknown.comm)
        # A bare flag means true, also to the monitors, which would take "true" for a viewer.
        flags = {name: None if value is True else value for name, value in overrides.items()}
        defaults = _OPTIONS | kind.options(self._model.geometry.dimension)
        self._options = OptionsManager(defaults | flags, None)
        self._snes.setOptionsPrefix(self._options.options_prefix)
        try:
            with self._options.inserted_options():
                self.linear = kind(equations, scaling, self._snes.ksp)
                self._snes.setFunction(weakly(self._residual), equations.new_vector())
                self._snes.setJacobian(weakly(self._jacobian), self.linear.operator)
                self._snes.setFromOptions()
                prefix = self._options.options_prefix
                self._unconfirmed = [k for k in overrides if not PETSc.Options().used(prefix + k)]
        except PETSc.Error as error:
            reason = str(error).splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"method.petsc: PETSc refuses these options: {reason}") from None
        self._fixed_forcing = self._snes.ksp.rtol if "ksp_rtol" in overrides else None
        self._snes.setConvergenceTest(weakly(self._test))

    def solve(self, guesses: Sequence[np.ndarray]) -> int:
        """Start from the best of the guesses; return the number of iterations."""
        self._held_values = self.equations.prescribed()[self.equations.held]
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        starts = [guess * self._scaling.columns for guess in guesses]
        if len(starts) > 1:
            trials = [(x, self._evaluate(x)) for x in starts]
            self._last = min(
                trials, key=lambda trial: np.nan_to_num(self._norm(trial[1]), nan=np.inf)
            )
            starts = [self._last[0]]
        self._x.array[:] = starts[0]
        self.residuals = []
        with self._options.inserted_options(), np.errstate(all="ignore"):
            self._snes.solve(None, self._x)
            if self._snes.its:
                self._report_unused()
        solution = self._x.array_r / self._scaling.columns
        solution[self.equations.held] = self._held_values
        put(self._model.work.unknown, solution)

        reason = self._snes.getConvergedReason()
        if self.residuals and self._branch.inverts_a_cell():
            raise StepFailure("a cell turned inside out")
        if reason == _Reason.DIVERGED_LINEAR_SOLVE:
            raise StepFailure("the linear solver failed", linear=True)
        if reason < 0:
            finite = self.residuals and math.isfinite(self.residuals[-1])
            raise StepFailure(
                "Newton's method diverged" if finite else "the residual is not finite"
            )
        return self._snes.its

    def solve_linear(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve with the Jacobian at `model.work.unknown`, in the problem's own units.

        The true residual decides, so that no PETSc option can make a derivative inexact.
        """
        scaling, ksp, operator = self._scaling, self._snes.ksp, self.linear.operator
        load = rhs / scaling.columns if transposed else rhs * scaling.rows
        goal, solution = self.tolerance * self._norm(load), np.zeros_like(rhs)
        if goal == 0:
            return solution
        self._rhs.array[:] = load
        with self._options.inserted_options():
            self.linear.linearise(new_step=True)
            ksp.setOperators(operator)
            for _ in range(_MAX_REFINEMENTS):
                ksp.setTolerances(rtol=0, atol=0.9 * goal)
                self.linear.solve(self._rhs, self._x, transposed)
                solution += self._x.array_r
                self._x.array[:] = solution
                (operator.multTranspose if transposed else operator.mult)(self._x, self._rhs)
                self._rhs.array[:] = load - self._rhs.array_r
                if self._rhs.norm() <= max(goal, _ROUND_OFF * self._x.norm()) < math.inf:
                    return solution * scaling.rows if transposed else solution / scaling.columns
                if ksp.getConvergedReason() < 0:
                    break
        raise StepFailure("the linear solver failed", linear=True)

    def _report_unused(self) -> None:
        """PETSc reads some options only at the first solve, and ignores misspelt ones."""
        prefix, database = self._options.options_prefix, PETSc.Options()
        if unused := [name for name in self._unconfirmed if not database.used(prefix + name)]:
            warn(self._model.comm, f"method.petsc: the solver did not use {', '.join(unused)}.")
        self._unconfirmed = []

    def _norm(self, values: np.ndarray) -> float:
        return math.hypot(*self._scaling.norms(values))

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """The scaled residual, with the reactions still in the Dirichlet rows."""
        put(self._model.work.unknown, x / self._scaling.columns)
        return self.equations.residual() * self._scaling.free_rows

    def _residual(self, _snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        held, values = self.equations.held, x.array_r
        residual = self._last[1] if self._last else self._evaluate(values)
        self._last = None
        self._reactions = self._norm(held * residual)
        residual[held] = values[held] - self._scaling.columns[held] * self._held_values
        f.array[:] = residual

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        put(self._model.work.unknown, x.array_r / self._scaling.columns)
        self.linear.linearise(new_step=snes.its == 0)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        total, history = norms[2], self.residuals
        history.append(total)
        if not total <= 1e8 * history[0]:
            return _Reason.DIVERGED_DTOL
        fields = self._scaling.norms(snes.getFunction()[0].array_r)
        # A slow drift must not be mistaken for rest, so only round-off ends a step at once.
        targets, stall = self._scaling.targets(self._x.array_r, self._reactions, self.tolerance)
        at_rest = total <= 1e-4 * stall
        if at_rest or (iteration and (fields <= targets).all()):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if iteration and history[-2] / 2 < total <= stall:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration >= snes.max_it:
            return _Reason.DIVERGED_MAX_IT
        # Eisenstat and Walker's second choice, but no further than the fields need.
        forcing = 0.9 * (total / history[-2]) ** 2 if iteration else _LOOSEST_FORCING
        snes.ksp.setTolerances(
            rtol=self._fixed_forcing or min(forcing, _LOOSEST_FORCING),
            atol=min(0.5 * targets.min(), 0.1 * total),
        )
        return _Reason.ITERATING
