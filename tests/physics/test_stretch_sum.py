"""Energies in the principal stretches."""

import numpy as np
import pytest
from helpers import history

import mvpe_fd as mv
from mvpe_fd.case.expressions.parser import parse
from mvpe_fd.cli.common import checked

TERMS = [(0.63, 1.3), (0.0012, 5.0), (-0.01, -2.0)]  # Ogden's fit of rubber: μ and α
OGDEN = " + ".join(f"{m} * ((stretch_sum({a}) - 3) / {a} - log(Je))" for m, a in TERMS)


def bar(changes=None):
    """A sealed cylinder, which keeps its volume while it is pulled to three times its length."""
    return mv.Problem(
        mesh=mv.Box([1, 1], axisymmetric=True),
        material=mv.Material(energy=OGDEN, kappa=1),
        boundary={"bottom": mv.Boundary(displacement_y=0), "top": mv.Boundary(displacement_y="t")},
        method=mv.Method(degree=1),
        time=mv.Time(step=0.5, end=2, estimate=False),
    ).replace(changes or {})


def test_a_bar_with_three_terms():
    rows = history(bar())
    s = 1 + rows["t"]
    exact = np.pi * sum(m * (s ** (a - 1) - s ** (-a / 2 - 1)) for m, a in TERMS)
    assert rows["force.top.y"] == pytest.approx(exact, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("stretches", [(1, 1, 1), (2, 0.7, 0.7), (0.3, 1.1, 4)])
def test_its_value_in_the_checks(stretches):
    a, b, c = squares = np.square(stretches)
    state = {"I1": squares.sum(), "I2": a * b + b * c + a * c, "Je": np.prod(stretches)}
    exact = sum(s**-4.5 for s in stretches)
    assert parse("stretch_sum(-4.5)").evaluate(state) == pytest.approx(exact, rel=1e-12)


def test_a_table_keeps_the_name_and_a_parameter_cannot_hide_an_invariant():
    changes = {"tables.stretch_sum": [[0, 2], [1, 2]], "material.energy": None}
    own = checked(bar(changes | {"material.mu": "stretch_sum(t)", "material.lambda": 1}))
    assert own.problem.definitions.parse("stretch_sum(t)").evaluate(own.curves | {"t": 0.5}) == 2
    with pytest.raises(mv.InputError, match="I1: stretch_sum needs this name"):
        checked(bar({"parameters.I1": 3}))
