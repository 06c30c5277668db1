"""The laws for large strains, against their energies and against closed forms."""

import numpy as np

import mvpe_fd as mv
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.model.protocol import Protocol
from mvpe_fd.stepping.protocol_driver import ProtocolDriver

from . import laboratory
from .column import column
from .uniform import ROLLERS

MU, LAMBDA, BETA, EXPONENT = 0.4, 0.3, 0.7, -8.0
FIBRES, K, DIRECTION = 3.0, 0.2, np.array([0.8, 0.6, 0])
ELASTIC = {f"material.{name}": 0 for name in ("rho", "mu1", "mu2", "alpha")}
MODULI = {"material.mu": MU, "material.lambda": LAMBDA}
CYCLE = [(1.5, 1, 0), (1.5, 1, 0.5), (1, 1, 0.5), (1, 1, 0)]
LAWS = {
    "neo-hookean": MODULI | {"material.law": "neo-hookean"},
    "holmes-mow": MODULI | {"material.law": "holmes-mow", "material.stiffening": BETA},
    "ogden": MODULI | {"material.law": "ogden", "material.exponent": EXPONENT},
    "energy": {
        "material.energy": "c * (I1 + I2/2 - 4.5 - 4*log(Je)) + (Je - 1)^2",
        "parameters.c": 0.1,
    },
}
LAWS["with fibres"] = LAWS["neo-hookean"] | {
    "fibres.a": {"direction": DIRECTION.tolist(), "modulus": FIBRES, "stiffening": K}
}


def energy(law: str, F: np.ndarray) -> float:
    """W, from the principal stretches and with none of the solver's code."""
    stretches = np.linalg.svd(F, compute_uv=False)
    J, I1, H = stretches.prod(), (stretches**2).sum(), 2 * MU + LAMBDA
    I2, volumetric = J**2 * (stretches**-2.0).sum(), LAMBDA / 2 * np.log(J) ** 2
    if law == "holmes-mow":
        shape = ((2 * MU - LAMBDA) * (I1 - 3) + LAMBDA * (I2 - 3)) / H
        return H / (4 * BETA) * (np.exp(BETA * shape) / J ** (2 * BETA) - 1)
    if law == "ogden":
        a = EXPONENT
        return 2 * MU / a**2 * (stretches**a - 1 - a * np.log(stretches)).sum() + volumetric
    if law == "energy":
        return 0.1 * (I1 + I2 / 2 - 4.5 - 4 * np.log(J)) + (J - 1) ** 2
    extension = max(0, np.linalg.norm(F @ DIRECTION) ** 2 - 1) if law == "with fibres" else 0
    fibres = FIBRES / (8 * K) * np.expm1(K * extension**2)
    return MU / 2 * (I1 - 3) - MU * np.log(J) + volumetric + fibres


def stress(law: str, F: np.ndarray) -> np.ndarray:
    """σ = (∂W/∂F) Fᵀ/J, by central differences."""
    changes = 1e-5 * np.eye(9).reshape(9, 3, 3)
    slopes = [(energy(law, F + change) - energy(law, F - change)) / 2e-5 for change in changes]
    return np.reshape(slopes, (3, 3)) @ F.T / np.linalg.det(F)


def deformed(
    changes: dict, path: list[tuple[float, float, float]], dimension: int = 2
) -> mv.Problem:
    """A drained block that passes through each (stretch in x, stretch in y, shear) in turn."""
    rows = np.array([(1, 1, 0), *path]) - [1, 1, 0]
    motion = ["a(t) * x + g(t) * y", "b(t) * y", 0][:dimension]
    problem = mv.Problem(
        mesh=mv.Box([2] * dimension),
        material=mv.Material(kappa=1e12),
        curves={name: [*enumerate(rows[:, i].tolist())] for i, name in enumerate("abg")},
        boundary={"all": mv.Boundary(where="x > -1", displacement=motion, pressure=0)},
        time=mv.Time(step=1, end=len(path)),
        method=mv.Method(degree=1),
    )
    return problem.replace(ELASTIC | changes)


def stresses(problem: mv.Problem) -> np.ndarray:
    """The 3 × 3 stress in one cell, after each step."""
    (driver,) = ProtocolDriver(Protocol(mesh_problem(problem))).drivers
    model, (_, *states) = driver.model, driver.run()
    return np.array([model.arrays.derived(state.level)["stress"].values[0] for state in states])


def homogeneous(law: str, dimension: int = 2) -> float:
    """The largest relative error of the stress in tension, compression and shear."""
    stretches = [0.99, 0.8, 0.5, 1.001, 1.3, 2]
    path = [(s, 1, 0) for s in stretches] + [(s, s, 0) for s in stretches[::-1]]
    path += [(1, 1, 0.01), (1, 1, 1), (2, 0.5, 0.5)]
    computed = stresses(deformed(LAWS[law], path, dimension))
    exact = np.array([stress(law, np.array([[a, g, 0], [0, b, 0], [0, 0, 1]])) for a, b, g in path])
    return (abs(computed - exact).max(axis=(1, 2)) / abs(exact).max(axis=(1, 2))).max()


def closed_cycle(changes: dict, step: float = 0.25) -> float:
    """The share of the peak stress that is left after stretch, shear, and their removal."""
    sizes = abs(stresses(deformed(changes | {"time.step": step}, CYCLE))).max(axis=(1, 2))
    return sizes[-1] / sizes.max()


def squeezed(changes: dict) -> mv.Problem:
    """A sealed block between glued platens, pressed by 30% in one step."""
    problem = mv.Problem(
        mesh=mv.Box([8, 8]),
        material=mv.Material(kappa=1e-3),
        boundary={
            "bottom": mv.Boundary(displacement=[0, 0]),
            "top": mv.Boundary(displacement=[0, -0.3]),
        },
        time=mv.Time(step=1, end=1),
        method=mv.Method(degree=1),
    )
    return problem.replace(ELASTIC | changes)


def free_growth(law: str) -> float:
    """The largest stress, over μ, in a square that grows to twice its length and half its width."""
    problem = mv.Problem(
        mesh=mv.Box([3, 3]),
        material=mv.Material(kappa=1e12),
        load=mv.Load(growth=[[0.7, 0], [0, -0.7]]),
        boundary=ROLLERS | {"right": mv.Boundary(pressure=0)},
        time=mv.Time(step=0.1, end=1),
        method=mv.Method(degree=1),
    )
    return abs(stresses(problem.replace(ELASTIC | LAWS[law] | {"material.alpha": 1}))).max() / MU


def relaxing_plug(law: str, cells: int = 160) -> float:
    """The error of the force in a confined ramp and hold, for a solid with two Maxwell branches."""
    branches = {"fast": (0.3, 0.1, 5), "slow": (0.1, 0.2, 100)}  # μ, λ and τ
    tables = {
        f"relaxation.{name}": {"mu": mu, "lambda": lambda_, "time": time}
        for name, (mu, lambda_, time) in branches.items()
    }

    def modulus(s: np.ndarray) -> np.ndarray:
        return sum(
            (2 * mu + lambda_) * s / (s + 1 / time) for mu, lambda_, time in branches.values()
        )

    return laboratory.confined(cells, tables | {"material.law": law}, modulus)


def squeezed_column(law: str, dimension: int, changes: dict | None = None) -> tuple[float, float]:
    """The largest overshoot of the pressure, and the length, as a column drains to half its length.

    The load comes in two halves, so that the second meets a tissue that is already stiff.
    """
    load = stress(law, np.diag([0.5, 1, 1]))[0, 0]
    own = {
        "boundary.end.normal_traction": f"{load} * where(t > 30, 1, 0.5)",
        "material.kappa": 0.03 / abs(load),
        "time.end": 200,
        "time.step": 2,
        "time.stops": [1e-4, 1e-2, 0.1, 30.0001, 30.01, 30.1],
        "method.solver": "direct",
    }
    problem = column("structured", dimension, 20 if dimension == 1 else 10, LAWS[law] | own)
    overshoot = 0.0
    for state in mv.Simulation(problem.replace(changes or {})):
        arrays = state.arrays()
        rises = np.diff(arrays["p"][np.argsort(arrays["X"][:, 0])]) if dimension == 1 else [0]
        overshoot = max(
            overshoot,
            max(rises) / abs(load),
            state.measures["p_max"] / abs(load) - (1 if state.t > 30 else 0.5),
        )
    return overshoot, state.measures["volume"]
