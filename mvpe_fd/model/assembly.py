"""Forms that are prepared once and assembled many times, and Functions as flat arrays.

Every use of a member that Firedrake does not promise to keep is here or in `compiling`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyop2 import op2
from ufl import Form
from ufl.classes import Zero

from ..parallel import total
from .compiling import compiled


def flat(function: Any) -> np.ndarray:
    """A copy of the values that this rank owns, field after field, as PETSc orders them."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat.split])


def put(function: Any, values: np.ndarray) -> Any:
    start = 0
    for part in function.dat.split:
        data = part.data
        data.reshape(-1)[:] = values[start : start + data.size]
        start += data.size
    return function


@contextmanager
def holding(values: Mapping[Any, np.ndarray]) -> Iterator[None]:
    """Lend other values to working Functions, which may be the user's own."""
    before = {function: flat(function) for function in values}
    try:
        for function, lent in values.items():
            put(function, lent)
        yield
    finally:
        for function, own in before.items():
            put(function, own)


def owned_nodes(space: Any) -> int:
    return space.node_set.size


def owned_size(space: Any) -> int:
    return owned_nodes(space) * space.block_size


def global_nodes(space: Any) -> np.ndarray:
    """The number over all ranks of each node that this rank owns or sees."""
    return space.dof_dset.scalar_lgmap.indices


def node_places(space: Any) -> np.ndarray:
    """The barycentric coordinates of a cell's nodes, in the order of its map."""
    element = getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
    points = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
    return np.column_stack([1 - points.sum(axis=1), points])


def is_empty(form: Any) -> bool:
    return not isinstance(form, Form) or all(
        isinstance(i.integrand(), Zero) for i in form.integrals()
    )


class _Kernels:
    """Those of some assemblers, bound to their arguments for good.

    PyOP2 would gather and check these at every call, which costs more than a small mesh does.
    """

    def __init__(self, assemblers: Sequence[Any], tensors: Sequence[Any]) -> None:
        pairs = zip(assemblers, tensors, strict=True)
        self.loops = [loop for assembler, tensor in pairs for loop in assembler.parloops(tensor)]
        self._calls = [
            partial(kernel, 0, loop.iterset.size, *loop.arglist)
            for kernel, loop in zip(compiled(self.loops), self.loops, strict=True)
        ]
        inputs = (a.data for p in self.loops if p.comm.size > 1 for a in p.arguments[1:])
        self._shared = [d for d in dict.fromkeys(inputs) if isinstance(d, op2.Dat | op2.MixedDat)]

    def run(self) -> None:
        for values in self._shared:
            values.global_to_local_begin(op2.READ)
            values.global_to_local_end(op2.READ)
        for call in self._calls:
            call()


def _assemblers(forms: Iterable[Form], **options: Any) -> list[Any]:
    kept = (form for form in forms if not is_empty(form))
    return [get_assembler(form, is_base_form_preprocessed=True, **options) for form in kept]


class Tally:
    """Adds up what the ranks' cells give to each node. `local` has an array for each field."""

    def __init__(self, space: Any) -> None:
        self.cofunction = fd.Cofunction(space.dual())
        parts = self.cofunction.dat.split
        self.local = [part.data_with_halos.reshape(-1) for part in parts]
        self._own = [v[: part.data_ro.size] for v, part in zip(self.local, parts, strict=True)]
        self._shared = [
            part
            for part, own in zip(parts, space, strict=True)
            if space.comm.size > 1 and own.ufl_element().family() != "Discontinuous Lagrange"
        ]

    def total(self) -> np.ndarray:
        for part in self._shared:
            part.local_to_global_begin(op2.INC)
            part.local_to_global_end(op2.INC)
        return np.concatenate(self._own)

    def total_of(self, values: np.ndarray) -> np.ndarray:
        self.local[0][:] = values
        return self.total()


class Vector:
    """The sum of some 1-forms. They compile apart, so problems share whichever they can."""

    def __init__(self, space: Any, *forms: Form) -> None:
        self._tally, self._forms = Tally(space), forms

    def __call__(self) -> np.ndarray:
        for values in self._tally.local:
            values.fill(0)
        self._kernels.run()
        return self._tally.total()

    @cached_property
    def _kernels(self) -> _Kernels:
        assemblers = _assemblers(self._forms)
        return _Kernels(assemblers, [self._tally.cofunction] * len(assemblers))


class Matrix:
    """The sum of some 2-forms. The first must couple all that the others do, unless `is_full`."""

    def __init__(self, *forms: Form, mat_type: str = "aij", is_full: bool = False) -> None:
        blocks = ("cell",) if is_full else None
        self._assemblers = _assemblers(forms, mat_type=mat_type, allocation_integral_types=blocks)
        self._matrix = self._assemblers[0].allocate()
        self.petsc = self._matrix.petscmat

    def __call__(self) -> Any:
        self.petsc.zeroEntries()
        self._kernels.run()
        self.petsc.assemble()
        return self.petsc

    @cached_property
    def _kernels(self) -> _Kernels:
        return _Kernels(self._assemblers, [self._matrix] * len(self._assemblers))


class Scalar:
    """The sum of some 0-forms."""

    def __init__(self, *forms: Form) -> None:
        self._forms = forms

    def __call__(self) -> float:
        loops = self._kernels.loops
        sums = [loop.arguments[0].data.data for loop in loops]
        for value in sums:
            value.fill(0)
        self._kernels.run()
        return total(loops[0].comm, float(np.sum(sums))) if loops else 0.0

    @cached_property
    def _kernels(self) -> _Kernels:
        assemblers = _assemblers(self._forms)
        return _Kernels(assemblers, [assembler.allocate() for assembler in assemblers])
