"""Consolidation at finite strain, after Ehlers and Eipper, Transport in Porous Media 34 (1999)."""

import firedrake as fd
from scipy.optimize import brentq

import mvpe_fd as mv

MU, LAMBDA, POROSITY, LOAD = 5.583e6, 8.375e6, 0.33, 7.5e6
# The settlement at t = 0.5 by the exponent of the permeability, as read from their figure.
PUBLISHED = {0: 0.1164, 1: 0.0924, 2: 0.0752, 5: 0.0457}


def solid_stress(J: float, mu: float = MU, lambda_: float = LAMBDA) -> float:
    """It has a pole where the pores close, and a second root beyond."""
    pores = J - (1 - POROSITY)
    return mu * (J - 1 / J) + lambda_ * POROSITY * (1 - POROSITY / pores)


def column(exponent: float, load: float = LOAD, cells: int = 100) -> mv.Problem:
    power = fd.Constant(exponent)

    def stress(f: mv.Fields) -> object:
        return solid_stress(f.volume_ratio, f.material.mu, f.material.lambda_)

    def permeability(f: mv.Fields) -> object:
        porosity = 1 - (1 - POROSITY) / f.volume_ratio
        return f.material.kappa * (porosity / POROSITY) ** power

    return mv.Problem(
        mesh=mv.Box([cells]),
        material=mv.Material(rho=0, mu=MU, lambda_=LAMBDA, mu1=0, mu2=0, alpha=0, kappa=1e-8),
        laws=mv.Laws(stress=stress, permeability=permeability),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=-load, pressure=0),
        },
        time=mv.Time(step=0.02, end=0.5),
        probes={"top": [1]},
    )


def settlement(problem: mv.Problem) -> float:
    return -mv.Simulation(problem).solve().measures["top.ux"]


def drained_settlement(load: float = LOAD) -> float:
    """The root of the stress law on the physical side of its pole."""
    return 1 - brentq(lambda J: solid_stress(J) + load, 1 - POROSITY + 1e-9, 1)
