"""Terms and prescribed motions that a user writes outside the package."""

import atexit
import importlib.util
import math
import re
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from helpers import ROOT, assert_right_gradients, final, history

import mvpe_fd as mv


@cache
def own_file(name):
    """Save one of the manual's files."""
    page = (ROOT / "docs/how-to/extending.md").read_text()
    path = Path(tempfile.mkdtemp()) / f"{name}.py"
    atexit.register(shutil.rmtree, path.parent)
    path.write_text(re.search(rf"^# {name}\.py\n(.*?)^```", page, re.M | re.S)[1])
    return path


def load(name):
    spec = importlib.util.spec_from_file_location(f"own_{name}", own_file(name))
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])


def damaged(changes=None):
    """A bar that is drained at once, and held at a stretch of 1.1."""
    load("damage")
    problem = mv.Problem(
        mesh=mv.Box([20]),
        material=mv.Material(mu=0.5, lambda_=1, kappa=1e9, law="linear"),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(displacement=[0.1], pressure=0),
        },
        damage={"wear": {"speed": 50, "spread": 0.01, "start": "0.1 * cos(pi * x)^2"}},
        probes={"a": [0]},
        time=mv.Time(step=0.1, end=0.3, order=2),
    )
    return problem.replace(changes or {})


def test_the_manuals_term_is_short():
    assert len(own_file("damage").read_text().splitlines()) < 50


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_uniform_damage_follows_its_closed_form(solver):
    changes = {"time.tolerance": 1e-3, "time.end": 5, "method.solver": solver}
    rows = history(damaged(changes | {"damage.wear.start": "0 * cos(pi * x)^2"}))
    strain = 1 - 1 / 1.1
    intact = np.exp(-50 * strain**2 * rows["t"][1:])
    assert rows["a.d"][1:] == pytest.approx(1 - intact, abs=3e-3)
    assert rows["force.right.x"][1:] / (2 * strain) == pytest.approx(intact, abs=3e-3)
    assert rows["strain_energy"][1:] / (1.1 * strain**2) == pytest.approx(intact, abs=3e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_its_gradient_term_smooths_as_diffusion_does(solver):
    changes = {"boundary.right.displacement": [0], "mesh.cells": [100], "method.solver": solver}
    state = final(damaged(changes | {"time.end": 2, "time.step": 0.05}))
    arrays = state.arrays()
    wave = np.exp(-0.01 * 4 * np.pi**2 * 2) * np.cos(2 * np.pi * arrays["X"][:, 0])
    assert arrays["d"] == pytest.approx(0.05 * (1 + wave), abs=2e-5)
    assert state.fields["d"].dat.data_ro.max() == arrays["d"].max()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_gradients_by_its_keys(solver):
    problem = damaged({"method.solver": solver, "method.tolerance": 1e-11})
    assert_right_gradients(problem, "a.d", ["damage.wear.speed", "damage.wear.spread"])


def test_its_keys_are_checked_and_not_changed_on_resuming(tmp_path):
    for changes, message in [
        ({"damage.wear.speed": -1}, "damage.wear.speed: must be"),
        ({"damage.wear.speed": None}, "damage.wear.speed: this key is missing"),
        ({"damage.wear.sped": 1}, "Did you mean 'speed'"),
        ({"damage.wear.region": "nowhere"}, "damage.wear.region"),
        ({"damage.wear.start": "p"}, "damage.wear.start: cannot depend on p"),
        ({"damage.again.speed": 1}, "its field 'd' has the name of another"),
        ({"parameters.d": 1}, "'d' clashes with that of an entry of .parameters."),
        ({"laws.stress": mv.laws.stress}, "cannot soften laws.stress"),
        ({"plasticity.a.b": 1}, "plasticity: unknown table.*--extension"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            mv.Simulation(damaged(changes))
    mv.run(damaged(), tmp_path, plots=False)
    assert meshio.read(tmp_path / "fields/step_000000.vtu").point_data["d"][0] == pytest.approx(0.1)
    with pytest.raises(mv.InputError, match="damage.wear.spread has changed"):
        mv.run(damaged({"damage.wear.spread": 1}), tmp_path, resume=True)


class Contraction(mv.Term):
    """An active stress that builds up as 1 − exp(−t/τ), and falls as the tissue shortens."""

    table = "contraction"
    keys = {"most": mv.Key(), "time": mv.Key(default=1)}

    def fields(self):
        return [mv.StateField("tone", "updated", element=("DG", 0))]

    def updates(self, f, rate):
        before = rate.before(lambda old: old.state["tone"])
        return {"tone": (self.time * before + rate.dt) / (self.time + rate.dt)}

    def stress(self, f):
        return self.pull(f) * ufl.Identity(f.dimension)

    def values(self):
        return {"pull": self.pull}

    def pull(self, f):
        return self.most * f.state["tone"] * (1 + 100 * ufl.tr(f.strain))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_stress_with_an_updated_field_a_value_and_a_region(solver):
    """Its stiffness is up to 50 times the solid's. The free bar has 2ε + pull = 0."""
    problem = mv.Problem(
        mesh=mv.Box([4]),
        material=mv.Material(mu=0.5, lambda_=1, kappa=math.inf),
        regions={"half": mv.Region(where="x < 0.5")},
        boundary={"left": mv.Boundary(velocity=[0])},
        contraction={"cells": {"most": 1, "time": 0.5, "region": "half"}},
        measures={"force": mv.Measure(mean="pull", over="half")},
        time=mv.Time(step=0.5, end=1),
        method=mv.Method(solver=solver),
    )
    state, tone = final(problem), 1 - 1 / 2**2
    strain = -tone / (2 + 100 * tone)
    assert state.measures["volume"] == pytest.approx(0.5 + 0.5 / (1 - strain), rel=1e-7)
    assert state.measures["force"] == pytest.approx(-2 * strain, rel=1e-6)
    assert state.arrays()["pull"] == pytest.approx([-2 * strain] * 2 + [0] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"stress": lambda _, f: f.pressure}, "its stress must be UFL of the shape"),
        ({"softening": lambda _, f: math.exp(f.t)}, "takes t for a number"),
        ({"fields": lambda _: [mv.StateField("c")]}, "must return a weak form"),
        ({"fields": lambda _: [mv.StateField("c", rank=1)]}, "must be a scalar"),
        ({"fields": lambda _: [mv.StateField("c", "updated")]}, "must return its field 'c'"),
        ({"residual": lambda _, f, test, rate: test["p"] * ufl.dx(degree=2)}, "must use self.dx"),
        ({"residual": lambda _, f, test, rate: test["u"]}, "unknown test function"),
        ({}, "none of the methods"),
        ({"initial": lambda _, f: {"p": 1}}, "with no names but"),
    ],
)
def test_mistakes_in_a_term_are_named(members, message):
    type("Wrong", (mv.Term,), {"table": "wrong", **members})
    with pytest.raises(mv.InputError, match=f"wrong.a: .*{message}"):
        mv.Simulation(damaged({"damage.wear": None, "wrong.a": {}}))


def test_a_side_that_a_users_condition_turns():
    """The body follows the turn of its only support, free of stress."""
    load("turn")
    problem = mv.Problem(
        mesh=mv.Box([2, 2]),
        material=mv.Material(mu=1, lambda_=1, kappa=math.inf, law="neo-hookean"),
        boundary={"left": mv.Boundary(extra={"turn": "rate * t"})},
        parameters={"rate": 0.5},
        probes={"tip": [1, 0]},
        time=mv.Time(step=0.25, end=1),
        method=mv.Method(degree=1),
    )
    found = mv.sensitivity(problem, "tip.uy", "parameters.rate")
    assert found.value == pytest.approx(math.sin(0.5), rel=1e-8)
    assert found.gradient["parameters.rate"] == pytest.approx(math.cos(0.5), rel=1e-7)
    with pytest.raises(mv.InputError, match="conflicts with boundary.left.turn|turn conflicts"):
        problem.replace({"boundary.left.velocity_x": 0})


class Clock(mv.Term):
    table = "clock"
    keys = {"speed": mv.Key()}

    def fields(self):
        return [mv.StateField("age", "updated", element=("DG", 0))]

    def updates(self, f, rate):
        return {"age": f.state["age"] + rate.dt * self.speed}


def test_updates_at_order_2_and_in_a_region():
    load("memory")
    changes = {"damage.wear": None, "clock.a": {"speed": 1, "region": "half"}}
    changes |= {"regions.half.where": "x < 0.5", "memory.a.time": 0.5, "time.tolerance": 1e-3}
    changes |= {"boundary.right.displacement": ["0.1 * (t < 0.5)"], "time.end": 1}
    arrays, strain = final(damaged(changes)).arrays(), 1 - 1 / 1.1
    assert arrays["age"] == pytest.approx([1] * 10 + [0] * 10)
    assert arrays["largest"] == pytest.approx(strain, rel=1e-3)
    assert arrays["recent"] == pytest.approx(strain * (1 - 1 / math.e) / math.e, abs=3e-3 * strain)
    with pytest.raises(mv.InputError, match="clock.a.speed: cannot depend on age"):
        mv.Simulation(damaged(changes | {"clock.a.speed": "1 - age"}))


@pytest.mark.parametrize(
    ("quantity", "changes", "message"),
    [
        (
            lambda term, f: lambda then: term.c * then.pressure,
            {"wrong.a.c": "1 + t"},
            "only its own",
        ),
        (lambda term, f: lambda then: term.c * then.pressure, {"wrong.a.c": "J"}, "only its own"),
        (lambda term, f: lambda then: f.pressure, {}, "only its own argument"),
        (lambda term, f: f.pressure, {}, "give rate a function"),
        (lambda term, f: lambda then: then.pressure, {"material.kappa": math.inf}, "the fluid"),
    ],
)
def test_a_rate_that_would_be_wrong_is_refused(quantity, changes, message):
    def residual(self, f, test, rate):
        return rate.fast(quantity(self, f)) * test["p"] * self.dx

    type("Wrong", (mv.Term,), {"table": "wrong", "keys": {"c": mv.Key()}, "residual": residual})
    with pytest.raises(mv.InputError, match=f"wrong.a: .*{message}"):
        mv.Simulation(damaged({"damage.wear": None, "wrong.a.c": 1} | changes))


def test_a_misspelt_method_is_refused():
    with pytest.raises(TypeError, match="Wrong.update: did you mean updates"):
        type("Wrong", (mv.Term,), {"table": "wrong", "update": abs})
