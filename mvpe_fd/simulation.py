"""`Simulation` solves a problem step by step, and yields a `State` after each step."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations
from ufl import Form
from ufl.domain import extract_domains

from .adjoint.oscillation import Oscillation
from .adjoint.user_tape import TapedState, UserTape
from .case.problem import Problem
from .case.sections import Box, MeshFile
from .case.solid_laws import stated_laws
from .case.stage_info import OSCILLATION
from .case.validation import check_expression
from .errors import InputError
from .fem.assembly import Values, copy_of, temporarily
from .fem.cell_values import CellValues
from .fem.domain import mesh_problem
from .fem.form_derivatives import with_fixed_quadrature
from .mesh.geometry import labels_of
from .mesh.meshed_problem import MeshedProblem
from .model.model import Model
from .model.protocol import Protocol
from .model.workspace import TimeLevel
from .physics.fields import Fields
from .physics.state_fields import BROKEN_PRESSURE, short_name
from .stepping.driver import Accepted
from .stepping.protocol_driver import ProtocolDriver
from .stepping.user_inputs import UserInputs, outdated

if TYPE_CHECKING:
    from .parallel import Comm

Tables = dict[str, dict[str, np.ndarray]]


class Origin(NamedTuple):
    model: Model
    level: TimeLevel
    taped: TapedState | None


class State:
    """The solution at one time. Neither later steps nor a script's changes of the inputs change it.

    Under MPI, all ranks must use its fields and methods together.

    Attributes
    ----------
    step : int
        The number of steps taken so far.
    t : float
        The time.
    stage : str
        The name of its stage, if the problem has any.
    oscillations : dict
        For each oscillation so far, by the name of its stage: the columns of its table, as arrays.
    onsets : list of float
        The times at which the tissue has buckled or snapped so far.
    measures : dict
        This state's row of history.csv, by column name.
    time_errors : dict
        The largest error that the steps have left in each column. Only in the last state does it
        cover all steps so far. It is empty after a single step.
    displacement, velocity, pressure, strain : firedrake.Function
        The fields, on the initial mesh.
    species : dict
        The Function of each species, by name.
    fields : dict
        The Function of every field in the results, such as those of a `Term`, by name.
    """

    def __init__(
        self,
        model: Model,
        accepted: Accepted,
        taped: TapedState | None = None,
        inputs: Values | None = None,
        oscillations: Tables | None = None,
    ) -> None:
        self._inputs = inputs or {}
        self._model, self._level, self._values = model, accepted.level, accepted.level.state
        self.step, self.t = accepted.number, accepted.t
        self.stage, self.oscillations = model.problem.stage.name, oscillations or {}
        self._row, self._taped = accepted.measures, taped
        self.onsets = [onset.t for onset in accepted.level.stability.onsets]
        self.time_errors = dict(accepted.errors)

    def __repr__(self) -> str:
        return f"<State at t = {self.t:g}, after {self.step} step(s)>"

    @cached_property
    def measures(self) -> dict[str, float]:
        if not self._taped:
            return self._row
        return {name: self._taped.add_measure(name, value) for name, value in self._row.items()}

    @property
    def displacement(self) -> fd.Function:
        return self._functions["u"]

    @property
    def velocity(self) -> fd.Function:
        return self._functions["w"]

    @property
    def pressure(self) -> fd.Function:
        """The pressure, as a Function in P1, or in DG1 if it may jump between materials."""
        return self._functions[self._model.spaces.shown("p")]

    @property
    def strain(self) -> fd.Function:
        """The strain, as a full tensor Function in DG0, DG1 or P1."""
        return self._functions["strain"]

    @property
    def species(self) -> dict[str, fd.Function]:
        return {name: self._functions[f"species.{name}"] for name in self._model.problem.species}

    @property
    def fields(self) -> dict[str, fd.Function]:
        spaces = self._model.spaces
        names = [name for name, field in spaces.fields.items() if field.is_result]
        return {short_name(name): self._functions[spaces.shown(name)] for name in names}

    def evaluate(self, quantity: Callable[[Fields], Any]) -> Any:
        """Evaluate `quantity`, a function that takes the `Fields` and returns UFL.

        An integral gives a number, and any other expression a Function with a value per cell.
        """
        model = self._model
        model.coefficients.set_time(self._level.t)
        value = quantity(model.constitutive.as_shown(model.constitutive.fields(self._functions)))
        if annotate_tape():  # the tape must keep this time, while the model's clock goes on
            clocks = [model.coefficients.t, *model.coefficients.timed]
            value = ufl.replace(value, {clock: copy_of(clock) for clock in clocks})
        with self._its_inputs():
            if isinstance(value, Form):
                return fd.assemble(with_fixed_quadrature(value))
            return model.domain.interpolate(value)

    @no_annotations
    def sample(self, quantity: Any) -> np.ndarray:
        """Return a scalar in the order of `arrays`: at the vertices if it is linear, else per cell.

        `quantity` is an expression such as "stress_xy", UFL, or a function of the `Fields`.
        """
        model = self._model
        if isinstance(quantity, str):
            check_expression(model.problem, model.geometry.dimension, "quantity", quantity)
        if quantity is self._functions.get(BROKEN_PRESSURE):
            return self.arrays()["p"]
        if not isinstance(quantity, fd.Function):
            value = model.coefficients.convert(None, quantity)
            model.work.load(self._level)
            quantity = model.constitutive.in_state(value, model.shown)
        if quantity.ufl_shape:
            raise InputError("quantity: it must be a scalar. Take one of its components.")
        if any(mesh is not model.domain.mesh for mesh in extract_domains(quantity)):
            raise InputError("quantity: it lives on another mesh than this state.")
        with self._its_inputs():
            if isinstance(quantity, fd.Function) and quantity.function_space() == model.spaces["p"]:
                return model.domain.gather(quantity)
            return CellValues(model.domain, quantity).whole()

    def cell_labels(self) -> np.ndarray:
        """Return a number for each cell, which is equal for those of the same regions."""
        return labels_of(self._model.meshed.parts, len(self._model.geometry.cells))

    @no_annotations
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that final.npz would hold, for the whole mesh, on every rank."""
        model, level = self._model, self._level
        with self._its_inputs():
            rows = model.arrays.at_vertices(level) | model.arrays.in_cells(level)
        mesh = {"X": model.geometry.points.copy(), "cells": model.geometry.cells.copy()}
        return mesh | {name: own.on_all_ranks(model.comm) for name, own in rows.items()}

    @no_annotations
    def corner_pressures(self) -> np.ndarray | None:
        """Return the pressure by cell and corner if it may jump between materials, or else None."""
        model = self._model
        if not model.arrays.has_jumps:
            return None
        corners = model.arrays.corner_pressures(self._level).on_all_ranks(model.comm)
        return corners.reshape(model.geometry.cells.shape)

    def origin(self) -> Origin:
        """For the package's own use: what another run needs to go on from this state."""
        return Origin(self._model, self._level, self._taped)

    def _its_inputs(self) -> AbstractContextManager[None]:
        """Give the user's Functions and Constants the values that they had in this state."""
        return temporarily(outdated(self._inputs, self._model.comm))

    @cached_property
    def _functions(self) -> dict[str, fd.Function]:
        spaces = self._model.spaces
        functions = {name: spaces.function(name, self._values) for name in spaces.names}
        if not self._taped:
            return functions
        return {name: self._taped.add_field(name, own) for name, own in functions.items()}


class States:
    """Makes the `State` of each row of one run, in turn, and the oscillations about it."""

    def __init__(self, driver: ProtocolDriver, start: TapedState | None = None) -> None:
        self._driver, self._tape, self._inputs = (
            driver,
            UserTape(driver, start),
            UserInputs(driver.protocol),
        )
        kinds = enumerate(model.problem.stage.kind for model in driver.protocol.models)
        self._oscillations = {i: Oscillation(driver, i) for i, kind in kinds if kind == OSCILLATION}
        self.tables: Tables = {}

    def __call__(self, accepted: Accepted) -> State:
        taped = self._tape.record(accepted)
        for own in map(self._oscillations.__getitem__, self._driver.oscillations_after(accepted)):
            self.tables = self.tables | {own.name: own.table(own.about(accepted))}
        model = self._driver.protocol.models[accepted.stage]
        return State(model, accepted, taped, self._inputs.now(), self.tables)


class Simulation:
    """A problem that is ready to solve. Iterating yields the initial `State`, then one per step.

    The forms and the solver are built once, here. No files are written. While pyadjoint annotates,
    the steps are recorded on its tape, with the problem's Functions as their inputs.

    Parameters
    ----------
    problem : Problem
        What to solve.
    comm : MPI communicator, optional
        The ranks that share a `Box` or `MeshFile`; by default all.
    start : State, optional
        A state of another problem, to start from at t = 0. Both need the same mesh, elements and
        laws.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> [round(state.t, 6) for state in mv.Simulation(problem)]
    [0.0, 0.1, 0.2]
    """

    def __init__(
        self, problem: Problem, comm: Comm | None = None, *, start: State | None = None
    ) -> None:
        meshed, self._start = mesh_problem(problem), start.origin() if start else None
        before = self._start.model if self._start else None
        if before:
            _require_the_same_state(before.meshed, meshed)
        self._driver = ProtocolDriver(Protocol(meshed, comm, before=before))
        self.problem, self.mesh = problem, self._driver.protocol.mesh

    def __repr__(self) -> str:
        model, end = self._driver.protocol.models[0], self._driver.protocol.meshed.time.end
        size = f"{len(model.geometry.cells):,} cells, {model.size:,} unknowns"
        return f"<Simulation of {size}, to t = {end:g}>"

    def __iter__(self) -> Iterator[State]:
        driver, first, taped = self._driver, None, None
        if self._start:
            before, level, taped = self._start
            first = driver.enter(0, before, Accepted(level, 0, {}, [], None))
        return map(States(driver, taped), driver.run(first))

    def solve(self) -> State:
        """Take all steps, and return the state at the end time."""
        return deque(self, maxlen=1)[0]

    def history(self) -> dict[str, np.ndarray]:
        """Take all steps, and return each column of the history. `pandas.DataFrame` accepts it."""
        rows = [state.measures for state in self]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _require_the_same_state(before: MeshedProblem, after: MeshedProblem) -> None:
    one, other = before.geometry, after.geometry
    is_own = after.problem.mesh is before.problem.mesh or isinstance(
        after.problem.mesh, Box | MeshFile
    )
    pairs = (
        (one.points, other.points),
        (one.cells, other.cells),
        (one.is_axisymmetric, other.is_axisymmetric),
    )
    if not (is_own and all(np.array_equal(*pair) for pair in pairs)):
        raise InputError("start: it is a state on another mesh.")
    methods = [(own.problem.method.degree, own.problem.method.strain) for own in (before, after)]
    if methods[0] != methods[1]:
        raise InputError(
            "start: it has other elements. Give both the same method.degree and strain."
        )
    if stated_laws(before.problem) != stated_laws(after.problem):
        raise InputError("start: it has other laws, whose state would mean something else here.")
