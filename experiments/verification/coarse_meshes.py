"""Forces and shapes on the even, coarse meshes that a user would draw first.

Each function returns a problem, one of its columns, and that column's right value at the end. Where
there is no closed form, the value is that of a far finer mesh.
"""

import numpy as np

import mvpe_fd as mv

Case = tuple[mv.Problem, str, float]
ONE_STEP, CLAMPED = mv.Time(step=1, end=1), mv.Boundary(displacement=[0, 0])


def skin_on_fat() -> Case:
    """Two sealed layers are stretched alike. Each keeps its volume, and so bears 4 μ ε."""
    problem = mv.Problem(
        mesh=mv.Box([10, 10], [10, 5]),
        material=mv.Material(mu=0.2, lambda_=0.3, kappa=1e-9),
        regions={"skin": mv.Region(where="y > 4", mu=20, lambda_=30)},
        boundary={
            "left": mv.Boundary(displacement_x=0),
            "bottom": mv.Boundary(displacement_y=0),
            "right": mv.Boundary(displacement_x=0.01),
        },
        time=ONE_STEP,
    )
    return problem, "force.right.x", 4 * 1e-3 * (20 * 1 + 0.2 * 4)


def bonded_disc() -> Case:
    """A thin disc that cannot drain is squeezed between two grips."""
    problem = mv.Problem(
        mesh=mv.Box([16, 4], [8, 1], axisymmetric=True),
        material=mv.Material(young=10, poisson=0.3, kappa=0),
        boundary={"bottom": CLAMPED, "top": mv.Boundary(displacement=[0, -1e-3])},
        time=ONE_STEP,
    )
    return problem, "force.bottom.y", 75.16


def cantilever() -> Case:
    problem = mv.Problem(
        mesh=mv.Box([40, 4], [10, 1]),
        material=mv.Material(young=1, poisson=0.45, kappa=1e6),
        boundary={"left": CLAMPED, "right": mv.Boundary(traction=[0, -1e-5], pressure=0)},
        time=ONE_STEP,
        probes={"tip": [10, 0.5]},
    )
    return problem, "tip.uy", -0.0319


def sagging_beam() -> Case:
    problem = mv.Problem(
        mesh=mv.Box([3, 3, 12], [2, 2, 12]),
        material=mv.Material(young=10, poisson=0.3, kappa=1e4),
        load=mv.Load(body_force=[0, -1e-5, 0]),
        boundary={"back": mv.Boundary(displacement=[0, 0, 0]), "front": mv.Boundary(pressure=0)},
        time=ONE_STEP,
        probes={"tip": [1, 1, 12]},
    )
    return problem, "tip.uy", -7.86e-3


def slanted_fibres() -> Case:
    """A clamped strip is stretched at 30° to its fibres, and so bends."""
    problem = mv.Problem(
        mesh=mv.Box([32, 8], [8, 2]),
        material=mv.Material(young=1, poisson=0.3, kappa=1e5),
        fibres={"collagen": mv.Fibres(direction=[0.866, -0.5], modulus=100)},
        boundary={
            "left": CLAMPED,
            "right": mv.Boundary(displacement=[0.008, 0]),
            "top": mv.Boundary(pressure=0),
        },
        time=ONE_STEP,
    )
    return problem, "force.right.x", 4.71e-3


def plug(size: list[float], material: dict, fibres: float, depth: float, time: float) -> mv.Problem:
    """A plug with radial and hoop fibres is squeezed between smooth, sealed platens."""
    directions = {"hoop": [0, 0, 1], "radial": [1, 0, 0]}
    platen = {"shape": "plane", "tip": [0, size[1]], "direction": [0, -1], "touches": "top"}
    return mv.Problem(
        mesh=mv.Box([16, 2], size, axisymmetric=True),
        material=mv.Material(**{"law": "neo-hookean"} | material),
        fibres={
            n: mv.Fibres(direction=a, modulus=fibres, stiffening=1) for n, a in directions.items()
        },
        boundary={"bottom": mv.Boundary(displacement_y=0), "right": mv.Boundary(pressure=0)},
        tools={"platen": mv.Tool(**platen, displacement=f"{depth / time} * t")},
        time=mv.Time(end=time, tolerance=0.01),
    )


def fibrous_plug() -> Case:
    return (
        plug([3, 1], {"mu": 0.2, "lambda_": 0.05, "kappa": 1e-3}, 20, 0.05, 0.1),
        "force.platen",
        17.3,
    )


def undrained_plug() -> Case:
    """It keeps its volume, so its stretches are known, and the fibres' tension is the pressure."""
    height = 0.9
    I4 = 1 / height
    tension = 1000 / 2 * (I4 - 1) * I4 * np.exp((I4 - 1) ** 2)
    problem = plug([1, 1], {"mu": 1, "lambda_": 1, "kappa": 1e-12}, 1000, 1 - height, 5)
    return problem, "force.platen", np.pi * I4 * (tension + I4 - height**2)


def stiffening_platen() -> Case:
    """The plug's solid grows some hundred times as stiff, and the contact must do so too."""
    material = {"law": "ogden", "exponent": -20, "mu": 1, "lambda_": 1, "kappa": 1e6}
    problem = plug([1, 1], material, 1, 0.27, 5).replace({"mesh.cells": [2, 10]})
    return problem, "force.platen", 233.3


def osmotic_column() -> Case:
    """Nearly all of its stiffness is that of an active stress that depends on J."""
    modulus, speed, kappa, t = 0.3, 5e-5, 0.005, 20
    problem = mv.Problem(
        mesh=mv.Box([20]),
        material=mv.Material(law="neo-hookean", mu=0.005, lambda_=0, kappa=kappa),
        load=mv.Load(active_stress=f"{modulus - 0.01} * log(J)"),
        boundary={
            "left": mv.Boundary(displacement=[0]),
            "right": mv.Boundary(velocity=[-speed], pressure=0),
        },
        time=mv.Time(end=t, tolerance=0.003),
    )
    # That of a half-space under a porous piston at a constant speed.
    return problem, "force.right.x", -2 * speed * np.sqrt(modulus * t / (np.pi * kappa))


CASES = [
    skin_on_fat, bonded_disc, cantilever, sagging_beam, slanted_fibres, fibrous_plug,
    undrained_plug, stiffening_platen, osmotic_column,
]  # fmt: skip


def error(case: Case, changes: dict | None = None) -> float:
    problem, column, right = case
    return mv.Simulation(problem.replace(changes or {})).solve().measures[column] / right - 1
