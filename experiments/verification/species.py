"""Species, against closed forms and an independent solver."""

import dataclasses

import numpy as np
from scipy.special import erfc

import mvpe_fd as mv

from .uniform import ROLLERS

STILL = mv.Material(rho=0, young=1, poisson=0, mu1=0, mu2=0, alpha=0, kappa=1)
# From a finite-volume solver, converged to 1e-4: the least length, its day, and days 100 and 365.
BURN = {"least": 0.5004, "day": 28.75, 100: 0.9262, 365: 0.9411}


def slab(cells: int, length: float, species: mv.Species, changes: dict) -> mv.Problem:
    """Clamped and drained at both ends, with one species c."""
    ends = mv.Boundary(velocity=[0], pressure=0)
    problem = mv.Problem(
        mesh=mv.Box([cells], [length]),
        material=STILL,
        species={"c": species},
        boundary={"left": ends, "right": ends},
        time=mv.Time(step=1, end=1),
    )
    return problem.replace(changes)


def profile(problem: mv.Problem) -> tuple[np.ndarray, np.ndarray]:
    arrays = mv.Simulation(problem).solve().arrays()
    return (arrays["X"] + arrays["u"])[:, 0], arrays["c"]


def dilution(steps: int, order: int = 1) -> float:
    """Under free growth, z = exp(−0.6 t)."""
    problem = mv.Problem(
        mesh=mv.Box([4, 4]),
        material=STILL,
        load=mv.Load(growth=0.3, fluid_source=0.6),
        species={"c": mv.Species(initial=1, diffusion=0.1)},
        boundary=ROLLERS,
        time=mv.Time(step=1 / steps, end=1, order=order),
        method=mv.Method(degree=1, steps="plain"),
    )
    return abs(profile(problem)[1] * np.exp(0.6) - 1).max()


def fisher_wave(cells: int, changes: dict | None = None) -> float:
    """The speed of the wave of Ablowitz and Zeppetella over its exact one, 5/√6, less 1."""
    wave = mv.Species(initial="(1 + exp((x - 25)/sqrt(6)))^-2", diffusion=1, reaction="c * (1 - c)")
    steps = {"time.step": None, "time.end": 15, "time.tolerance": 1e-3}
    first, *_, last = mv.Simulation(slab(cells, 100, wave, steps | (changes or {})))
    return (last.measures["total.c"] - first.measures["total.c"]) / last.t / (5 / 6**0.5) - 1


def oxygen_in_a_slab(cells: int, changes: dict | None = None) -> float:
    """It is held on the right and taken up in proportion: z = cosh 3x/cosh 3."""
    oxygen = mv.Species(initial=0, diffusion=1, reaction="-9 * c")
    held = {"boundary.right.species.c": 1, "time.step": 1e6, "time.end": 2e6}
    x, z = profile(slab(cells, 1, oxygen, held | (changes or {})))
    return abs(z - np.cosh(3 * x) / np.cosh(3)).max()


def dead_core(cells: int, changes: dict | None = None) -> float:
    """With an uptake of 48 √z it runs out halfway: z = (2x − 1)⁴, and zero before that."""
    oxygen = mv.Species(initial=0, diffusion=1, reaction="-48 * sqrt(c)")
    held = {"boundary.right.species.c": 1, "time.step": 0.05, "time.end": 1}
    x, z = profile(slab(cells, 1, oxygen, held | (changes or {})))
    return abs(z - (2 * x - 1).clip(min=0) ** 4).max()


def carried_front(cells: int, diffusion: float, changes: dict | None = None) -> tuple:
    """x, z and the closed form of Ogata and Banks, for a solute at twice the Darcy flux of 1e-6."""
    solute, t, speed = mv.Species(initial=0, diffusion=1e-6 * diffusion, drift=2), 0.25, 2
    fed = {"boundary.left.pressure": 1e-6, "boundary.left.species.c": 1}
    fed |= {"time.end": 1e6 * t, "time.step": 1e6 * t / cells, "time.order": 2}
    x, z = profile(slab(cells, 1, solute, fed | (changes or {})))
    if not diffusion:
        return x, z, 1.0 * (x < speed * t)
    width = 2 * np.sqrt(diffusion * t)
    behind = np.exp(speed * x / diffusion) * erfc((x + speed * t) / width)
    return x, z, (erfc((x - speed * t) / width) + behind) / 2


def front_error(cells: int) -> float:
    _, computed, exact = carried_front(cells, 0.02)
    return abs(computed - exact).mean()


def burn_in_1d(cells: int, changes: dict | None = None) -> dict:
    """The relative length of the wound, 0 < X < 2, as in `BURN`."""
    burn = mv.load_case("burn")
    edge = mv.Boundary(velocity=[0], pressure=0, species=burn.boundary["edge"].species)
    problem = dataclasses.replace(
        burn,
        mesh=mv.Box([cells], [5]),
        parameters={**burn.parameters, "E": 320, "burnt": "(1 - tanh(5 * (x - 2))) / 2"},
        material=dataclasses.replace(burn.material, poisson=0, kappa=1e6),
        regions={"wound": mv.Region(where="x < 2")},
        boundary={"left": mv.Boundary(velocity=[0]), "right": edge},
        method=mv.Method(),
        time=mv.Time(end=365, tolerance=1e-3, stops=[100]),
        probes={},
    ).replace(changes or {})
    t, length = np.transpose(
        [(s.t, s.measures["volume.wound"] / 2) for s in mv.Simulation(problem)]
    )
    return {
        "least": length.min(),
        "day": t[length.argmin()],
        100: length[t == 100][0],
        365: length[-1],
    }
