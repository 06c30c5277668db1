"""Seeded property tests: random expressions against Python's own arithmetic, and against UFL."""

import math
import random

import firedrake as fd
import numpy as np
import pytest

import mvpe_fd as mv
from mvpe_fd.case.expressions.parser import MAX_LENGTH, parse
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.model.coefficients import Coefficients

POINT = {"x": 0.5, "t": 0.7, "k": -1.3}
PYTHON = {**vars(math), "abs": abs, "min": min, "max": max, "where": lambda c, a, b: a if c else b}
PYTHON["sign"] = lambda value: float(np.sign(value))
SHAPES = [
    "{} + {}",
    "{} - {}",
    "{} * {}",
    "({}) / (2 + cos({}))",
    "-{}",
    "({})**2",
    "2**sin({})",
    "sin({})",
    "tanh({})",
    "atan({})",
    "erf({})",
    "exp(cos({}))",
    "sqrt(1 + abs({}))",
    "log(2 + sin({}))",
    "min({}, {})",
    "max({}, {}, 0.1)",
    "atan2({}, 3)",
    "sign({} + 0.123)",
    "where({} < {} + 0.123, {}, 1)",
    "({} if 0.123 < {} <= 2.123 or not x > 0.4 else 3)",
    "({} > 0.123 and t != 1) * {}",
]


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice([*POINT, "pi", f"{rng.uniform(0, 3):.3f}", "2", "1e-1"])
    shape = rng.choice(SHAPES)
    return shape.format(
        *(random_expression(rng, rng.randrange(depth)) for _ in range(shape.count("{}")))
    )


def python_value(text):
    return eval(text, PYTHON, POINT)


@pytest.mark.parametrize("seed", range(5))
def test_values_equal_pythons(seed):
    rng = random.Random(seed)
    for _ in range(300):
        text = random_expression(rng, 5)
        for spelling in (
            text,
            text.replace("**", "^"),
            f" {text.replace(' ', '')} \n" if " if " not in text and " and " not in text else text,
        ):
            assert parse(spelling).evaluate(POINT) == pytest.approx(
                python_value(text), rel=1e-10, abs=1e-12
            ), spelling


def test_ufl_gives_the_same_values():
    rng, mesh = random.Random(0), fd.UnitIntervalMesh(1)
    texts = [
        shape.format(*(rng.choice(["x", "k*x", "(x - t)"]) for _ in range(3))) for shape in SHAPES
    ]
    texts += [random_expression(rng, 3) for _ in range(20)]
    problem = mv.Problem(mesh=mesh, time=mv.Time(step=1, end=1), parameters={"k": POINT["k"]})
    coefficients = Coefficients(mesh_problem(problem), mesh, (), {})
    values = coefficients.convert(None, texts)
    coefficients.set_time(POINT["t"])
    at_centre = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(texts))).interpolate(
        values
    )
    assert at_centre.dat.data_ro[0] == pytest.approx(
        [python_value(text) for text in texts], abs=1e-12
    )


@pytest.mark.parametrize("seed", range(5))
def test_damaged_text_parses_or_is_refused_but_never_crashes(seed):
    rng, refused = random.Random(seed), 0
    for _ in range(500):
        letters = list(random_expression(rng, 3))
        for _ in range(rng.randint(1, 3)):
            letters.insert(
                rng.randrange(len(letters) + 1), rng.choice("()[]{},.:;'\"\\@&|~%=_ej\0é")
            )
        try:
            tree = parse("".join(letters), "the.key")
            assert (
                np.ndim(
                    tree.evaluate(dict.fromkeys(tree.names, 0.5) | dict.fromkeys(tree.tables, abs))
                )
                == 0
            )
        except mv.InputError as error:
            refused += 1
            assert str(error).startswith("the.key: ")
    assert refused > 250


@pytest.mark.parametrize(
    ("text", "value"), [("2^3", 8), ("1 + 2^3*2", 17), ("-2^2", -4), ("2^3^2", 512), ("1/2", 0.5)]
)
def test_a_caret_is_a_power(text, value):
    assert parse(text).evaluate({}) == value


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "[1]",
        "lambda: 1",
        "'a'",
        "1j",
        "True",
        "x & 1",
        "0,5",
        "1 # 2",
        "sin",
        "sin(1, 2)",
        "sine(1)",
        "",
        "(" * 500 + "1" + ")" * 500,
        "-" * 5000 + "1",
        "+".join("x" * 3000),
        "1" * (MAX_LENGTH + 1),
        "9^9^9^9",
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text):
    with pytest.raises(mv.InputError, match="load.growth"):
        mv.Simulation(mv.load_case("paper", {"mesh.cells": [1, 1], "load.growth": text}))
