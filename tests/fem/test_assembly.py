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


def test_a_kernel_that_gcc_15_would_compile_wrongly():
    """On a square that is stretched to twice its width, ∫ J κ ∇p·∇p is κ/2 for p = X."""
    mesh, kappa = fd.UnitSquareMesh(2, 2), fd.Constant(3)
    motions, pressures = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    X, _ = fd.SpatialCoordinate(mesh)
    F = fd.Identity(2) + fd.grad(fd.Function(motions).interpolate(fd.as_vector([X, 0])))
    trial, test = (fd.grad(v(pressures)) for v in (fd.TrialFunction, fd.TestFunction))
    form = fd.det(F) * dot(kappa * dot(trial, fd.inv(F)), dot(test, fd.inv(F))) * dx(degree=4)
    p = get_values(fd.Function(pressures).interpolate(X))
    for matrix in (Matrix(form)(), fd.assemble(form).petscmat):
        assert p @ matrix[:, :] @ p == pytest.approx(3 / 2, rel=1e-12)
