"""Classical solutions of Biot's model, which is ours for ρ = μ1 = μ2 = α = 0 and a small load."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from scipy.optimize import brentq

import mvpe_fd as mv

MU, LAMBDA, LOAD = 1.0, 0.5, 1e-6
MODULUS, POISSON = 2 * MU + LAMBDA, LAMBDA / (2 * (LAMBDA + MU))


def biot(kappa: float = 1 / MODULUS) -> mv.Material:
    """By default with a consolidation coefficient of 1."""
    return mv.Material(rho=0, mu=MU, lambda_=LAMBDA, mu1=0, mu2=0, alpha=0, kappa=kappa)


def _roots(function: Callable[[float], float], count: int = 200) -> np.ndarray:
    grid = np.arange(0.05, count * np.pi, 0.1)
    signs = np.sign([function(point) for point in grid])
    return np.array([brentq(function, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(signs))])


def terzaghi(cells: int, steps: int, end: float = 0.1) -> float:
    """The largest error of the pressure in a loaded column, as a share of the load."""
    problem = mv.Problem(
        mesh=mv.Box([cells]),
        material=biot(),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=-LOAD, pressure=0),
        },
        time=mv.Time(step=end / steps, end=end),
    )
    arrays, k = mv.Simulation(problem).solve().arrays(), np.pi * (np.arange(100) + 0.5)
    exact = np.sin(k * (1 - arrays["X"])) @ (2 / k * np.exp(-(k**2) * end))
    return abs(arrays["p"] / LOAD - exact).max()


def mandel(cells: int, steps: int, end: float = 0.2) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, and the computed and exact centre pressure of a squeezed slab over its initial value."""
    ratio = (1 - POISSON) / (0.5 - POISSON)
    a = _roots(lambda a: np.sin(a) - ratio * a * np.cos(a))
    shares = np.sin(a) / (a - np.sin(a) * np.cos(a))

    def plate(t: float) -> float:
        transient = shares * np.cos(a) @ np.exp(-(a**2) * t)
        return LOAD / (2 * MU) * (transient - (1 - POISSON)) if t else 0.0

    # The rigid plate follows its exact path, as it cannot be given a total force.
    speed, time = fd.Constant(0), mv.Time(step=end / steps, end=end)
    problem = mv.Problem(
        mesh=mv.Box([cells, cells]),
        material=biot(),
        boundary={
            "left": mv.Boundary(velocity_x=0),
            "bottom": mv.Boundary(velocity_y=0),
            "top": mv.Boundary(velocity_y=speed),
            "right": mv.Boundary(pressure=0),
        },
        time=time,
        probes={"centre": [0, 0]},
        method=mv.Method(degree=1),
    )
    rows = []
    for state in mv.Simulation(problem):
        speed.assign((plate(state.t + time.step) - plate(state.t)) / time.step)
        rows.append((state.t, state.measures["centre.p"] / (LOAD / 2)))
    t, computed = np.transpose(rows[1:])
    return t, computed, np.exp(-np.outer(t, a**2)) @ (2 * shares * (1 - np.cos(a)))


def cryer(
    cells: int, steps: int, end: float = 0.1, is_ring: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, and the computed and exact centre pressure of a squeezed ball over the load."""
    dimension = 2 if is_ring else 3
    mesh = mv.make_mesh(mv.Box([cells] * dimension, axisymmetric=is_ring))
    points = mesh.coordinates.dat.data
    points *= (points.max(axis=1) / np.linalg.norm(points, axis=1).clip(min=1e-30))[:, None]
    surface = "min(x, y) > 1e-9" if is_ring else "min(x, y, z) > 1e-9"
    planes = {1: mv.Boundary(velocity_x=0), 3: mv.Boundary(velocity_y=0)}
    planes |= {} if is_ring else {5: mv.Boundary(velocity_z=0)}
    problem = mv.Problem(
        mesh=mesh,
        material=biot(),
        boundary=planes | {"sphere": mv.Boundary(where=surface, normal_traction=-LOAD, pressure=0)},
        time=mv.Time(step=end / steps, end=end, order=2 if is_ring else 1),
        method=mv.Method(solver="auto" if is_ring else "iterative", degree=1),
        probes={"centre": [0] * dimension},
    )
    rows = [(state.t, state.measures["centre.p"] / LOAD) for state in mv.Simulation(problem)]
    (t, computed), eta = np.transpose(rows[1:]), MODULUS / (2 * MU)
    xi = _roots(lambda xi: (1 - eta * xi**2 / 2) * np.sin(xi) - xi * np.cos(xi))
    shares = eta * (np.sin(xi) - xi) / (eta * xi * np.cos(xi) / 2 + (eta - 1) * np.sin(xi))
    return t, computed, np.exp(-np.outer(t, xi**2)) @ shares


def barry_mercer(
    cells: int, steps: int, phase: float = np.pi / 2, beta: float | str = "auto"
) -> tuple[float, float]:
    """A point source of strength sin(ωt) in a drained square with κ = 1e-9, at ωt = `phase`.

    Returns the relative error of the pressure away from the source, and −p_min / p_max.
    """
    kappa, mesh = 1e-9, mv.make_mesh(mv.Box([cells, cells]))
    omega = MODULUS * kappa
    delta = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    delta.dat.data[np.isclose(mesh.coordinates.dat.data_ro, 0.25).all(axis=1)] = cells**2
    problem = mv.Problem(
        mesh=mesh,
        material=biot(kappa),
        parameters={"delta": delta, "omega": omega},
        load=mv.Load(fluid_source=f"{LOAD} * omega * delta * sin(omega * t)"),
        boundary={
            **dict.fromkeys(["left", "right"], mv.Boundary(velocity_y=0, pressure=0)),
            **dict.fromkeys(["bottom", "top"], mv.Boundary(velocity_x=0, pressure=0)),
        },
        time=mv.Time(step=phase / omega / steps, end=phase / omega),
        method=mv.Method(beta=beta, degree=1),
    )
    arrays = mv.Simulation(problem).solve().arrays()
    # The flow has a potential, so each sine mode solves dp/d(ωt) + k² p = M × source.
    k = np.pi * np.arange(1, 2001)
    decay = k[:, None] ** 2 + k**2
    response = (decay * np.sin(phase) - np.cos(phase) + np.exp(-decay * phase)) / (decay**2 + 1)
    modes = np.sin(np.outer(np.linspace(0, 1, cells + 1), k)) * np.sin(k / 4)
    exact = 4 * MODULUS * LOAD * (modes @ response @ modes.T).ravel()
    p, away = arrays["p"], np.linalg.norm(arrays["X"] - 0.25, axis=1) > 0.12
    return np.linalg.norm((p - exact)[away]) / np.linalg.norm(exact[away]), -p.min() / p.max()
