"""A stiff inclusion, recovered from noisy displacements with a total-variation penalty."""

from pathlib import Path

import firedrake as fd
import numpy as np
from figures import launch, new_figure, save, say
from firedrake.pyplot import tripcolor
from pyadjoint import minimize
from ufl import dx, exp, grad, inner, sqrt

import mvpe_fd as mv

NOISE, PENALTY = 0.002, 2e-6


def squeezed(mesh: object, log_stiffness: fd.Function) -> mv.Problem:
    return mv.Problem(
        mesh=mesh,
        parameters={"m": log_stiffness},
        material=mv.Material(rho=0, young="exp(m)", poisson=0.3, mu1=0, mu2=0, kappa=1, alpha=0),
        boundary={
            "bottom": mv.Boundary(velocity=[0, 0]),
            "top": mv.Boundary(normal_traction=-0.02, pressure=0),
        },
        time=mv.Time(step=1, end=2),
        method=mv.Method(degree=1),
    )


def main(out: Path, cells: int = 32, tolerance: float = 1e-4) -> tuple[float, float]:
    mesh = mv.make_mesh(mv.Box([cells, cells]))
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    inside = fd.conditional((x[0] - 0.6) ** 2 + (x[1] - 0.5) ** 2 < 0.2**2, 1, 0)
    truth = fd.Function(space).interpolate(np.log(4) * inside)
    state = mv.Simulation(squeezed(mesh, truth)).solve()
    size, observed = (
        fd.Constant(fd.norm(state.displacement)),
        state.displacement.copy(deepcopy=True),
    )
    observed.dat.data[:] += np.random.default_rng(0).normal(
        0, NOISE * float(size), observed.dat.data_ro.shape
    )

    def objective(f: mv.Fields) -> fd.Form:
        miss, slope = (f.displacement - observed) / size, grad(f.parameters["m"])
        # Divided by the noise, so that L-BFGS-B sees values of order one.
        return (
            (inner(miss, miss) / 2 + PENALTY * sqrt(inner(slope, slope) + 0.1))
            / NOISE**2
            * dx(degree=2)
        )

    reduced = mv.reduced_functional(squeezed(mesh, fd.Function(space)), objective, "parameters.m")
    found = minimize(reduced, "L-BFGS-B", bounds=[[-1], [3]], options={"ftol": tolerance})
    means = [
        fd.assemble(exp(found) * part * dx) / fd.assemble(part * dx)
        for part in (inside, 1 - inside)
    ]
    say(f"mean Young's modulus: {means[0]:.2f} inside (true 4), {means[1]:.2f} outside (true 1)")

    figure = new_figure(8.6, 3.6)
    for axes, title, field in zip(
        figure.subplots(1, 2), ("true", "recovered"), (truth, found), strict=True
    ):
        image = tripcolor(fd.Function(space).interpolate(exp(field)), axes=axes, vmin=0.8, vmax=4.2)
        axes.set(aspect="equal", title=title, xlabel="$x$", ylabel="$y$")
    figure.colorbar(image, ax=figure.axes, label="Young's modulus")
    save(figure, out, "inclusion")
    return means[0], means[1]


if __name__ == "__main__":
    launch(main, __doc__)
