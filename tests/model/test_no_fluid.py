"""With kappa = inf the pressure is zero, and the solid is the paper's morphoelastic one."""

import math

import numpy as np
import pytest
from helpers import assert_right_gradients, final, history

import mvpe_fd as mv


def block(changes=None):
    """A clamped block with a growing corner, pulled aside. No side is drained."""
    problem = mv.Problem(
        mesh=mv.Box([4, 4]),
        material=mv.Material(mu=1, lambda_=2, mu1=0.1, alpha=0.5, kappa=math.inf),
        regions={"corner": mv.Region(where="x > 0.5 and y > 0.5", growth=0.1)},
        boundary={"left": mv.Boundary(velocity=[0, 0]), "right": mv.Boundary(traction=[0, 0.01])},
        time=mv.Time(step=0.1, end=0.3),
        probes={"tip": [1, 1]},
        method=mv.Method(degree=1),
    )
    return problem.replace(changes or {})


def test_a_growing_bar_follows_its_closed_form():
    """Free, it lengthens as exp(g t). Held, its strain creeps to −g/α."""
    bar = mv.Problem(
        mesh=mv.Box([4]),
        material=mv.Material(mu=0.5, lambda_=1, alpha=2, kappa=math.inf),
        load=mv.Load(growth=0.1),
        boundary={"left": mv.Boundary(velocity=[0])},
        time=mv.Time(end=2),
    )
    free, held = history(bar), history(bar.replace({"boundary.right.velocity": [0]}))
    assert free["volume"] == pytest.approx(np.exp(0.1 * free["t"]), abs=1e-3 * 0.22)
    stress = 2 * 0.05 * np.expm1(-2 * held["t"])
    assert held["force.right.x"] == pytest.approx(stress, abs=3e-3 * 0.1)
    assert not free["p_max"].any() and not held["p_min"].any()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_it_is_the_limit_of_a_large_kappa(solver, caplog):
    limit = final(block({"method.solver": solver, "time.estimate": False})).arrays()
    assert not limit["p"].any() and not caplog.messages
    drained = (block({"material.kappa": k, "boundary.top.pressure": 0}) for k in (1e4, 1e6))
    gaps = [abs(final(problem).arrays()["u"] - limit["u"]).max() for problem in drained]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.05) and gaps[1] < 1e-6 * limit["u"].max()


def test_its_gradients_and_a_sweep_that_reaches_it():
    assert_right_gradients(block(), "tip.uy", ["material.mu", "regions.corner.growth"])
    drained = block({"boundary.top.pressure": 0})
    first, limit, last = mv.sweep(drained, "material.kappa", [1e9, math.inf, 1e9], of="tip.uy")[
        "tip.uy"
    ]
    assert [first, last] == pytest.approx([limit] * 2, rel=1e-7)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("regions.corner.kappa", 1),
        ("boundary.top.pressure", 1),
        ("boundary.top.inflow", 1),
        ("initial.pressure", 1),
        ("load.fluid_source", 1),
        ("species.dye.drift", 1),
    ],
)
def test_what_acts_through_the_fluid_is_refused(key, value):
    with pytest.raises(mv.InputError, match=f"{key}: .*kappa = inf"):
        block({key: value})


def test_a_gradient_by_kappa_is_refused():
    with pytest.raises(mv.InputError, match="material.kappa: it needs the fluid"):
        mv.sensitivity(block(), "tip.uy", "material.kappa")
