"""The paper's problem as one would write it in plain Firedrake: the benchmark's two baselines.

    python plain_firedrake.py lu|multigrid STEPS DT BETA CELLS...

It shares no code with mvpe_fd, so it also checks its results. It prints the final `tv`, and the
time at which each step ended.
"""

import itertools
import json
import sys
import time

import firedrake as fd
from firedrake import Identity, det, dot, dx, grad, inner, inv, skew, sym, tr

RHO, MU, LAMBDA, MU1, MU2, KAPPA, ALPHA = 1, 0.5, 1, 1, 1, 1e-6, 1
NEWTON = {"snes_rtol": 1e-8, "snes_atol": 1e-50, "snes_stol": 0, "snes_linesearch_type": "basic"}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {
    "mat_type": "matfree",
    "pmat_type": "nest",
    "sub_pmat_type": "aij",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-4,
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "gamg",
    "fieldsplit_1_pc_type": "jacobi",
    "fieldsplit_2_pc_type": "gamg",
}


def rigid_body_modes(V: fd.FunctionSpace) -> fd.VectorSpaceBasis:
    x, axes = fd.SpatialCoordinate(V.mesh()), Identity(V.value_size)
    modes = [axes[i, :] + 0 * x for i in range(len(x))]
    pairs = itertools.combinations(range(len(x)), 2)
    modes += [x[i] * axes[j, :] - x[j] * axes[i, :] for i, j in pairs]
    basis = fd.VectorSpaceBasis([fd.Function(V).interpolate(mode) for mode in modes])
    basis.orthonormalize()
    return basis


def simulate(solver: str, steps: int, dt: float, beta: float, cells: list[int]) -> dict:
    d, elastic = len(cells), dt / (1 + ALPHA * dt)
    mesh = fd.UnitSquareMesh(*cells, diagonal="right") if d == 2 else fd.UnitCubeMesh(*cells)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    Z = V * fd.TensorFunctionSpace(mesh, "DG", 0, symmetry=True) * fd.FunctionSpace(mesh, "CG", 1)
    z, z0, u0, t = fd.Function(Z), fd.Function(Z), fd.Function(V), fd.Constant(0)
    (w, e, p), (w0, e0, p0), (phi, zeta, psi) = fd.split(z), fd.split(z0), fd.TestFunctions(Z)
    one = Identity(d)
    F, F0 = one + grad(u0 + dt * w), one + grad(u0)
    J, J0 = det(F), det(F0)
    L, grad_psi = grad(w) * inv(F), dot(grad(psi), inv(F))
    D, W = sym(L), skew(L)
    stress = 2 * MU * e + MU1 * D + (LAMBDA * tr(e) + MU2 * tr(D) - p) * one
    rate = e * W - W * e + (tr(e) - 1) * D - tr(D) * e + ALPHA * e
    residual = (
        RHO * dot(J * w - J0 * w0, phi) / dt
        + J * inner(stress, grad(phi) * inv(F))
        - J * fd.exp(-t) * fd.sin(2 * fd.pi * t) * phi[1]
        + inner((J * e - J0 * e0) / dt + J * rate, zeta)
        + J * psi * tr(D)
        + J * (KAPPA + beta) * dot(dot(grad(p), inv(F)), grad_psi)
        - J0 * beta * dot(dot(grad(p0), inv(F0)), dot(grad(psi), inv(F0)))
    ) * dx(degree=2)
    bcs = [fd.DirichletBC(Z.sub(0), 0, 1), fd.DirichletBC(Z.sub(2), 0, range(2, 2 * d + 1))]

    if solver == "lu":
        problem = fd.NonlinearVariationalProblem(residual, z, bcs)
        newton = fd.NonlinearVariationalSolver(problem, solver_parameters=NEWTON | LU)
    else:
        dw, de, dp = fd.TrialFunctions(Z)
        shear, bulk = MU1 + 2 * MU * elastic, MU2 + LAMBDA * elastic
        blocks = (
            RHO / dt * dot(dw, phi)
            + shear * inner(sym(grad(dw)), grad(phi))
            + bulk * fd.div(dw) * fd.div(phi)
            + inner(de, zeta) / elastic
            + (KAPPA + beta) * dot(grad(dp), grad(psi))
            + dp * psi / (shear + bulk)
        ) * dx
        problem = fd.NonlinearVariationalProblem(residual, z, bcs, Jp=blocks)
        # Only the blocks are lagged: the matrix-free Jacobian reads z at each product.
        set_up_once = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
        modes = fd.MixedVectorSpaceBasis(Z, [rigid_body_modes(V), Z.sub(1), Z.sub(2)])
        newton = fd.NonlinearVariationalSolver(
            problem, solver_parameters=NEWTON | MULTIGRID | set_up_once, near_nullspace=modes
        )
    clock = []
    for step in range(1, steps + 1):
        t.assign(step * dt)
        newton.solve()
        u0.assign(u0 + dt * z.subfunctions[0])
        z0.assign(z)
        clock.append(time.perf_counter())
    return {"tv": fd.assemble(sum(abs(p.dx(i)) for i in range(d)) * dx), "clock": clock}


if __name__ == "__main__":
    solver, steps, dt, beta, *cells = sys.argv[1:]
    print(json.dumps(simulate(solver, int(steps), float(dt), float(beta), [*map(int, cells)])))
