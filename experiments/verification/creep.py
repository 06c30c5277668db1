"""Confined creep of a viscous, remodelling tissue under a sudden load, in closed form."""

import numpy as np

import mvpe_fd as mv

LOAD = 1e-7


def plug(changes: dict | None = None) -> mv.Problem:
    """Of cartilage, in mm, s and MPa. It drains within about ten minutes."""
    problem = mv.Problem(
        mesh=mv.Box([200], [1.5]),
        material=mv.Material(rho=0, mu=0.2, lambda_=0.1, mu1=0.5, mu2=0.5, kappa=2e-3, alpha=1e-4),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=-LOAD, pressure=0),
        },
        time=mv.Time(step=0.1, end=3000, tolerance=1e-3),
        probes={"top": [1.5], "base": [0]},
    )
    return problem.replace(changes or {})


def exact(problem: mv.Problem, t: np.ndarray, cells: int | None = None) -> dict[str, np.ndarray]:
    """The settlement and the pressure at the base. With `cells`, exact in time for that mesh.

    Each cosine mode of the strain solves (μ1 + μ2 + 1/(κk²)) D = −load − (2μ + λ) ε, ε′ = D − αε.
    """
    m, (height,) = problem.material, problem.mesh.size
    modulus, n = 2 * m.mu + m.lambda_, np.arange(cells or 20_000)
    k = np.pi * (n + 0.5) / height
    shares, weights = 2 * (-1) ** n / (k * height), 2 / (k**2 * height)
    if cells:  # the modes of the three-point stencil, with the half cell at the drained end
        h = height / cells
        shares = (-1) ** n / np.tan(k * h / 2) / cells
        weights, k = shares**2 * height / 2, 2 * np.sin(k * h / 2) / h
    drag = m.mu1 + m.mu2 + 1 / (m.kappa * k**2)

    def response(drag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each mode at each time: the compression, and its rate."""
        rate, times = m.alpha + modulus / drag, t[:, None]
        strain = -np.expm1(-rate * times) / (drag * rate)
        flowed = m.alpha * (times / (drag * rate) - strain / rate)
        return strain + flowed, (1 - modulus * strain) / drag

    compression, speed = response(drag)
    settlement = compression @ weights
    if cells:
        settlement += h / 2 * response(np.array([m.mu1 + m.mu2 + h**2 / (6 * m.kappa)]))[0][:, 0]
    pressure = (speed / (m.kappa * k**2)) @ shares
    return {"top.ux": -LOAD * settlement, "base.p": LOAD * pressure}


def errors(problem: mv.Problem, on_its_mesh: bool = True) -> tuple[float, int]:
    """The largest error of the two in any row, as a share of its range; and the number of steps."""
    rows = [state.measures for state in mv.Simulation(problem)][1:]
    t, cells = np.array([row["t"] for row in rows]), problem.mesh.cells[0] if on_its_mesh else None
    misses = [
        abs([row[name] for row in rows] - values).max() / abs(values).max()
        for name, values in exact(problem, t, cells).items()
    ]
    return max(misses), len(rows)
