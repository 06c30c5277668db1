"""The velocity, Darcy's flux and a side's normal, by their names in expressions."""

import math

import numpy as np
import pytest
from helpers import final, history, small

import mvpe_fd as mv


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_damped_foundation_holds_a_body(solver):
    """A rigid bar on a spring k and a dashpot c creeps as 1 − exp(−kt/c)."""
    problem = mv.Problem(
        mesh=mv.Box([2]),
        material=mv.Material(mu=1e4, lambda_=0, kappa=math.inf),
        boundary={
            "left": mv.Boundary(traction=["-k * ux - 4 * wx"]),
            "right": mv.Boundary(traction=[0.1]),
        },
        parameters={"k": 2},
        probes={"base": [0]},
        time=mv.Time(end=5),
        method=mv.Method(solver=solver),
    )
    rows = history(problem)
    assert rows["base.ux"] == pytest.approx(-0.05 * np.expm1(-rows["t"] / 2), abs=1e-4)
    assert final(problem.replace({"parameters.k": 0})).measures["base.ux"] == pytest.approx(
        0.125, 1e-4
    )


def test_a_projected_area_and_the_flux_through_a_side():
    changes = {
        "material.kappa": 0.1,
        "load.body_force": [0, 2],
        "probes.a": [1, 0],
        "probes.b": [1, 1],
    }
    changes |= {
        f"measures.{n}": {"integral": e, "over": "right"}
        for n, e in (("shadow", "nx"), ("area", "1"), ("unit", "nx^2 + ny^2"))
    }
    end = final(small(changes)).measures
    assert end["shadow"] == pytest.approx(1 + end["b.uy"] - end["a.uy"], rel=1e-10)
    assert (
        end["area"] == pytest.approx(end["unit"], rel=1e-10) and end["area"] > end["shadow"] + 1e-6
    )


def test_darcys_flux_through_a_column():
    problem = mv.Problem(
        mesh=mv.Box([4]),
        material=mv.Material(mu=1e6, lambda_=0, kappa=0.3),
        boundary={"left": mv.Boundary(velocity=[0], pressure=2), "right": mv.Boundary(pressure=0)},
        measures={
            "flow": mv.Measure(mean="qx"),
            "enters": mv.Measure(integral="-qx * nx", over="left"),
        },
        time=mv.Time(step=1, end=3),
    )
    end = final(problem).measures
    assert [end["flow"], end["enters"]] == pytest.approx([0.6, 0.6], rel=1e-5)
