"""The pyadjoint block that puts an operation on the tape.

Firedrake's own solve block rebuilds its forms at every step, solves the adjoint with a second
solver, and has given wrong derivatives by Dirichlet values. This one reuses the forward solver.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block

from ..model.assembly import flat, put
from .calculus import holding
from .operations import STATE, Inputs

TOTAL = "total"  # an input that is added to the result, for sums over time


class OperationBlock(Block):
    """`inputs` maps STATE, TOTAL or a control's working Function to the variable on the tape."""

    def __init__(self, operation: Any, inputs: Mapping[Any, Any]) -> None:
        super().__init__()
        self._operation, self._keys = operation, list(inputs)
        for variable in inputs.values():
            self.add_dependency(variable)

    def recompute_component(self, inputs: list, output: Any, _idx: int, _prepared: Any) -> Any:
        result = self._at_inputs(lambda state: self._operation.evaluate(state))
        total = dict(zip(self._keys, inputs, strict=True)).get(TOTAL, 0.0)
        return _wrap(result + float(total), output)

    def evaluate_tlm_component(
        self, _inputs: list, _tlm: list, output: Any, _idx: int, _prepared: Any = None
    ) -> Any:
        tangents = self._tangents()
        total = tangents.pop(TOTAL, 0.0)
        return _wrap(self._linearised(lambda: self._operation.tangent(tangents)) + total, output)

    def prepare_evaluate_adj(self, _inputs: list, adj_inputs: list, relevant: list) -> Inputs:
        return self._pull_back(_unwrap(adj_inputs[0]), self._wanted(relevant))

    def evaluate_adj_component(
        self, _inputs: list, _adj: list, variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        return _wrap(prepared[self._keys[idx]], variable, dual=True)

    def prepare_evaluate_hessian(
        self, _inputs: list, hessian_inputs: list, adj_inputs: list, relevant: list
    ) -> Inputs:
        wanted, tangents = self._wanted(relevant), self._tangents()
        tangents.pop(TOTAL, None)
        if adj_inputs[0] is None:
            raise RuntimeError("Call derivative() at these control values before hessian().")
        cotangent, change = _unwrap(adj_inputs[0]), _unwrap(self.get_outputs()[0].tlm_value)
        linear = self._pull_back(_unwrap(hessian_inputs[0]), wanted)
        curved = self._linearised(
            lambda: self._operation.curvature(cotangent, tangents, change, wanted)
        )
        return {key: value + curved.get(key, 0.0) for key, value in linear.items()}

    def evaluate_hessian_component(
        self,
        _inputs: list,
        _hessian: list,
        _adj: list,
        variable: Any,
        idx: int,
        _relevant: list,
        prepared: Any = None,
    ) -> Any:
        return _wrap(prepared[self._keys[idx]], variable, dual=True)

    def _wanted(self, relevant: Iterable[tuple[int, Any]]) -> list[Any]:
        return [self._keys[idx] for idx, _ in relevant if self._keys[idx] is not TOTAL]

    def _tangents(self) -> Inputs:
        pairs = zip(self._keys, self.get_dependencies(), strict=True)
        return {key: _unwrap(v.tlm_value) for key, v in pairs if v.tlm_value is not None}

    def _pull_back(self, cotangent: Any, wanted: list[Any]) -> Inputs:
        gradients = self._linearised(lambda: self._operation.adjoint(cotangent, wanted))
        return gradients | {TOTAL: cotangent}

    def _linearised(self, work: Callable[[], Any]) -> Any:
        def loaded(state: np.ndarray | None) -> Any:
            output = self.get_outputs()[0]
            is_state = isinstance(output.output, fd.Function)
            self._operation.load(state, _saved_state(output) if is_state else None)
            return work()

        return self._at_inputs(loaded)

    def _at_inputs(self, work: Callable[[Any], Any]) -> Any:
        variables = dict(zip(self._keys, self.get_dependencies(), strict=True))
        controls = {k: flat(v.saved_output) for k, v in variables.items() if not isinstance(k, str)}
        with holding(controls):
            return work(_saved_state(variables[STATE]) if STATE in variables else None)


class CarryBlock(Block):
    """Copies the state into a new time step of a checkpointed tape.

    pyadjoint frees what a time step inherits before it evaluates that step's adjoint. Ours needs
    those values, so it must read a copy that belongs to the step itself.
    """

    def __init__(self, state: fd.Function) -> None:
        super().__init__()
        self.add_dependency(state)

    def recompute_component(self, _inputs: list, output: Any, _idx: int, _prepared: Any) -> Any:
        return _wrap(_saved_state(self.get_dependencies()[0]), output)

    def evaluate_adj_component(self, _inputs: list, adj_inputs: list, *_rest: Any) -> Any:
        return adj_inputs[0]


def _saved_state(variable: Any) -> np.ndarray:
    # pyadjoint would fall back on the Function's present values, which belong to another step.
    if variable.checkpoint is None:
        raise RuntimeError("The checkpoint schedule has dropped a state that the adjoint needs.")
    return flat(variable.saved_output)


def _unwrap(value: Any) -> Any:
    return flat(value) if hasattr(value, "dat") else value


def _wrap(values: Any, variable: Any, dual: bool = False) -> Any:
    if isinstance(variable.output, AdjFloat):
        return AdjFloat(values)
    space = variable.output.function_space()
    return put(fd.Cofunction(space.dual()) if dual else fd.Function(space), values)
