"""A manufactured solution in axisymmetry at finite deformation, from the strong form in (r, z)."""

import ufl
from ufl import cos, dot, exp, inner, sin, tr
from ufl.core.expr import Expr

import mvpe_fd as mv

END, RHO, MU, LAMBDA, MU1, MU2, KAPPA, ALPHA = 0.4, 1.5, 0.8, 1.2, 0.4, 0.3, 0.4, 0.8


class Exact:
    def __init__(self, x: Expr, t: Expr) -> None:
        t, (radius, height) = ufl.variable(t), x
        swelling = (t + t**2) / 4 * cos(radius**2 + height)
        u = ufl.as_vector([radius * swelling, (t + t**2) / 4 * sin(radius**2 - height)])
        self._inverse = ufl.inv(ufl.Identity(2) + ufl.grad(u))
        self.w, self.p = ufl.diff(u, t), exp(-t) * (1 + cos(2 * radius**2 + height))
        size, shear = 0.1 * cos(2 * t + height), 0.1 * radius * cos(t)
        rows = [[size + shear * radius, shear, 0], [shear, -size, 0], [0, 0, size]]
        self.strain, one = ufl.as_matrix(rows), ufl.Identity(3)

        plane, hoop_rate = self._grad(self.w), ufl.diff(swelling, t) / (1 + swelling)
        L = ufl.as_matrix([[*plane[0, :], 0], [*plane[1, :], 0], [0, 0, hoop_rate]])
        D, W, r, strain = ufl.sym(L), ufl.skew(L), radius + u[0], self.strain
        s = 2 * MU * strain + MU1 * D + (LAMBDA * tr(strain) + MU2 * tr(D) - self.p) * one
        rows = [self._grad(s[i, 0])[0] + self._grad(s[i, 1])[1] for i in range(2)]
        div_stress = ufl.as_vector([rows[0] + (s[0, 0] - s[2, 2]) / r, rows[1] + s[0, 1] / r])
        self.body_force = RHO * (ufl.diff(self.w, t) + tr(L) * self.w) - div_stress
        turning = strain * W - W * strain
        self.growth = -(ufl.diff(strain, t) + turning + (tr(strain) - 1) * D + ALPHA * strain)
        seepage = KAPPA * self._grad(self.p)
        self.fluid_source = tr(L) - tr(self._grad(seepage)) - seepage[0] / r
        n = self._inverse[1, :] / ufl.sqrt(dot(self._inverse[1, :], self._inverse[1, :]))
        self.traction = ufl.as_vector([s[i, 0] * n[0] + s[i, 1] * n[1] for i in range(2)])
        self.inflow = dot(seepage, n)

    def _grad(self, field: Expr) -> Expr:
        return dot(ufl.grad(field), self._inverse)


def errors(cells: int, steps: int) -> dict[str, float]:
    """The relative L2 errors at the end time."""
    made: list[Exact] = []

    def datum(name: str) -> object:
        def value(x: Expr, t: Expr) -> Expr:
            made[:] = made or [Exact(x, t)]
            return getattr(made[0], name)

        return value

    problem = mv.Problem(
        mesh=mv.Box([cells, cells], axisymmetric=True),
        material=mv.Material(
            law="linear", rho=RHO, mu=MU, lambda_=LAMBDA, mu1=MU1, mu2=MU2, kappa=KAPPA, alpha=ALPHA
        ),
        load=mv.Load(**{name: datum(name) for name in ("body_force", "growth", "fluid_source")}),
        boundary={
            **dict.fromkeys(
                ["bottom", "right"], mv.Boundary(velocity=datum("w"), pressure=datum("p"))
            ),
            "top": mv.Boundary(traction=datum("traction"), inflow=datum("inflow")),
        },
        initial=mv.Initial(velocity=datum("w"), strain=datum("strain"), pressure=datum("p")),
        time=mv.Time(step=END / steps, end=END),
        method=mv.Method(degree=1, steps="plain"),
    )
    state, (exact,) = mv.Simulation(problem).solve(), made

    def norm(field: Expr) -> float:
        return state.evaluate(lambda f: inner(field, field) * f.weight * ufl.dx(degree=4)) ** 0.5

    pairs = {
        "w": (state.velocity, exact.w),
        "ε": (state.strain, exact.strain),
        "p": (state.pressure, exact.p),
    }
    return {
        name: norm(computed - wanted) / norm(wanted) for name, (computed, wanted) in pairs.items()
    }
