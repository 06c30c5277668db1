"""A neo-Hookean core that grows in a disc or a ball, against the radial equation of equilibrium."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mvpe_fd as mv

MU, LAMBDA, CORE_MU, RADIUS, GROWTH = 0.5, 1.0, 1.0, 0.5, 1.3


def radial_solution(dimension: int) -> tuple[float, float]:
    """Return the core's stretch and its stress. Both are uniform."""

    def nominal(mu: float, radial: float, hoop: float) -> np.ndarray:
        """The radial and the hoop entry of the first Piola–Kirchhoff stress."""
        stretches, ln_J = np.array([radial, hoop]), np.log(radial * hoop ** (dimension - 1))
        return mu * (stretches - 1 / stretches) + LAMBDA * ln_J / stretches

    def in_core(stretch: float) -> float:
        elastic = stretch / GROWTH
        return nominal(CORE_MU, elastic, elastic)[0] / elastic ** (dimension - 1)

    def rates(R: float, state: np.ndarray) -> list[float]:
        r, P = state
        radial = brentq(lambda s: nominal(MU, s, r / R)[0] - P, 0.05, 5, xtol=1e-13)
        return [radial, (dimension - 1) * (nominal(MU, radial, r / R)[1] - P) / R]

    def outer_traction(stretch: float) -> float:
        start = [stretch * RADIUS, in_core(stretch) * stretch ** (dimension - 1)]
        return solve_ivp(rates, (RADIUS, 1), start, rtol=1e-9, atol=1e-11).y[1, -1]

    stretch = brentq(outer_traction, 1.1, GROWTH)
    return stretch, in_core(stretch)


def problem(dimension: int, cells: int) -> mv.Problem:
    """A quarter of the disc, or half the ball as a body of revolution. It drains at once."""
    mesh = mv.make_mesh(mv.Box([cells, cells], axisymmetric=dimension == 3))
    points = mesh.coordinates.dat.data
    points *= (points.max(axis=1) / np.linalg.norm(points, axis=1).clip(min=1e-30))[:, None]
    return mv.Problem(
        mesh=mesh,
        material=mv.Material(
            law="neo-hookean", mu=MU, lambda_=LAMBDA, kappa=1e9, rho=0, mu1=0, mu2=0, alpha=0
        ),
        regions={
            "core": mv.Region(where=f"x^2 + y^2 < {RADIUS}^2", mu=CORE_MU, growth=np.log(GROWTH))
        },
        boundary={
            1: mv.Boundary(velocity_x=0),
            3: mv.Boundary(velocity_y=0),
            "rim": mv.Boundary(where="min(x, y) > 1e-9", pressure=0),
        },
        measures={"stress": mv.Measure(mean="stress_xx", over="core")},
        time=mv.Time(step=0.05, end=1, order=2),
        method=mv.Method(degree=1),
    )


def errors(dimension: int, cells: int = 24) -> tuple[float, float]:
    """The relative errors of the core's displacement and of its stress."""
    history = mv.Simulation(problem(dimension, cells)).history()
    stretch = (history["volume.core"][-1] / history["volume.core"][0]) ** (1 / dimension)
    exact, stress = radial_solution(dimension)
    return abs((stretch - 1) / (exact - 1) - 1), abs(history["stress"][-1] / stress - 1)
