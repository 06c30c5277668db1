"""Strips, plates, films and balloons whose instabilities have closed forms."""

import math

import meshio
import numpy as np
from scipy.optimize import minimize_scalar

import mvpe_fd as mv

LENGTH = 50  # of the strip, whose thickness is 1
STRIP_ONSET = math.pi**2 / (3 * LENGTH**2)
WIDTH = 40  # of the plate, likewise
SOLID = mv.Material(law="neo-hookean", mu=1, lambda_=1, kappa=math.inf)  # Poisson's ratio is 1/4


def strip(changes=None):
    """Clamped at both ends. It grows at a `rate`, and its ends are pushed in by a strain `push`."""
    problem = mv.Problem(
        mesh=mv.Box([30, 2], [LENGTH, 1]),
        parameters={"rate": 1e-3, "push": 0, "weight": 0, "load": 0},
        material=SOLID,
        load=mv.Load(growth=[["rate", 0], [0, 0]], body_force=[0, "-weight - load * t"]),
        boundary={
            "left": mv.Boundary(displacement=[0, 0]),
            "right": mv.Boundary(displacement=[f"-push * {LENGTH}", 0]),
        },
        time=mv.Time(step=0.5, end=3),
        probes={"middle": [LENGTH / 2, 0.5]},
    )
    return problem.replace(changes or {})


def rise_of_the_strip(strain):
    return 2 * LENGTH / math.pi * math.sqrt(strain - STRIP_ONSET)


def plate(is_round):
    """A clamped disc, or a quarter of a clamped square, that grows in its plane."""
    half, end = WIDTH / 2, 1.5 * onset_of_the_plate(is_round) / 1e-3
    if is_round:
        mesh, growth = mv.Box([12, 2], [half, 1], axisymmetric=True), [1e-3, 0, 1e-3]
        sides = {"right": mv.Boundary(displacement=[0, 0])}
    else:
        mesh, growth = mv.Box([8, 8, 1], [half, half, 1]), [1e-3, 1e-3, 0]
        sides = dict.fromkeys(["right", "top"], mv.Boundary(displacement=[0, 0, 0]))
        sides |= {"left": mv.Boundary(displacement_x=0), "bottom": mv.Boundary(displacement_y=0)}
    load, time = (
        mv.Load(growth=np.diag(growth).tolist()),
        mv.Time(step=end, end=end, estimate=False),
    )
    return mv.Problem(mesh=mesh, material=SOLID, load=load, boundary=sides, time=time)


def onset_of_the_plate(is_round):
    """The force per length is 14.68 D/R² in a disc, and 5.30 π² D/a² in a square (Timoshenko)."""
    return (4 * 14.68 if is_round else 5.30 * math.pi**2) / (12 * 1.25 * WIDTH**2)


def film(ratio=50, changes=None):
    """A film of thickness 1 that grows along a deep substrate, between walls 32 apart."""
    problem = mv.Problem(
        mesh=mv.Box([20, 6], [32, 16], grading=[1, 0.15]),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=9, kappa=math.inf),
        regions={
            "film": mv.Region(
                where="y > 15", mu=ratio, lambda_=9 * ratio, growth=[[0.01, 0], [0, 0]]
            )
        },
        boundary={
            **dict.fromkeys(["left", "right"], mv.Boundary(displacement_x=0)),
            "bottom": mv.Boundary(displacement=[0, 0]),
        },
        time=mv.Time(step=1, end=7),
    )
    return problem.replace({"mesh.conform": True} | (changes or {}))


def wrinkles(ratio):
    """Return the strain at which a film wrinkles, and the wavelength over its thickness."""
    return (3 / ratio) ** (2 / 3) / 4, 2 * math.pi * (ratio / 3) ** (1 / 3)


def waves_and_amplitude(state):
    arrays = state.arrays()
    top = np.flatnonzero(arrays["X"][:, 1] > arrays["X"][:, 1].max() - 1e-9)
    heights = arrays["u"][top[arrays["X"][top, 0].argsort()], 1]
    return np.count_nonzero(np.diff(heights > heights.mean())) / 2, np.ptp(heights) / 2


def balloon(folder):
    """A sealed hollow sphere with the radii 1 and 1.3, under a rising inner pressure."""
    (radius, angle), cells = _grid(np.linspace(1, 1.3, 3), np.linspace(0, math.pi / 2, 25))
    points = radius * [np.cos(angle), np.sin(angle)]
    return mv.Problem(
        mesh=mv.MeshFile(_written(folder, points, cells), axisymmetric=True),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=1, kappa=0),
        boundary={
            "equator": mv.Boundary(where="y < 1e-9", displacement_y=0),
            "inner": mv.Boundary(where="x^2 + y^2 < 1.01", normal_traction="-0.4 * t"),
        },
        time=mv.Time(step=0.1, end=1),
    )


def limit_of_the_balloon():
    """The highest pressure that an incompressible neo-Hookean sphere bears (Ogden, 1972)."""

    def suction(inner):
        outer = (1 + (inner**3 - 1) / 1.3**3) ** (1 / 3)
        return 2 / inner + 0.5 / inner**4 - 2 / outer - 0.5 / outer**4

    return -minimize_scalar(suction, bounds=(1, 3)).fun


def flap(folder):
    """A thin column on a block that is far more stressed. Its load is Euler's at t = 1."""
    xs = np.r_[0, 5, 8.5, 9.75, 10.25, 11.5, 15, 20]
    points, cells = _grid(xs, np.r_[0, 6, 12, 16, 19, np.linspace(20, 50, 21)])
    x, y = points.T[cells].mean(axis=1).T
    eulers = math.pi**2 * (8 / 3) * 0.5**2 / (48 * 30**2)
    return mv.Problem(
        mesh=mv.MeshFile(_written(folder, points, cells[(y < 20) | (abs(x - 10) < 0.25)])),
        material=SOLID,
        load=mv.Load(growth=[["0.01 * (y < 12)", 0], [0, 0]]),
        boundary={
            "walls": mv.Boundary(where="abs(x - 10) > 9.99 or y < 0.01", displacement=[0, 0]),
            "end": mv.Boundary(where="y > 49.99", traction=[0, f"-{eulers} * t"]),
        },
        time=mv.Time(step=0.35, end=1.05, estimate=False),
        probes={"tip": [10, 50]},
    )


def _grid(xs, ys):
    """Return the coordinates and the triangles of a grid."""
    index = np.arange(len(xs) * len(ys)).reshape(len(xs), len(ys))
    a, b, c, d = (
        v.ravel() for v in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    return np.reshape(np.meshgrid(xs, ys, indexing="ij"), (2, -1)), np.r_[
        np.c_[a, b, c], np.c_[a, c, d]
    ]


def _written(folder, points, cells):
    used, cells = np.unique(cells, return_inverse=True)
    in_3d = np.c_[points.T[used], 0 * used]
    meshio.Mesh(in_3d, [("triangle", cells.reshape(-1, 3))]).write(path := folder / "mesh.vtu")
    return str(path)
