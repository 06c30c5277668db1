"""Laboratory tests and leaky vessels, against closed forms for small strains."""

from collections.abc import Callable

import numpy as np
from scipy.special import ive

import mvpe_fd as mv

STRAIN, RAMP, END = 1e-6, 50.0, 350.0


def specimen(changes: dict | None = None) -> mv.Problem:
    """The bundled disc of cartilage, pressed so little that it is linear."""
    slight = {"tables.ramp": [[0, 0], [RAMP, -1.4 * STRAIN]], "time.tolerance": 1e-3}
    plain = {"output.every": None, "mesh.cells": [30, 4], "parameters.collagen": 0}
    return mv.load_case("cartilage", slight | plain | (changes or {}))


def ramp_response(transfer: Callable[[np.ndarray], np.ndarray], t: np.ndarray) -> np.ndarray:
    """To the ramp and hold, from stress over strain in Laplace's domain, on Talbot's contour."""

    def to_endless_ramp(times: np.ndarray) -> np.ndarray:
        count, times = 24, np.maximum(times, 1e-9)[:, None]
        angle = (np.arange(count) + 0.5) * np.pi / count
        scale = 0.4 * count / times
        s = scale * angle * (1 / np.tan(angle) + 1j)
        turn = 1 + 1j * (angle + (angle / np.tan(angle) - 1) / np.tan(angle))
        return (scale * np.exp(s * times) * transfer(s) / s**2 * turn).real.mean(axis=1)

    return STRAIN / RAMP * (to_endless_ramp(t) - to_endless_ramp(t - RAMP))


def _moduli(problem: mv.Problem) -> tuple[float, float]:
    young, poisson = problem.material.young, problem.material.poisson
    mu = young / (2 * (1 + poisson))
    return mu, 2 * mu * poisson / (1 - 2 * poisson)


def _error(problem: mv.Problem, column: str, exact: Callable[[np.ndarray], np.ndarray]) -> float:
    t, force = np.transpose([(s.t, s.measures[column]) for s in mv.Simulation(problem)])
    return abs(force - exact(t)).max() / abs(exact(t)).max()


def unconfined(changes: dict | None = None) -> float:
    """The error of the force on the plate, as a share of its peak.

    Armstrong, Lai and Mow (1984) solved it without fibres, and Cohen, Lai and Mow (1998) with.
    """
    problem = specimen(changes)
    (mu, lambda_), radius = _moduli(problem), problem.mesh.size[0]
    across = 2 * mu + lambda_ + problem.parameters["collagen"]

    def transfer(s: np.ndarray) -> np.ndarray:
        q = radius * np.sqrt(s / (problem.material.kappa * across))
        ratio = np.where(abs(q) < 1e6, ive(1, q) / ive(0, q), 1) / q
        at_rim = (across - lambda_) / 2 / (across - (across - lambda_) * ratio)  # the dilatation
        return 2 * mu + at_rim * (2 * lambda_ * ratio + across * (1 - 2 * ratio))

    return _error(problem, "force.top.y", lambda t: -np.pi * radius**2 * ramp_response(transfer, t))


def confined(
    cells: int = 160, changes: dict | None = None, branches: Callable = np.zeros_like
) -> float:
    """Likewise for a plug in a well, which drains through the plate.

    The error is largest at the start, while the drained layer is thinner than a cell. `branches`
    gives what Maxwell branches add to the confined modulus, in Laplace's domain.
    """
    disc = specimen({"material.poisson": 0.2})
    problem = mv.Problem(
        mesh=mv.Box([cells], [1.4]),
        material=disc.material,
        curves=disc.curves,
        boundary={
            "left": mv.Boundary(displacement=[0]),
            "right": mv.Boundary(displacement=["ramp(t)"], pressure=0),
        },
        time=disc.time,
    )
    mu, lambda_ = _moduli(disc)

    def transfer(s: np.ndarray) -> np.ndarray:
        modulus = 2 * mu + lambda_ + branches(s)
        q = 1.4 * np.sqrt(s / (disc.material.kappa * modulus))
        return modulus * q / np.tanh(q)

    return _error(
        problem.replace(changes or {}), "force.right.x", lambda t: -ramp_response(transfer, t)
    )


def leaky_ball(cells: int, ratio: float) -> tuple[float, float]:
    """The error of the steady pressure in a tumour (Baxter and Jain 1989), and its overshoot.

    `ratio` is the radius over the distance that the fluid seeps before the vessels take it back.
    """
    problem = mv.Problem(
        mesh=half_ball(cells),
        parameters={"leak": ratio**2},
        material=mv.Material(rho=0, young=1e6, poisson=0.3, mu1=0, mu2=0, alpha=0, kappa=1),
        load=mv.Load(fluid_source="leak * (1 - p)"),
        boundary={
            3: mv.Boundary(velocity_y=0),
            "sphere": mv.Boundary(where="min(x, y) > 1e-9", pressure=0),
        },
        time=mv.Time(step=1, end=2),
        method=mv.Method(degree=1),
    )
    arrays = mv.Simulation(problem).solve().arrays()
    r = np.linalg.norm(arrays["X"], axis=1).clip(min=1e-12)
    exact = 1 - np.exp(ratio * (r - 1)) * np.expm1(-2 * ratio * r) / (r * np.expm1(-2 * ratio))
    return abs(arrays["p"] - exact).max(), max(0.0, arrays["p"].max() - 1)


def half_ball(cells: int) -> object:
    """Of radius 1, as a body of revolution."""
    mesh = mv.make_mesh(mv.Box([cells, cells], axisymmetric=True))
    points = mesh.coordinates.dat.data
    points *= (points.max(axis=1) / np.linalg.norm(points, axis=1).clip(min=1e-30))[:, None]
    return mesh
