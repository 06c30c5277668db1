"""Algebraic multigrid, and the step down from quadratic to linear functions before it."""

import numpy as np
from firedrake import PETSc
from scipy import sparse

from ...model.model import Model
from ..nonlinear_system import NonlinearSystem
from ..scaling import Scaling


def set_up(pc: PETSc.PC, matrix: PETSc.Mat, modes: list[np.ndarray]) -> None:
    """Set a preconditioner up for a matrix, with `modes` as its near null space.

    It keeps its coarse levels until the next call, even if the matrix changes. Only the
    smoother of the finest level follows the matrix.
    """
    basis: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array[:] = mode
        for other in 2 * basis:  # twice, as one pass leaves too much for a slender body
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    if basis:
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
    pc.setOperators(matrix)
    pc.setReusePreconditioner(False)
    pc.setUp()
    pc.setReusePreconditioner(True)
    if pc.getType() == "gamg":
        pc.getMGSmoother(pc.getMGLevels() - 1).pc.setReusePreconditioner(False)


def is_weak(pc: PETSc.PC, matrix: PETSc.Mat) -> bool:
    """Whether GMRES with this preconditioner needs over 20 iterations to gain two digits."""
    ksp, (solution, load) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setType("fgmres")
    ksp.setPC(pc)
    ksp.setTolerances(rtol=1e-2, max_it=20)
    load.array[:] = np.random.default_rng(0).uniform(size=load.local_size)
    ksp.solve(load, solution)
    return not ksp.is_converged


class Coarsening:
    """A two-level preconditioner `pc` for a quadratic velocity.

    It smooths on the quadratic space, and passes the rest to `linear`, on the linear one.
    """

    def __init__(
        self, equations: NonlinearSystem, scaling: Scaling, linear: PETSc.PC, prefix: str
    ) -> None:
        model, self._scaling, self._linear = equations.model, scaling, linear
        fine, self._w = model.spaces["w"], model.spaces.slices["w"]
        coarse = model.domain.vertex_space
        self._embedding = _embedding(model)
        ids, size = model.domain.ids(fine), fine.block_size
        nodes = ids.argsort()[np.searchsorted(np.sort(ids), model.domain.ids(coarse))]
        self._at_vertices = (size * nodes[:, None] + np.arange(size)).ravel()
        self._is_free = ~equations.constrained[self._w]
        self.pc = PETSc.PC().create(linear.comm)
        self.pc.setOptionsPrefix(f"{prefix}quadratic_")
        self.pc.setType("mg")
        self.pc.setMGLevels(2)
        self.pc.setFromOptions()

    def set_up(self, matrix: PETSc.Mat, modes: list[np.ndarray]) -> None:
        scales, vertices = self._scaling.columns[self._w], self._at_vertices
        prolongation = self._embedding.copy()
        right, left = prolongation.createVecs()
        left.array[:], right.array[:] = self._is_free * scales, (self._is_free / scales)[vertices]
        prolongation.diagonalScale(left, right)
        coarse = matrix.ptap(prolongation)
        right.array[:] = ~self._is_free[vertices]
        coarse.setDiagonal(right, PETSc.InsertMode.ADD_VALUES)
        set_up(self._linear, coarse, [mode[vertices] for mode in modes])
        self.pc.setMGInterpolation(1, prolongation)
        self.pc.setMGRestriction(1, prolongation)
        self.pc.getMGCoarseSolve().setPC(self._linear)
        set_up(self.pc, matrix, [])


def _embedding(model: Model) -> PETSc.Mat:
    """Return the matrix that interpolates a linear velocity to the quadratic space."""
    domain, space, nodes = model.domain, model.spaces["w"], model.spaces.nodes("w")
    # Each node lies midway between two vertices, which may be the same.
    ends = np.empty((nodes.count, 2), dtype=int)
    ends[nodes.of_cells] = model.geometry.cells[
        :, [np.flatnonzero(p)[[0, -1]] for p in nodes.places]
    ]
    own = domain.ids(domain.vertex_space)
    columns = np.argsort(np.concatenate(model.comm.allgather(own)))[ends[domain.ids(space)]]
    entries = np.full(columns.size, 0.5), (np.arange(columns.size) // 2, columns.ravel())
    scalar = sparse.coo_array(entries, shape=(len(columns), len(model.geometry.points)))
    rows = sparse.kron(scalar, sparse.identity(space.block_size), format="csr")
    sizes = (rows.shape[0], None), (len(own) * space.block_size, None)
    indices = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(
        sizes, space.block_size, csr=(*indices, rows.data), comm=space.comm
    )
