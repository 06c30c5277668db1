"""The pyadjoint blocks that put a time step, or the evaluation of a functional, on the tape.

Firedrake's own solve block rebuilds its forms at every step, solves the adjoint with a second
solver, and has given wrong derivatives by Dirichlet values. Ours reuses the forward solver.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block

from ..errors import InputError
from ..fem.assembly import Values, get_values, set_values, temporarily

TOTAL = "total"  # the key of an input that is added to the result: the running sum over time


class OperationBlock(Block):
    """A block that evaluates and differentiates a `Transition` or an `Observation`.

    `inputs` maps each working Function (one that the forms are written in), or TOTAL, to its
    variable on the tape. `fixed` holds the values of the user's other Functions and Constants at
    the time of recording. Both are loaded whenever pyadjoint calls the block. `refusals` has, for
    each input that must not depend on a control, the error to raise if it does.
    """

    def __init__(
        self,
        operation: Any,
        inputs: Mapping[Any, Any],
        fixed: Values,
        refusals: Mapping[Any, str] | None = None,
    ) -> None:
        super().__init__()
        self._operation, self._keys, self._fixed = operation, list(inputs), fixed
        self._refusals = refusals or {}
        for variable in inputs.values():
            self.add_dependency(variable)

    def reset(self) -> None:
        """Clear the derivatives before a replay, so that stale ones are not used afterwards."""
        for variable in (*self.get_dependencies(), *self.get_outputs()):
            variable.reset_variables(("adjoint", "tlm", "hessian"))

    def recompute_component(self, inputs: list, output: Any, _idx: int, _prepared: Any) -> Any:
        with temporarily(self._inputs()):
            result = self._operation.evaluate()
        total = dict(zip(self._keys, inputs, strict=True)).get(TOTAL, 0.0)
        return _wrap(result + float(total), output)

    def evaluate_tlm_component(
        self, _inputs: list, _tlm: list, output: Any, _idx: int, _prepared: Any = None
    ) -> Any:
        tangents = self._tangents()
        total = tangents.pop(TOTAL, 0.0)
        with self._linearised() as operation:
            return _wrap(operation.tangent(tangents) + total, output)

    def prepare_evaluate_adj(self, _inputs: list, adj_inputs: list, relevant: list) -> Values:
        return self._pull_back(_unwrap(adj_inputs[0]), self._wanted(relevant))

    def evaluate_adj_component(
        self, _inputs: list, _adj: list, variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        values, earlier = prepared[self._keys[idx]], variable.adj_value
        if isinstance(earlier, fd.Cofunction):  # Firedrake's own sum takes longer than a small step
            set_values(earlier, get_values(earlier) + values)
            return None
        return _wrap(values, variable, dual=True)

    def prepare_evaluate_hessian(
        self, _inputs: list, hessian_inputs: list, adj_inputs: list, relevant: list
    ) -> Values:
        wanted, tangents = self._wanted(relevant), self._tangents()
        tangents.pop(TOTAL, None)
        if adj_inputs[0] is None:
            raise RuntimeError("Call derivative() at these control values before hessian().")
        cotangent, change = _unwrap(adj_inputs[0]), _unwrap(self.get_outputs()[0].tlm_value)
        # The product rule: the cotangent changes, and so does the point of linearisation.
        linear = self._pull_back(_unwrap(hessian_inputs[0]), wanted)
        with self._linearised() as operation:
            second = operation.second_order(cotangent, tangents, change, wanted)
        return {key: value + second.get(key, 0.0) for key, value in linear.items()}

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        _inputs, _hessian, _adj, variable, idx, _relevant, prepared = arguments
        return _wrap(prepared[self._keys[idx]], variable, dual=True)

    def _wanted(self, relevant: Iterable[tuple[int, Any]]) -> list[Any]:
        """Return the working Functions by which pyadjoint wants a derivative."""
        return [self._keys[idx] for idx, _ in relevant if self._keys[idx] is not TOTAL]

    def _tangents(self) -> Values:
        pairs = zip(self._keys, self.get_dependencies(), strict=True)
        return {key: _unwrap(v.tlm_value) for key, v in pairs if v.tlm_value is not None}

    def _pull_back(self, cotangent: Any, wanted: list[Any]) -> Values:
        with self._linearised() as operation:
            return operation.adjoint(cotangent, wanted) | {TOTAL: cotangent}

    @contextmanager
    def _linearised(self) -> Iterator[Any]:
        """Load the recorded inputs, and yield the operation linearised about them."""
        output = self.get_outputs()[0]
        result = _saved(output) if isinstance(output.output, fd.Function) else None
        with temporarily(self._inputs()):
            yield self._operation.linearise(result)

    def _inputs(self) -> Values:
        variables = dict(zip(self._keys, self.get_dependencies(), strict=True))
        for key in variables.keys() & self._refusals.keys():
            if variables[key].is_control_dependent:
                raise InputError(self._refusals[key])
        return self._fixed | {k: _saved(v) for k, v in variables.items() if hasattr(k, "dat")}


class CarryBlock(Block):
    """Copies the state into a new time step of a checkpointed tape.

    pyadjoint frees the states of earlier time steps before it evaluates a step's adjoint. Our
    adjoint needs them, so it reads a copy that belongs to the step itself.
    """

    def __init__(self, state: fd.Function) -> None:
        super().__init__()
        self.add_dependency(state)

    def recompute_component(self, _inputs: list, output: Any, _idx: int, _prepared: Any) -> Any:
        return _wrap(_saved(self.get_dependencies()[0]), output)

    def evaluate_adj_component(self, _inputs: list, adj_inputs: list, *_rest: Any) -> Any:
        return adj_inputs[0]


def _saved(variable: Any) -> np.ndarray:
    # pyadjoint would fall back on the Function's present values, which belong to another step.
    if variable.checkpoint is None and not variable.is_control:
        raise RuntimeError("The checkpoint schedule has dropped a state that the adjoint needs.")
    return get_values(variable.saved_output)


def _unwrap(value: Any) -> Any:
    return get_values(value) if hasattr(value, "dat") else value


def _wrap(values: Any, variable: Any, dual: bool = False) -> Any:
    """Return `values` as an AdjFloat, Function or Cofunction, to match a variable on the tape."""
    if isinstance(variable.output, AdjFloat):
        return AdjFloat(values)
    if isinstance(variable.output, fd.Constant):  # a derivative; Constants cannot be added up
        return np.array(values).reshape(variable.output.ufl_shape)
    space = variable.output.function_space()
    return set_values(fd.Cofunction(space.dual()) if dual else fd.Function(space), values)
