"""A drained strip that is bent by a small load at its tip, against beam theory."""

import mvpe_fd as mv

LENGTH, LOAD = 10, 1e-6


def strip(poisson: float, degree: int, across: int = 8, changes: dict | None = None) -> mv.Problem:
    """In plane strain, of thickness 1, with this many cells across it."""
    problem = mv.Problem(
        mesh=mv.Box([LENGTH * across, across], [LENGTH, 1]),
        material=mv.Material(rho=0, young=1, poisson=poisson, mu1=0, mu2=0, alpha=0, kappa=1e8),
        boundary={
            "left": mv.Boundary(velocity=[0, 0]),
            "right": mv.Boundary(traction=[0, -LOAD]),
            "top": mv.Boundary(pressure=0),
        },
        time=mv.Time(step=1, end=1),
        method=mv.Method(degree=degree),
        probes={"tip": [LENGTH, 0.5]},
    )
    return problem.replace(changes or {})


def beam_theory(poisson: float) -> float:
    """Euler and Bernoulli's. Shear adds 1%, and a clamp that stops the thinning takes up to 2%."""
    return -LOAD * 4 * LENGTH**3 * (1 - poisson**2)


def share_of_beam_theory(problem: mv.Problem) -> float:
    tip = mv.Simulation(problem).solve().measures["tip.uy"]
    return tip / beam_theory(problem.material.poisson)
