"""The keys of tools and of graded boxes, and the tools' shapes."""

import numpy as np
import pytest
from verification.contact import half_space

import mvpe_fd as mv
from mvpe_fd.case.differentiable_keys import control_keys
from mvpe_fd.cli.common import checked
from mvpe_fd.mesh.reading import read_geometry
from mvpe_fd.physics.tools.shapes import SHAPES

PLANE = {"shape": "plane", "radius": None}


def probe(changes, others=None):
    own = {f"tools.probe.{key}": value for key, value in changes.items()}
    return half_space("sphere", {"mesh.cells": [8, 8]} | own | (others or {}))


@pytest.mark.parametrize(
    ("changes", "others", "message"),
    [
        ({"shape": "ball"}, {}, r"tools.probe.shape: .*sphere"),
        ({"radius": None}, {}, r"tools.probe.radius: a sphere needs"),
        ({"radius": -1}, {}, r"tools.probe.radius: must be positive"),
        ({"radius": "r - 2"}, {"parameters.r": 1}, r"tools.probe.radius: must be positive"),
        ({"radius": "1 + t"}, {}, r"tools.probe.radius: cannot depend on t"),
        ({"angle": 60}, {}, r"tools.probe.angle: a sphere has none"),
        ({"shape": "cone", "radius": None, "angle": 90}, {}, r"angle: must be between 0 and 90"),
        ({"force": 1}, {}, r"tools.probe.force conflicts with tools.probe.displacement"),
        ({"displacement": None, "force": -1}, {}, r"tools.probe.force: .* cannot pull"),
        ({"displacement": "x * t"}, {}, r"tools.probe.displacement: cannot depend on x"),
        ({"displacement": "p"}, {}, r"tools.probe.displacement: cannot depend on p"),
        ({"displacement": [0, 1]}, {}, r"tools.probe.displacement: must be one number"),
        ({"contact": "sticky"}, {}, r"tools.probe.contact: .*glued"),
        ({"porous": "yes"}, {}, r"tools.probe.porous: must be true or false"),
        ({"touches": "tpo"}, {}, r"tools.probe.touches: .*top"),
        ({"touches": []}, {}, r"tools.probe.touches: name at least one"),
        ({"touches": "left"}, {}, r"tools.probe.touches: this side is the axis"),
        ({"touches": None}, {}, r"tools.probe.touches: this key is missing"),
        ({"direction": [0, 0]}, {}, r"tools.probe.direction: .* not all zero"),
        ({"direction": [0, -1, 0]}, {}, r"tools.probe.direction: must be a list of 2"),
        ({"direction": [0, 1]}, {}, r"tools.probe: it starts inside"),
        ({"tip": [0, 99.9]}, {}, r"tools.probe: it starts inside"),
        ({"tip": [0, 50], "radius": 0.01}, {}, r"tools.probe: it starts inside"),
        ({"tip": [1, 100]}, {}, r"tools.probe.tip: a sphere must lie on the axis"),
        ({"tip": [0]}, {}, r"tools.probe.tip: must be a list of 2"),
        (PLANE, {"boundary.right.velocity": [0, 0]}, r"tools.probe: it presses on the point"),
        ({"tip": [0, 101]}, {"boundary.top.velocity_y": 0}, r"tools.probe: it presses on"),
        ({}, {"boundary.top": {"inflow": 1}}, r"tools.probe conflicts with boundary.top.inflow"),
        ({}, {"boundary.probe.where": "x > 99"}, r"tools.probe: a side has this name"),
        ({"displacement": None, "force": 1}, {"boundary.bottom": None}, r"nothing holds the body"),
        ({}, {"mesh.grading": [2]}, r"mesh.grading: must be a list of 2"),
        ({}, {"mesh.grading": [0, 1]}, r"mesh.grading.0: must be positive"),
    ],
)
def test_mistakes_are_refused_by_name(changes, others, message):
    with pytest.raises(mv.InputError, match=message):
        checked(probe(changes, others))


def test_the_place_of_a_flat_tool_has_no_derivative():
    with pytest.raises(mv.InputError, match="tools.probe.tip.1: it selects"):
        control_keys(probe(PLANE), "tools.probe.tip.1")


def test_a_graded_box_and_its_refinement():
    lines = [
        np.unique(read_geometry(mv.Box([5, 3], [2, 1], refine=n, grading=[16, 1])).points[:, 0])
        for n in (0, 1)
    ]
    assert np.diff(lines[0]) == pytest.approx(2 / 31 * 2.0 ** np.arange(5))
    assert np.diff(lines[1]) == pytest.approx(np.diff(lines[0]).repeat(2) / 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gap_is_zero_on_the_outline_and_the_normal_is_its_gradient(shape):
    d, across = np.array([0.6, 0, -0.8]), np.array([0.8, 0, 0.6])
    tool = SHAPES[shape]([1, 2, 3], d.tolist(), 10.0, 1e-3, radius=2.0, angle=70.0)
    radius, behind = tool.profile(1.5)[20 if shape == "sphere" else 1]
    X = np.array([1, 2, 3]) + radius * across + (0.3 - behind) * d
    gap, normal = tool.gap(X, [0, 0, 0], 0.3)
    slopes = [(tool.gap(X, u, 0.3)[0] - tool.gap(X, -u, 0.3)[0]) / 2e-6 for u in 1e-6 * np.eye(3)]
    assert gap == pytest.approx(0, abs=1e-12) and normal == pytest.approx(slopes, abs=1e-8)
    assert np.linalg.norm(normal) == pytest.approx(1)
