"""The torque on a side."""

import math

import meshio
import numpy as np
import pytest
from helpers import final

import mvpe_fd as mv
from mvpe_fd.cli.common import checked
from mvpe_fd.mesh.reading import read_geometry

TWIST = ["x * (cos(a) - 1) - y * sin(a)", "x * sin(a) + y * (cos(a) - 1)", 0]


def cylinder(path):
    """Write one of radius and height 1, as a cube whose squares are bent into circles."""
    cube = read_geometry(mv.Box([8, 8, 2]))
    xy = 2 * cube.points[:, :2] - 1
    xy *= (abs(xy).max(axis=1) / np.hypot(*xy.T).clip(min=1e-9))[:, None]
    points = np.column_stack([xy, cube.points[:, 2]])
    meshio.write_points_cells(path, points, [("tetra", cube.cells)])
    return mv.MeshFile(path)


def test_a_twisted_cylinder_has_rivlins_torque(tmp_path):
    """It is π μ R⁴ τ / 2 at any twist τ per length, in an incompressible neo-Hookean solid."""
    problem = mv.Problem(
        mesh=cylinder(tmp_path / "cylinder.vtu"),
        material=mv.Material(law="neo-hookean", mu=3, lambda_=3, kappa=0),
        parameters={"a": "0.5 * t"},
        boundary={
            "base": mv.Boundary(where="z < 0.001", displacement=[0, 0, 0]),
            "plate": mv.Boundary(where="z > 0.999", displacement=TWIST),
        },
        measures={
            "on_top": mv.Measure(torque="z", over="plate"),
            "below": mv.Measure(torque=[0, 0, -2], over="base"),
        },
        time=mv.Time(step=0.5, end=1, estimate=False),
    )
    found = final(problem).measures
    assert found["on_top"] == pytest.approx(math.pi * 3 * 0.5 / 2, rel=0.02)
    assert found["below"] == pytest.approx(found["on_top"], rel=1e-6)


def beam(changes=None):
    return mv.Problem(
        mesh=mv.Box([4, 2], [2, 1]),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=1, kappa=math.inf),
        parameters={"q": 0.02},
        boundary={
            "left": mv.Boundary(displacement=[0, 0]),
            "bottom": mv.Boundary(where="x < 0.5", displacement_y=0),
            "right": mv.Boundary(traction=[0, "q"]),
        },
        measures={side: mv.Measure(torque="z", over=side) for side in ("left", "bottom", "right")},
        method=mv.Method(degree=1),
        time=mv.Time(step=1, end=1),
    ).replace(changes or {})


def test_the_torques_of_loads_and_supports_balance_and_have_gradients():
    found = final(beam()).measures
    assert found["right"] == pytest.approx(2 * 0.02, rel=0.02)
    assert found["left"] + found["bottom"] == pytest.approx(-found["right"], rel=1e-8)
    assert (
        mv.sensitivity(beam(), "left", ["parameters.q"], verify=True).taylor["parameters.q"] > 1.9
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measures.left.torque": "x"}, 'in 2D, a torque is about "z"'),
        ({"measures.left.torque": "up"}, 'must be "x", "y", "z" or a direction'),
        ({"measures.left.over": None}, "needs the side"),
        ({"mesh.axisymmetric": True}, "cannot twist"),
        (
            {
                "tools.a": {
                    "shape": "plane",
                    "tip": [2, 0],
                    "direction": [-1, 0],
                    "touches": "right",
                }
            },
            "its part would be missing",
        ),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(mv.InputError, match=message):
        checked(beam(changes))
