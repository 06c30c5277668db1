"""Problems that reduce to an ordinary differential equation. Each returns a relative error."""

import numpy as np
from scipy.integrate import solve_ivp

import mvpe_fd as mv

ROLLERS = {"left": mv.Boundary(velocity_x=0), "bottom": mv.Boundary(velocity_y=0)}
PLAIN_STEPS = mv.Method(degree=1, steps="plain")  # steps that are split would hide the order


def bar(traction: float | str, steps: int, end: float, **material: float) -> mv.Problem:
    """A bar with E = 2 and μ1 + μ2 = 2, clamped on the left, drained and loaded on the right."""
    return mv.Problem(
        mesh=mv.Box([8]),
        material=mv.Material(**{"rho": 0, "kappa": 1e10, "alpha": 0} | material),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=traction, pressure=0),
        },
        time=mv.Time(step=end / steps, end=end),
        probes={"tip": [1]},
    )


def kelvin_voigt(steps: int, order: int = 1) -> float:
    """Creep under a small load: u = (load/E) (1 − exp(−E t/μ))."""
    tip = (
        mv.Simulation(bar(1e-7, steps, end=1).replace({"time.order": order}))
        .solve()
        .measures["tip.ux"]
    )
    return abs(tip / (1e-7 / 2 * (1 - np.exp(-1))) - 1)


def morphoelastic_limit(kappa: float, steps: int = 400) -> float:
    """A large load with α = 1, against morphoelasticity without any fluid."""

    def rates(_t: float, state: np.ndarray) -> list[float]:
        strain, length = state
        rate = (0.5 - 2 * strain) / 2
        return [(1 - strain) * rate - strain, rate * length]

    def tip(count: int) -> float:
        return mv.Simulation(bar(0.5, count, 1, kappa=kappa, alpha=1)).solve().measures["tip.ux"]

    exact = solve_ivp(rates, (0, 1), [0, 1], rtol=1e-11, atol=1e-13).y[1, -1] - 1
    return abs((2 * tip(steps) - tip(steps // 2)) / exact - 1)  # Richardson, to see κ alone


def unloading(alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """t and the tip's displacement, for a large load that ends at t = 2."""
    states = mv.Simulation(bar("0.5 * (t <= 2)", 120, end=30, alpha=alpha, kappa=10))
    t, tip = np.transpose([(state.t, state.measures["tip.ux"]) for state in states])
    return t, tip


def free_growth(steps: int, order: int = 1) -> tuple[float, float]:
    """Γ = 0.3 I with the fluid to fill it: the error of V = exp(0.6 t), and the largest stress."""
    problem = mv.Problem(
        mesh=mv.Box([4, 4]),
        material=mv.Material(rho=0, mu1=0, mu2=0),
        load=mv.Load(growth=0.3, fluid_source=0.6),
        boundary=ROLLERS,
        time=mv.Time(step=1 / steps, end=1, order=order),
        method=PLAIN_STEPS,
    )
    state = mv.Simulation(problem).solve()
    arrays = state.arrays()
    return abs(state.measures["volume"] / np.exp(0.6) - 1), max(
        abs(arrays[k]).max() for k in ("strain", "p")
    )


def rigid_rotation(steps: int) -> float:
    """A strained body turned by 1 rad: ε = R ε(0) Rᵀ."""
    start = np.array([[0.2, 0.05], [0.05, -0.1]])
    spin = ["-x*sin(t) - y*cos(t)", "x*cos(t) - y*sin(t)"]
    problem = mv.Problem(
        mesh=mv.Box([4, 4]),
        material=mv.Material(rho=0, alpha=0, kappa=1e6),
        boundary={"all": mv.Boundary(where="x > -1", velocity=spin, pressure=0)},
        initial=mv.Initial(strain=start),
        time=mv.Time(step=1 / steps, end=1),
        method=PLAIN_STEPS,
    )
    turn = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
    strain = mv.Simulation(problem).solve().arrays()["strain"]
    return abs(strain - turn @ start @ turn.T).max() / abs(start).max()


def fluid_volume(steps: int, order: int = 1) -> float:
    """A sealed body, fed by a source f and an inflow g through its clamped side: V′ = f V + g."""
    problem = mv.Problem(
        mesh=mv.Box([8, 8]),
        material=mv.Material(kappa=0.1),
        load=mv.Load(fluid_source=0.6, body_force=[0, -0.3]),
        boundary={"left": mv.Boundary(velocity=[0, 0], inflow=0.3)},
        time=mv.Time(step=1 / steps, end=1, order=order),
        method=PLAIN_STEPS,
    )
    gain = mv.Simulation(problem).solve().measures["volume"] - 1
    return abs(gain / (1.5 * (np.exp(0.6) - 1)) - 1)


def mode_decay(cells: int, step: float, alpha: float = 1.0) -> tuple[float, float]:
    """The measured and the predicted growth rate of the slowest mode of a clamped, drained bar."""
    material = {"rho": 1, "kappa": 0.1, "alpha": alpha}
    rate = mv.theory.mode_eigenvalues(1 / 4, mv.Material(**material))[0]
    assert rate.imag == 0, "the mode must not oscillate"
    # Started on the eigenvector: (s + α) ε = ∂w/∂x.
    start = {
        "initial.strain": "1e-7*cos(pi*x/2)",
        "initial.velocity": [f"1e-7*({rate.real + alpha})*2/pi*sin(pi*x/2)"],
    }
    problem = bar(0, round(2 / step), end=2, **material).replace({"mesh.cells": [cells], **start})
    energy = [state.measures["strain_energy"] for state in mv.Simulation(problem)]
    return np.log(energy[-1] / energy[0]) / (2 * problem.time.end), rate.real
