"""A problem as a sequence of states."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl import Form

from .fem.domain import mesh_problem
from .inputs.problem import Problem
from .model.model import Model
from .physics.fields import Fields
from .stepping.time_loop import Snapshot, TimeLoop


class State:
    """The tissue after `step` steps, at time `t`. Later steps do not change it.

    `measures` is its row of history.csv. Under MPI, all ranks must use its other members together.
    """

    def __init__(self, model: Model, snapshot: Snapshot) -> None:
        self._model, self._values = model, snapshot.level.state
        self.step, self.t, self.measures = snapshot.step, snapshot.level.t, snapshot.measures

    @property
    def displacement(self) -> fd.Function:
        return self._functions["u"]

    @property
    def velocity(self) -> fd.Function:
        return self._functions["w"]

    @property
    def pressure(self) -> fd.Function:
        return self._functions["p"]

    @property
    def strain(self) -> fd.Function:
        """A full tensor Function, in DG0, DG1 or P1."""
        return self._functions["strain"]

    @property
    def species(self) -> dict[str, fd.Function]:
        spaces = self._model.spaces
        return {spaces.fields[name].species: self._functions[name] for name in spaces.species}

    @no_annotations
    def evaluate(self, quantity: Callable[[Fields], Any]) -> Any:
        """The number that a UFL functional takes, or an expression as a Function per cell."""
        model = self._model
        model.coefficients.set_time(self.t)
        value = quantity(model.tissue.fields(self._functions))
        return fd.assemble(value) if isinstance(value, Form) else model.domain.interpolate(value)

    def arrays(self) -> dict[str, np.ndarray]:
        """The contents of final.npz, for the whole mesh, on every rank."""
        geometry, spaces = self._model.geometry, self._model.spaces
        arrays = {"X": geometry.points.copy(), "cells": geometry.cells.copy()}
        for name, field in spaces.fields.items():
            if field.is_result:
                rows = spaces.plain_rows(name, self._values)
                arrays[field.array] = rows.on_all_ranks(self._model.comm)
        return arrays

    @cached_property
    def _functions(self) -> dict[str, fd.Function]:
        spaces = self._model.spaces
        results = [name for name, field in spaces.fields.items() if field.is_result]
        return {name: spaces.function(name, self._values) for name in results}


class Simulation:
    """Iterating yields the initial state and then the state after each step.

    The forms and the solver are built once, here. Nothing is taped. `comm` is the communicator
    for a `Box` or `MeshFile`; it defaults to all ranks.
    """

    def __init__(self, problem: Problem, comm: Any = None) -> None:
        self._time_loop = TimeLoop(Model(mesh_problem(problem), comm))
        self.problem, self.mesh = problem, self._time_loop.model.domain.mesh

    def __iter__(self) -> Iterator[State]:
        for snapshot in self._time_loop:
            yield State(self._time_loop.model, snapshot)

    def solve(self) -> State:
        """The state at the end time."""
        return deque(self, maxlen=1)[0]
