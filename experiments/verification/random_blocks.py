"""Seeded blocks under an ambient pressure, which try the accuracy of Newton's method."""

import numpy as np

import mvpe_fd as mv


def random_problem(seed: int, ambient: float | None = None) -> mv.Problem:
    """A block in odd units. `ambient` is a pressure all round, in multiples of the modulus.

    All have the same forms for each dimension and kind of boundary, and so compile once.
    """
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(10 ** rng.uniform(low, high))

    def or_zero(value: float) -> float:
        return value * bool(rng.integers(2))

    length, stress, time = between(-5, 4), between(-5, 10), between(-4, 7)
    dimension, is_sealed, load = 1 + seed % 2, seed % 8 > 5, between(-6, -1.3) * stress
    drawn = or_zero(between(-2, 3))
    outside = stress * (drawn if ambient is None else ambient)
    flow = between(-12, 8 if is_sealed else 18) * length**2 / (stress * time)
    # A side without a pressure feels the ambient one as a traction.
    closed = mv.Boundary(normal_traction=-outside - load)
    drained = mv.Boundary(normal_traction=-load, pressure=outside)
    boundary = {
        "left": mv.Boundary(velocity=[0] * dimension),
        "right": closed if is_sealed else drained,
    }
    if dimension == 2:
        boundary |= dict.fromkeys(["bottom", "top"], mv.Boundary(normal_traction=-outside))
    return mv.Problem(
        mesh=mv.Box([20] if dimension == 1 else [6, 6], [length] * dimension),
        material=mv.Material(
            rho=or_zero(between(-3, 2)) * stress * time**2 / length**2,
            young=stress,
            poisson=float(rng.uniform(0, 0.45)),
            mu1=or_zero(between(-3, 1)) * stress * time,
            mu2=or_zero(between(-3, 1)) * stress * time,
            kappa=flow,
            alpha=or_zero(between(-3, 0)) / time,
        ),
        load=mv.Load(
            body_force=[load / length * rng.uniform(-1, 1) for _ in range(dimension)],
            fluid_source=load / stress / time * rng.uniform(-0.3, 0.3),
        ),
        boundary=boundary,
        initial=mv.Initial(pressure=outside),
        time=mv.Time(step=time, end=3 * time, estimate=False),
        method=mv.Method(steps="plain"),
        probes={"end": [length] * dimension},
    )


def misses(problem: mv.Problem, reference: mv.Problem, names: list[str]) -> dict[str, float]:
    """The largest difference of each field in any step, over the field's largest size."""
    runs = [[state.arrays() for state in mv.Simulation(p)] for p in (problem, reference)]
    found = {}
    for name in names:
        one, other = (np.array([arrays[name] for arrays in run]) for run in runs)
        found[name] = abs(one - other).max() / abs(other).max()
    return found
