"""Rigid tools, against the closed forms for a half-space, for Mandel's slab and for a plug."""

import numpy as np
from scipy.special import j0, j1

import mvpe_fd as mv
from mvpe_fd.mesh.boxes import box_geometry

from .consolidation import LOAD, MODULUS, MU, POISSON, _roots, biot

DEPTH = 1e-3  # for a contact radius of 1
TOOLS = {
    "sphere": {"radius": 1 / DEPTH},
    "cone": {"angle": float(np.degrees(np.arctan(np.pi / 2 / DEPTH)))},
    "punch": {"radius": 1},
}
INSTANT = {"sphere": 16 / 3, "cone": 4, "punch": 8}  # the undrained force, over μ h a
# A porous punch's force over its first value, at κ (2μ + λ) t/a², for ν = 0.2. They come from the
# Hankel transform of McNamee and Gibson's surface compliance.
RELAXATION = {0.001: 0.9599, 0.01: 0.9054, 0.1: 0.8051, 1: 0.6974, 10: 0.6484, 100: 0.6324}
NU = 0.2


def half_space(shape: str, changes: dict | None = None) -> mv.Problem:
    """A sudden indentation of a layer that is 100 contact radii thick, with μ = κ (2μ + λ) = 1."""
    lambda_, cells = 2 * NU / (1 - 2 * NU), 40 if shape == "punch" else 60
    tool = mv.Tool(
        shape=shape, tip=[0, 100], direction=[0, -1], touches="top", displacement=DEPTH,
        **TOOLS[shape],
    )  # fmt: skip
    problem = mv.Problem(
        mesh=mv.Box([cells, cells], [100, 100], axisymmetric=True, grading=[400, 1 / 400]),
        material=mv.Material(
            mu=1, lambda_=lambda_, kappa=1 / (2 + lambda_), rho=0, mu1=0, mu2=0, alpha=0
        ),
        boundary={"bottom": mv.Boundary(displacement=[0, 0]), "top": mv.Boundary(pressure=0)},
        tools={"probe": tool},
        time=mv.Time(step=1e6, end=2e6, stops=[1e-8]),
        method=mv.Method(degree=2 if shape == "punch" else 1, solver="direct"),
    )
    if shape == "punch":  # widen the layer a little, so that a vertex lies on the punch's edge
        x = box_geometry(problem.mesh).points[:, 0]
        problem = problem.replace({"mesh.size": [100 / x[x <= 1].max(), 100]})
    return problem.replace(changes or {})


def limits(shape: str, changes: dict | None = None) -> tuple[float, float]:
    """The relative errors of the instant force and of the final one."""
    force = mv.Simulation(half_space(shape, changes)).history()["force.probe"]
    instant = INSTANT[shape] * DEPTH
    return force[1] / instant - 1, force[-1] / instant * 2 * (1 - NU) - 1


def porous_punch(changes: dict | None = None) -> float:
    """The largest relative error of its force at the times of `RELAXATION`."""
    times = list(RELAXATION)
    own = {"tools.probe.porous": True, "time.step": 100, "time.end": 100, "time.order": 2}
    own["time.stops"] = np.geomspace(1e-4, 100, 31).tolist()
    history = mv.Simulation(half_space("punch", own | (changes or {}))).history()
    found = np.interp(times, history["t"], history["force.probe"]) / (8 * DEPTH)
    return abs(found / list(RELAXATION.values()) - 1).max()


def between_platens(axisymmetric: bool, changes: dict | None = None) -> mv.Problem:
    """A quarter of a slab, or half a plug, of half width 1 under a sudden force."""
    area = np.pi if axisymmetric else 1
    platen = mv.Tool(shape="plane", tip=[0, 1], direction=[0, -1], touches="top", force=LOAD * area)
    problem = mv.Problem(
        mesh=mv.Box([40, 2], axisymmetric=axisymmetric, grading=[0.1, 1]),
        material=biot(),
        boundary={
            "left": mv.Boundary(velocity_x=0),
            "bottom": mv.Boundary(velocity_y=0),
            "right": mv.Boundary(pressure=0),
        },
        tools={"platen": platen},
        time=mv.Time(tolerance=2e-3, end=2),
        probes={"centre": [0, 0]},
        method=mv.Method(degree=1),
    )
    return problem.replace({"tools.platen.contact": "roller"} | (changes or {}))


def mandel(changes: dict | None = None) -> tuple[float, float]:
    """The errors of the platen's travel and of the centre's pressure, as shares of their peaks."""
    history = mv.Simulation(between_platens(False, changes)).history()
    travel, pressure = mandels_solution(history["t"][1:])
    return _error(history["displacement.platen"], travel), _error(history["centre.p"], pressure)


def mandels_solution(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The platen's travel and the centre's pressure."""
    a = _roots(lambda a: np.sin(a) - (1 - POISSON) / (0.5 - POISSON) * a * np.cos(a), 2000)
    decay = np.exp(-np.outer(t, a**2)) * np.sin(a) / (a - np.sin(a) * np.cos(a))
    return LOAD / (2 * MU) * (1 - POISSON - decay @ np.cos(a)), LOAD * decay @ (1 - np.cos(a))


def creep(changes: dict | None = None) -> float:
    """The error of the travel in unconfined creep."""
    history = mv.Simulation(between_platens(True, changes)).history()
    return _error(history["displacement.platen"], travel_in_creep(history["t"][1:]))


def travel_in_creep(t: np.ndarray) -> np.ndarray:
    """The closed form of Armstrong, Lai and Mow (1984)."""
    nu = POISSON
    a = _roots(lambda a: j1(a) - 3 * (1 - nu) / (4 * (1 - 2 * nu)) * a * j0(a), 2000)
    weights = (
        4 * (1 - nu**2) * (1 - 2 * nu) / (9 * (1 - nu) ** 2 * a**2 - 8 * (1 + nu) * (1 - 2 * nu))
    )
    young = MODULUS * (1 + nu) * (1 - 2 * nu) / (1 - nu)
    return LOAD / young * (1 - np.exp(-np.outer(t, a**2)) @ weights)


def _error(column: np.ndarray, exact: np.ndarray) -> float:
    return abs(column[1:] - exact).max() / abs(exact).max()
