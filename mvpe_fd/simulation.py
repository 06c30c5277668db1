"""A problem as a sequence of states."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl import Form

from .inputs.columns import history_columns
from .inputs.problem import Problem
from .measures import Measures
from .model.assembly import put
from .model.cell_values import CellValues
from .model.fields import Fields, unpack
from .model.model import Model
from .solver.stepper import Frame, Stepper


class State:
    """The tissue after `step` steps, at time `t`. Later steps do not change it.

    `measures` is its row of history.csv. Under MPI, all ranks must use its other members together.
    """

    def __init__(self, model: Model, frame: Frame, step: int, measures: dict[str, float]) -> None:
        self._model, self._frame = model, frame
        self.step, self.t, self.measures = step, frame.t, measures

    @cached_property
    def displacement(self) -> fd.Function:
        return put(fd.Function(self._model.velocity_space, name="u"), self._frame.displacement)

    @property
    def velocity(self) -> fd.Function:
        return self._solution.subfunctions[0]

    @property
    def pressure(self) -> fd.Function:
        return self._solution.subfunctions[2]

    @cached_property
    def strain(self) -> fd.Function:
        """A full tensor Function, in DG0 or P1."""
        model, packed = self._model, self._solution.subfunctions[1]
        element = packed.ufl_element()
        space = fd.TensorFunctionSpace(model.mesh, element.family(), element.degree())
        entries = packed.dat.data_ro.reshape(-1, model.strain_space.block_size)
        places = np.ravel(unpack(range(entries.shape[1])))
        return put(fd.Function(space, name="strain"), entries[:, places].ravel())

    @no_annotations
    def evaluate(self, quantity: Callable[[Fields], Any]) -> Any:
        """The number that a UFL functional takes, or an expression as a Function per cell."""
        self._model.coefficients.set_time(self.t)
        value = quantity(self._model.fields_of(self._solution, self.displacement))
        return (
            fd.assemble(value) if isinstance(value, Form) else self._model.domain.interpolate(value)
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """The contents of final.npz, for the whole mesh, on every rank."""
        geometry, gather = self._model.geometry, self._model.domain.gather
        fields = {
            "u": self.displacement,
            "w": self.velocity,
            "p": self.pressure,
            "strain": self.strain,
        }
        arrays = {"X": geometry.points.copy(), "cells": geometry.cells.copy()}
        return arrays | {name: gather(function) for name, function in fields.items()}

    @cached_property
    def _solution(self) -> fd.Function:
        return put(fd.Function(self._model.space), self._frame.solution)


class Simulation:
    """Iterating yields the initial state and then the state after each step.

    The forms and the solver are built once, here. Nothing is taped. `comm` is the communicator
    for a `Box` or `MeshFile`; it defaults to all ranks.
    """

    @no_annotations
    def __init__(self, problem: Problem, comm: Any = None) -> None:
        self._model = Model(problem, comm)
        self._stepper = Stepper(self._model)
        self._measures = Measures(self._model)
        self.problem, self.mesh = problem, self._model.mesh

    def __iter__(self) -> Iterator[State]:
        start = self._start()
        yield start
        yield from self._after(start)

    def solve(self) -> State:
        """The state at the end time."""
        return deque(self, maxlen=1)[0]

    @no_annotations
    def _start(self) -> State:
        return self._state(self._stepper.initial(), 0)

    def _after(self, state: State) -> Iterator[State]:
        for _ in range(state.step, self.problem.time.steps):
            state = self._next(state)
            yield state

    @no_annotations
    def _next(self, state: State) -> State:
        newton, frame = 0, state._frame
        for frame in self._stepper.advance(state._frame, state.step + 1):
            newton += frame.newton
        return self._state(frame, state.step + 1, newton)

    @no_annotations
    def _state(self, frame: Frame, step: int, newton: int = 0) -> State:
        model = self._model
        model.load(frame.solution, frame.displacement, frame.t)
        row = {"t": frame.t, "newton": newton, **self._measures()}
        columns = history_columns(self.problem, model.geometry.dimension)
        return State(model, frame, step, {name: row[name] for name in columns})

    @no_annotations
    def _derived(self, state: State) -> dict[str, np.ndarray]:
        self._model.load(state._frame.solution, state._frame.displacement, state.t)
        return {name: values() for name, values in self._derived_fields.items()}

    @cached_property
    def _derived_fields(self) -> dict[str, CellValues]:
        model, names = self._model, ("stress", "darcy_flux", "volume_ratio")
        return {name: CellValues(model.domain, getattr(model.fields, name)) for name in names}
