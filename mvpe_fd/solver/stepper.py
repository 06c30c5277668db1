"""Advances a state by one step of the time grid, in shorter steps if it must."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ..checks.cautions import cautions
from ..checks.monotonicity import shortfall
from ..checks.resources import DIRECT_FITS, DIRECT_IS_FASTER
from ..errors import InputError, SimulationError
from ..model.assembly import flat
from ..model.model import Model
from ..model.workspace import Frame
from ..parallel import anywhere, warn
from .diagnosis import diagnose
from .direct import Direct
from .equations import Equations
from .iterative import Iterative
from .newton import Newton, StepFailure
from .prediction import MEMORY, predict
from .scaling import Scaling

T = TypeVar("T")
MAX_HALVINGS = 10


class Stepper:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.start = Equations(model, model.forms.start)
        self.equations = Equations(model, model.forms.step)
        self._scaling = Scaling(model, self.equations.held)
        choice, dimension = model.problem.method.solver, model.geometry.dimension
        if choice == "auto":
            choice = (
                "direct"
                if model.spaces.unknown.dim() <= DIRECT_IS_FASTER[dimension]
                else "iterative"
            )
        kind = Direct if choice == "direct" else Iterative
        self.newton = Newton(self.equations, self._scaling, kind, model.problem.method.petsc)
        self._trail: list[Frame] = []
        self._warned: set[str] = set()
        self._judged: tuple | None = None
        for caution in cautions(model.layout):
            warn(model.comm, caution)

    def silence_beta_warning(self) -> None:
        self._warned.add("beta")

    def _warn_about_beta(self, frame: Frame) -> None:
        model, beta = self.model, self.model.problem.method.beta
        now = (model.problem, frame.dt, model.samples.material_changes and frame.t)
        if "beta" not in self._warned and beta != "auto" and now != self._judged:
            self._judged, material = now, model.samples.material(frame.t)
            end = model.problem.time.end
            if message := shortfall(beta, model.geometry, material, frame.dt, end):
                self._warn_once("beta", message)

    def initial(self) -> Frame:
        model = self.model
        model.coefficients.set_time(0.0)
        state = self.start.complete(self.start.prescribed())
        if anywhere(model.comm, ~np.isfinite(state)):
            raise InputError("initial: a value is not finite at some vertex.")
        return Frame(state)

    def advance(self, frame: Frame, index: int) -> Iterator[Frame]:
        """The frames up to the time of step `index`: one, unless the step had to be split."""
        time = self.model.problem.time
        start, end, length = frame.t, time.at(index), time.length(index)
        done, share = 0.0, 1.0  # binary fractions, so that their sums are exact
        while done < 1:
            t = end if done + share == 1 else start + (done + share) * length
            try:
                self.model.samples.check_changes(t)
            except InputError as error:
                raise SimulationError(f"Stopped at t = {frame.t:g}. {error}") from None
            try:
                frame = self.step(frame, t, share * length)
            except StepFailure as failure:
                if share <= 0.5**MAX_HALVINGS:
                    raise SimulationError(
                        diagnose(self.model, frame.t, failure, share * length)
                    ) from None
                self._warn_once(
                    "split", f"At t = {t:g} {failure}; such steps are retried in parts."
                )
                share /= 2
                continue
            self._warn_about_beta(frame)
            yield frame
            done += share
            if done % (2 * share) == 0:
                share *= 2

    def step(self, old: Frame, t: float, dt: float) -> Frame:
        """One backward Euler step, or StepFailure."""
        self.model.work.load(old.state, t, dt)
        self._scaling.update(t, dt)
        if not self._trail or self._trail[-1].t != old.t:
            self._trail = [old]
        guesses = self._guesses(dt)
        iterations = self._with_fallback(lambda: self.newton.solve(guesses))
        new = Frame(self.equations.complete(flat(self.model.work.unknown)), t, dt, iterations)
        self._trail = [frame for frame in (*self._trail, new) if frame.dt == dt][-MEMORY:]
        return new

    def solve_linear(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """With the Jacobian of the step that the workspace holds."""
        coefficients = self.model.coefficients
        t, dt = (float(number.dat.data_ro[0]) for number in (coefficients.t, coefficients.dt))
        self._scaling.update(t, dt)
        try:
            return self._with_fallback(lambda: self.newton.solve_linear(rhs, transposed))
        except StepFailure as failure:
            raise SimulationError(f"The derivative stopped at t = {t:g}: {failure}.") from None

    def _guesses(self, dt: float) -> list[np.ndarray]:
        trail = [frame.state[self.model.spaces.solved] for frame in self._trail]
        # Not for the direct solver, whose result then depends on the last state alone, to the bit.
        if len(trail) < 3 or self._trail[-1].dt != dt or isinstance(self.newton.linear, Direct):
            return trail[-1:]
        return [trail[-1], predict(trail, self._scaling.columns, self.model.comm)]

    def _with_fallback(self, solve: Callable[[], T]) -> T:
        try:
            return solve()
        except StepFailure as failure:
            model = self.model
            automatic = model.problem.method.solver == "auto"
            fits = model.spaces.unknown.dim() <= DIRECT_FITS[model.geometry.dimension]
            if not (
                failure.linear and automatic and fits and isinstance(self.newton.linear, Iterative)
            ):
                raise
        self._warn_once("direct", "The iterative solver failed; the direct solver takes over.")
        self.newton = Newton(self.equations, self._scaling, Direct, overrides={})
        return solve()

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(self.model.comm, message)
