"""A tool on a spring, such as a cantilever or a machine's frame."""

import numpy as np
import pytest
from helpers import final, history

import mvpe_fd as mv

C, SIZE = "tools.platen.compliance", "parameters.size"


def springs(drive="displacement", changes=None):
    """A bar of stiffness 2 at tiny strains, in series with a spring of compliance 1.5."""
    platen = {"shape": "plane", "tip": [1], "direction": [-1], "touches": "right"}
    return mv.Problem(
        mesh=mv.Box([4]),
        material=mv.Material(law="linear", mu=0.5, lambda_=1, kappa=np.inf),
        boundary={"left": mv.Boundary(displacement=[0])},
        tools={"platen": mv.Tool(**platen, compliance=1.5, **{drive: "size * t"})},
        parameters={"size": 1e-5},
        time=mv.Time(step=0.5, end=1),
    ).replace(changes or {})


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("drive", "force"), [("displacement", 0.5e-5), ("force", 1e-5)])
def test_two_springs_in_series(drive, force, solver):
    found = final(springs(drive, {"method.solver": solver})).measures
    names = ["force.platen", "tip.platen", "displacement.platen"]
    assert [found[name] for name in names] == pytest.approx([force, force / 2, 2 * force], 1e-4)


@pytest.mark.parametrize("compliance", [0, 1.5])
def test_their_gradients(compliance):
    keys, series = [C, SIZE, "material.lambda"], compliance + 0.5
    moved = mv.sensitivity(springs("displacement", {C: compliance}), "force.platen", keys)
    exact = [-1e-5 / series**2, 1 / series, 0.25e-5 / series**2]
    assert list(moved.gradient.values()) == pytest.approx(exact, rel=1e-3)
    loaded = mv.sensitivity(springs("force", {C: compliance}), "displacement.platen", keys)
    assert list(loaded.gradient.values()) == pytest.approx([1e-5, series, -0.25e-5], rel=1e-3)


def test_the_tip_follows_its_base_across_a_gap():
    rows = history(springs(changes={"tools.platen.tip": [1 + 0.6e-5]}))
    assert rows["tip.platen"] == pytest.approx([0, 0.5e-5, 0.7e-5], rel=1e-4)


def test_a_stage_holds_the_base_and_not_the_tip():
    """The bar becomes twice as stiff, and so pushes the tip back."""
    stages = {
        "stages.press": {"kind": "equilibrium", "set": {"tools.platen.force": 1e-5}},
        "stages.hold": {"kind": "equilibrium", "set": {"tools.platen.displacement": 0}},
        "stages.hold.set.material.lambda": 3,
    }
    found = final(springs("force", stages | {"time.end": None})).measures
    assert found["displacement.platen"] == pytest.approx(2e-5, rel=1e-4)
    assert found["force.platen"] == pytest.approx(2e-5 / 1.75, rel=1e-4)


def test_a_sliding_tool_has_a_derivative_by_a_plain_force():
    problem = springs("force", {"tools.platen.force": 1e-5, C: None})
    slopes = mv.sensitivity(problem, "volume", ["tools.platen.force"]).gradient
    assert slopes["tools.platen.force"] == pytest.approx(-0.5, rel=1e-3)
