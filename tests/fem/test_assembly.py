"""The fast assembly gives what Firedrake's own gives."""

import firedrake as fd
import numpy as np
import pytest
from ufl import div, dot, ds, dx

from mvpe_fd.fem.assembly import Matrix, Scalar, Vector, get_values, set_values


def test_scalars_vectors_and_matrices_follow_their_inputs():
    mesh = fd.UnitSquareMesh(2, 2)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)
    state = fd.Function(space)
    (w, p), (phi, psi) = fd.split(state), fd.TestFunctions(space)
    residual = (p * dot(w, phi) + div(w) * psi) * dx
    energy, jacobian = p * dot(w, w) * ds, fd.derivative(residual, state)
    scalar, vector, matrix = Scalar(energy), Vector(space, residual), Matrix(jacobian)
    for seed in (0, 1):
        set_values(state, np.random.default_rng(seed).normal(size=space.dim()))
        assert scalar() == pytest.approx(fd.assemble(energy))
        assert vector() == pytest.approx(get_values(fd.assemble(residual)))
        assert matrix()[:, :] == pytest.approx(fd.assemble(jacobian, mat_type="aij").petscmat[:, :])
