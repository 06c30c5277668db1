"""Protocols with closed forms: a confined column, and a ring that is cut open."""

import math

import firedrake as fd
import numpy as np

import mvpe_fd as mv

MU, LAMBDA, KAPPA = 0.25, 0.5, 0.1  # the confined modulus is 1
BRANCH, VISCOSITY = {"mu": 0.5, "lambda": 0.2, "time": 2.0}, 0.003


def column(stages: dict, changes: dict | None = None) -> mv.Problem:
    """A neo-Hookean column of length 1, which drains through its piston on the right."""
    problem = mv.Problem(
        mesh=mv.Box([40], grading=[0.05]),
        material=mv.Material(law="neo-hookean", mu=MU, lambda_=LAMBDA, kappa=KAPPA, mu1=VISCOSITY),
        relaxation={"fast": BRANCH},
        boundary={
            "left": mv.Boundary(displacement=[0]),
            "right": mv.Boundary(displacement=[0], pressure=0),
        },
        parameters={"wiggle": 0},
        probes={"top": [1], "base": [0]},
        stages={name: mv.Stage(**stage) for name, stage in stages.items()},
    )
    return problem.replace(changes or {})


def shake(frequencies, key: str = "boundary.right.displacement", value=("wiggle",)) -> dict:
    stage = {"kind": "oscillation", "frequencies": frequencies, "drive": "parameters.wiggle"}
    return stage | {"set": {key: value}}


def confined_stress(stretch: float) -> float:
    return (MU * (stretch**2 - 1) + LAMBDA * math.log(stretch)) / stretch


def dynamic_stiffness(frequencies: np.ndarray, kappa: float = KAPPA) -> np.ndarray:
    """H z coth z, with z = L √(iω/(κH)), at rest."""
    rates = 2j * np.pi * np.asarray(frequencies)
    relaxing = rates * BRANCH["time"] / (1 + rates * BRANCH["time"])
    H = 2 * MU + LAMBDA + (2 * BRANCH["mu"] + BRANCH["lambda"]) * relaxing + VISCOSITY * rates
    z = np.sqrt(rates / (kappa * H))
    return H * z / np.tanh(z)


def response(state: mv.State, name: str, stage: str = "shake") -> np.ndarray:
    table = state.oscillations[stage]
    return table[f"in_phase.{name}"] + 1j * table[f"out_of_phase.{name}"]


def cycles_in_time(rows: dict[str, np.ndarray], name: str, frequency: float) -> complex:
    """Return a column's complex amplitude in the last cycle, beside a drift."""
    t = np.linspace(rows["t"][-1] - 1 / frequency, rows["t"][-1], 200)
    angle = 2 * np.pi * frequency * t
    basis = np.transpose([np.sin(angle), np.cos(angle), t - t[0], 1 + 0 * t])
    sine, cosine, *_ = np.linalg.lstsq(basis, np.interp(t, rows["t"], rows[name]), rcond=None)[0]
    return sine + 1j * cosine


def ring(a: float, b: float, cells: tuple[int, int] = (3, 24)) -> mv.Problem:
    """Half a ring with radii 1 and 1.25, whose circles grow by the factor a + b/r, and is then cut.

    A circle's length is then linear in r, as in a sector of the angle aπ and the radii r + b/a. So
    the cut frees it of all stress.
    """
    mesh = fd.RectangleMesh(*cells, 0.25, math.pi)
    r, angle = (mesh.coordinates.dat.data + [1, 0]).T
    mesh.coordinates.dat.data[:] = np.transpose([r * np.cos(angle), r * np.sin(angle)])
    rate = "log(a + b / sqrt(x^2 + y^2)) / (x^2 + y^2)"
    growth = [["rate * y^2", "-rate * x * y"], ["-rate * x * y", "rate * x^2"]]
    return mv.Problem(
        mesh=mesh,
        material=mv.Material(law="neo-hookean", mu=1, lambda_=2, kappa=math.inf),
        load=mv.Load(growth=growth),
        parameters={"a": a, "b": b, "rate": rate},
        boundary={
            "back": mv.Boundary(where="y < 1e-9 and x > 0", displacement_y=0, traction=["-ux", 0]),
            "seam": mv.Boundary(where="y < 1e-9 and x < 0", displacement_y=0),
        },
        probes={"start": [1, 0], "inner": [-1, 0], "outer": [-1.25, 0]},
        stages={
            "grow": mv.Stage(kind="equilibrium", duration=1),
            "cut": mv.Stage(kind="equilibrium", remove=["boundary.seam"]),
        },
    )
