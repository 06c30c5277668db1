"""Python methods as PETSc operators and callbacks.

PETSc's references are invisible to the garbage collector. A solver that owns a PETSc object and
is called back by it would never be freed, so PETSc gets only weak references.
"""

import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from firedrake import PETSc

from ..parallel import Comm


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    reference: Any = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)


def python_matrix(owner: Any, local_size: int, comm: Comm) -> PETSc.Mat:
    """A square matrix whose products are the owner's `mult` and, if it has one, `multTranspose`."""
    names = [name for name in ("mult", "multTranspose") if hasattr(owner, name)]
    context = SimpleNamespace(**{name: weakly(getattr(owner, name)) for name in names})
    matrix = PETSc.Mat().createPython(((local_size, None),) * 2, context, comm=comm)
    matrix.setUp()
    return matrix


def use_as_preconditioner(owner: Any, ksp: PETSc.KSP) -> None:
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(SimpleNamespace(apply=weakly(owner.apply)))
