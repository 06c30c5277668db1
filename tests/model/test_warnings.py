"""Results that the discretisation spoils are mended, or the run warns of them."""

import numpy as np
import pytest
import ufl
from helpers import final
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.mesh.checks.cautions import cautions


def chamber(changes=None):
    """Clamped on three sides, under an ambient pressure."""
    problem = mv.Problem(
        mesh=mv.Box([4, 4]),
        material=mv.Material(mu=1, lambda_=0, kappa=1),
        initial=mv.Initial(pressure=1),
        boundary={
            **dict.fromkeys(["left", "right", "bottom"], mv.Boundary(velocity=[0, 0])),
            "top": mv.Boundary(pressure=1),
        },
        time=mv.Time(step=1, end=1),
        method=mv.Method(degree=1),
    )
    return problem.replace(changes or {})


def test_sides_that_meet_take_their_own_forces():
    end = final(chamber()).measures
    forces = [end[f"force.{side}.{axis}"] for side in ("left", "bottom") for axis in "xy"]
    assert forces == pytest.approx([1, 0, 0, 1], abs=1e-10)


def test_sides_that_meet_take_their_own_outflows():
    """Darcy flow along x through a stiff square, whose bottom is a streamline."""
    slope = {f"boundary.{side}.pressure": "1 - x" for side in ("left", "right", "bottom", "top")}
    end = final(chamber(slope | {"material.mu": 1e9})).measures
    assert [end[f"outflow.{s}"] for s in ("left", "bottom")] == pytest.approx([-1, 0], abs=1e-7)


def test_one_cell_between_glued_plates_is_told():
    def told(changes):
        return "one cell spans two glued sides" in str(
            cautions(mesh_problem(mv.load_case("cartilage", changes)))
        )

    glued = {"boundary.top.displacement_x": 0, "boundary.bottom.displacement_x": 0}
    assert told(glued) and not told({}) and not told(glued | {"mesh.cells": [30, 8]})


def neo_hookean(f):
    F, identity = f.deformation_gradient, ufl.Identity(f.dimension)
    return f.material.mu * (F * F.T - identity) / f.volume_ratio


def test_a_law_in_f_does_not_remodel_and_has_no_energy():
    bar = uniform.bar(-0.01, 20, 1000, mu1=0, mu2=0, kappa=1e-7)
    problem = bar.replace({"laws.stress": neo_hookean, "probes.base": [0]})
    for key in ("material.alpha", "load.growth", "initial.strain"):
        with pytest.raises(mv.InputError, match=f"{key}: this would have no effect"):
            mv.Simulation(problem.replace({key: 0.01}))
    end = final(problem).measures
    assert end["base.p"] == pytest.approx(0.01, rel=1e-3) and np.isnan(end["strain_energy"])
    with pytest.raises(mv.InputError, match="laws.stress has no energy"):
        mv.sensitivity(problem, "strain_energy", "material.mu")


def test_a_law_that_only_adds_viscosity_keeps_the_energy():
    bar = uniform.bar(-0.01, 2, 1)
    twice = bar.replace({"laws.stress": lambda f: mv.laws.stress(f) + mv.laws.viscous_stress(f)})
    same = final(bar.replace({"material.mu1": 2, "material.mu2": 2})).measures["strain_energy"]
    assert final(twice).measures["strain_energy"] == pytest.approx(same, rel=1e-6)
