"""Manufactured solutions of the full model at finite deformation.

The forcing comes from the strong form, written here without any of the solver's code. Every
term and every kind of boundary condition is active.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import firedrake as fd
import ufl
from ufl import cos, dot, exp, inner, sin, tr
from ufl.core.expr import Expr

import mvpe_fd as mv

END = 0.4
RHO, LAMBDA, MU1, MU2, ALPHA = 1.5, 1.2, 0.4, 0.3, 0.8
MU, KAPPA, ACTIVE = "0.8 + 0.3*x", "0.4 + 0.2*y", "0.5*(1 + x*y)*cos(t)"
TERMS = (
    "acceleration", "compression", "shear", "dilation", "shear viscosity", "bulk viscosity",
    "active stress", "pressure", "strain change", "rotation", "strain times rate", "strain rate",
    "remodelling", "divergence", "Darcy flow", "traction", "normal traction", "boundary pressure",
    "inflow",
)  # fmt: skip


class Exact:
    """With `waviness` = 0 the fields lie in the element spaces, so only the step has an error. The
    pressure is then uniform, as the stabilisation's error is one of the mesh.

    `weights` multiply the terms of the strong form; any but 1 must spoil the convergence.
    """

    UNEVEN = 1  # the pressure

    def __init__(self, x: Expr, t: Expr, waviness: Expr, weights: Mapping[str, Expr]) -> None:
        d, self.x, self.t, self.weights = len(x), x, ufl.variable(t), weights
        t, wave = self.t, waviness * sin(2 * x[0] + 1.5 * x[d - 1]) * cos(x[1])
        shear = ufl.as_vector(
            [0.5 * x[0] - 0.9 * x[1], 0.8 * x[0] + 0.3 * x[d - 1], 0.3 * x[1]][:d]
        )
        self.u = (t + t**2) / 2 * (shear + 0.3 * wave * ufl.as_vector([1, -0.7, 0.5][:d]))
        pattern = [[0.3, 0.15, -0.1], [0.15, -0.1, 0.05], [-0.1, 0.05, 0.1]]
        self.strain = ufl.as_matrix([row[:d] for row in pattern[:d]]) * (cos(2 * t) + 0.5 * wave)
        self.p = exp(-t) * (1 + self.UNEVEN * (waviness * (x[0] - 0.5 * x[1]) + wave))
        self.w = self.rate(self.u)
        self.F = ufl.Identity(d) + ufl.grad(self.u)
        self.L, self.identity = self.grad(self.w), ufl.Identity(d)

    def rate(self, field: Expr) -> Expr:
        return ufl.diff(field, self.t)

    def grad(self, field: Expr) -> Expr:
        return dot(ufl.grad(field), ufl.inv(self.F))

    def sum(self, **terms: Expr) -> Expr:
        weighted = [self.weights[name.replace("_", " ")] * term for name, term in terms.items()]
        return sum(weighted[1:], weighted[0])

    def elastic_terms(self, mu: Expr) -> dict[str, Expr]:
        return {"shear": 2 * mu * self.strain, "dilation": LAMBDA * tr(self.strain) * self.identity}

    @cached_property
    def total_stress(self) -> Expr:
        x, one = self.x, self.identity
        return self.sum(
            **self.elastic_terms(0.8 + 0.3 * x[0]),
            shear_viscosity=MU1 * ufl.sym(self.L),
            bulk_viscosity=MU2 * tr(self.L) * one,
            active_stress=0.5 * (1 + x[0] * x[1]) * cos(self.t) * one,
            pressure=-self.p * one,
        )

    @cached_property
    def seepage(self) -> Expr:
        return (0.4 + 0.2 * self.x[1]) * self.grad(self.p)

    def body_force(self) -> Expr:
        i, j = ufl.indices(2)
        inertia = self.sum(
            acceleration=RHO * self.rate(self.w), compression=RHO * tr(self.L) * self.w
        )
        return inertia - ufl.as_vector(self.grad(self.total_stress)[i, j, j], i)

    def growth(self) -> Expr:
        strain, D, W = self.strain, ufl.sym(self.L), ufl.skew(self.L)
        return -self.sum(
            strain_change=self.rate(strain),
            rotation=strain * W - W * strain,
            strain_times_rate=tr(strain) * D,
            strain_rate=-D,
            remodelling=ALPHA * strain,
        )

    def fluid_source(self) -> Expr:
        return self.sum(divergence=tr(self.L), Darcy_flow=-tr(self.grad(self.seepage)))

    def normal(self, axis: int, sign: int) -> Expr:
        direction = sign * ufl.inv(self.F)[axis, :]
        return direction / ufl.sqrt(dot(direction, direction))

    def traction(self, axis: int, sign: int, pressed: Expr = 0, pulled: Expr = 0) -> Expr:
        """What is left for `traction` beside a boundary pressure and a normal traction."""
        n, weights = self.normal(axis, sign), self.weights
        others = weights["normal traction"] * pulled - weights["boundary pressure"] * pressed
        return weights["traction"] * (self.total_stress * n - others * n)

    def inflow(self, axis: int, sign: int) -> Expr:
        return self.weights["inflow"] * dot(self.seepage, self.normal(axis, sign))


class Run:
    """The problem whose solution is `EXACT`."""

    EXACT = Exact

    def __init__(
        self,
        dimension: int,
        strain: str,
        cells: int,
        steps: int,
        waviness: float = 1,
        order: int = 1,
    ) -> None:
        self._waviness, self._weights = (
            fd.Constant(waviness),
            {term: fd.Constant(1) for term in TERMS},
        )
        self._exact: Exact | None = None
        datum = self.datum
        velocity, pressure = datum(lambda e: e.w), datum(lambda e: e.p)
        boundary = {
            "left": mv.Boundary(velocity=velocity, inflow=datum(lambda e: e.inflow(0, -1))),
            "right": mv.Boundary(
                pressure=pressure, traction=datum(lambda e: e.traction(0, 1, pressed=e.p))
            ),
            "bottom": mv.Boundary(
                velocity_y=datum(lambda e: e.w[1]),
                traction=datum(lambda e: e.traction(1, -1)),
                inflow=datum(lambda e: e.inflow(1, -1)),
            ),
            "top": mv.Boundary(normal_traction="1 + x", inflow=datum(lambda e: e.inflow(1, 1))),
            "top again": mv.Boundary(
                where="y > 0.9999", traction=datum(lambda e: e.traction(1, 1, pulled=1 + e.x[0]))
            ),
        }
        if dimension == 3:
            boundary |= dict.fromkeys(
                ["back", "front"], mv.Boundary(velocity=velocity, pressure=pressure)
            )
        problem = mv.Problem(
            mesh=mv.Box([cells] * dimension),
            material=mv.Material(
                law="linear",
                rho=RHO,
                mu=MU,
                lambda_=LAMBDA,
                mu1=MU1,
                mu2=MU2,
                kappa=KAPPA,
                alpha=ALPHA,
            ),
            load=mv.Load(
                body_force=datum(Exact.body_force),
                fluid_source=datum(lambda e: e.fluid_source()),
                growth=datum(lambda e: e.growth()),
                active_stress=ACTIVE,
            ),
            boundary=boundary,
            initial=mv.Initial(
                velocity=velocity, strain=datum(lambda e: e.strain), pressure=pressure
            ),
            time=mv.Time(step=END / steps, end=END, order=order),
            method=mv.Method(
                strain=strain,
                solver="iterative" if dimension == 3 else "direct",
                degree=1,
                steps="plain",
            ),
        )
        self._simulation = mv.Simulation(problem.replace(self.changes()))

    def changes(self) -> dict:
        return {}

    def pairs(self, state: mv.State, exact: Exact) -> dict[str, tuple[Expr, Expr]]:
        return {
            "w": (state.velocity, exact.w),
            "ε": (state.strain, exact.strain),
            "p": (state.pressure, exact.p),
        }

    def errors(self, spoil: Mapping[str, float] | None = None) -> dict[str, float]:
        """The relative L2 errors at the end time, with other weights for the terms in `spoil`."""
        for term, weight in self._weights.items():
            weight.assign((spoil or {}).get(term, 1))
        state, exact, dx = (
            self._simulation.solve(),
            self._exact,
            ufl.dx(degree=6 if self.changes() else 4),
        )

        def relative(computed: Expr, wanted: Expr) -> float:
            miss = state.evaluate(lambda _: inner(computed - wanted, computed - wanted) * dx)
            return float(miss / state.evaluate(lambda _: inner(wanted, wanted) * dx)) ** 0.5

        return {name: relative(*pair) for name, pair in self.pairs(state, exact).items()}

    def datum(self, choose: Callable[[Exact], Expr]) -> Callable[[Expr, Expr], Expr]:
        def value(x: Expr, t: Expr) -> Expr:
            self._exact = self._exact or self.EXACT(x, t, self._waviness, self._weights)
            return choose(self._exact)

        return value


def errors(
    dimension: int, strain: str, cells: int, steps: int, waviness: float = 1, order: int = 1
) -> dict[str, float]:
    return Run(dimension, strain, cells, steps, waviness, order).errors()
