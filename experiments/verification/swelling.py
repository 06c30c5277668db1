"""Tissue that swells, and independent solutions for it."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import mvpe_fd as mv

DONNAN = {"law": "donnan", "charge": 150, "bath": 300, "RT": 2.5e-3}
GEL = {"law": "flory-huggins", "chi": 0.4, "modulus": 40}
GEL_MATERIAL = {"material.mu": 0.04, "material.solid_fraction": 0.5, "swelling.own": GEL}


def plug(stages: dict | None = None, changes: dict | None = None) -> mv.Problem:
    """A charged cylinder of radius and height 1, on a smooth base. It drains at its side."""
    return mv.Problem(
        mesh=mv.Box([2, 1], axisymmetric=True),
        material=mv.Material(law="neo-hookean", mu=0.1, lambda_=0, kappa=0.01, solid_fraction=0.2),
        swelling={"own": DONNAN},
        boundary={"bottom": mv.Boundary(displacement_y=0), "right": mv.Boundary(pressure=0)},
        method=mv.Method(degree=1),
        probes={"rim": [1, 1]},
        stages={name: mv.Stage(**own) for name, own in (stages or {}).items()},
        time=mv.Time(end=None if stages else 1),
    ).replace(changes or {})


def donnan(J: float, charge: float = 150, bath: float = 300, phi: float = 0.2) -> float:
    return 2.5e-3 * (math.hypot(charge * (1 - phi) / (J - phi), bath) - bath)


def flory_huggins(J: np.ndarray, chi: float = 0.4) -> np.ndarray:
    return -40 * (np.log(1 - 0.5 / J) + 0.5 / J + chi * (0.5 / J) ** 2)


def stresses(across: float, along: float, fibres: float, d: float, **bath: float) -> np.ndarray:
    """The total stresses across and along a uniform plug, whose fibres lie along its axis."""
    J, squares = across**2 * along, np.array([across, along]) ** 2
    structure = d * squares + (1 - 3 * d) * squares * [0, 1]
    extension = max(structure @ [2, 1] - 1, 0)
    return (0.1 * (squares - 1) + fibres / 2 * extension * structure) / J - donnan(J, **bath)


def uniform_plug(fibres: float = 0, d: float = 0, **bath: float) -> tuple[float, ...]:
    """Its free stretches; and at 0.9 of that height, its stretch across and nominal stress."""
    across, along = fsolve(lambda s: stresses(*s, fibres, d, **bath), [1.1, 1.1], xtol=1e-12)
    (wide,) = fsolve(lambda s: stresses(s[0], 0.9 * along, fibres, d, **bath)[0], 1.2, xtol=1e-12)
    return across, along, wide, stresses(wide, 0.9 * along, fibres, d, **bath)[1] * wide**2


def gel_layer(changes: dict | None = None) -> mv.Problem:
    """A layer of gel of thickness 1, which is bonded to a sealed base."""
    return mv.Problem(
        mesh=mv.Box([40], grading=[0.05]),
        material=mv.Material(law="neo-hookean", mu=0.04, lambda_=0, kappa=0.01, solid_fraction=0.5),
        swelling={"own": GEL},
        boundary={"left": mv.Boundary(displacement=[0]), "right": mv.Boundary(pressure=0)},
        time=mv.Time(end=1000, stops=[1, 10, 100]),
        probes={"top": [1]},
    ).replace(changes or {})


def thickness_of_the_layer(times: list[float], cells: int = 400) -> np.ndarray:
    """By finite volumes for dJ/dt = d/dX (κ/J dp/dX), where p = σ − π, as no load acts."""

    def pressure(J: np.ndarray) -> np.ndarray:
        return 0.04 * (J - 1 / J) - flory_huggins(J)

    widths = np.geomspace(1, 1e-3, cells)
    widths /= widths.sum()
    (swollen,) = fsolve(pressure, 3)

    def rates(_t: float, J: np.ndarray) -> np.ndarray:
        J, sizes = np.append(J, swollen), np.append(widths, 0)
        inflows = 0.01 * np.diff(pressure(J)) / np.convolve(J * sizes, [0.5, 0.5], "valid")
        return np.diff(inflows, prepend=0) / widths

    band = abs(np.subtract.outer(range(cells), range(cells))) < 2
    options = {"method": "BDF", "t_eval": times, "rtol": 1e-7, "jac_sparsity": band}
    return widths @ solve_ivp(rates, (0, times[-1]), np.ones(cells), **options).y
