"""The law with a history and the condition of the manual, with the rest of the code."""

import re
import runpy
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from helpers import ROOT, central_difference, final, history, mvpe, python, read_csv

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.physics.solid_law import LAWS

LOAD = 1e-7


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    """Loads the manual's files, and gives the flags that do so for a command."""
    folder, page = tmp_path_factory.mktemp("own"), (ROOT / "docs/how-to/extending.md").read_text()
    for name, code in re.findall(r"^```python\n# (\w+\.py)\n(.*?)^```", page, re.M | re.S):
        (folder / name).write_text(code)
    paths = [folder / "zener.py", folder / "bedding.py"]
    for path in paths:
        runpy.run_path(path)
    return [f"--extension={path}" for path in paths]


@pytest.fixture
def bar(flags):
    """Drained, on a bed of stiffness 5. Its modulus relaxes from 2 + 2 × 3 to 2."""
    solid = {"rho": 0, "mu1": 0, "mu2": 0, "alpha": 0, "kappa": 1e8}
    return mv.Problem(
        mesh=mv.Box([4]),
        material=mv.Material(**solid, law="zener", extra={"mu_fast": 3, "tau": 0.5}),
        boundary={
            "left": mv.Boundary(extra={"bedding": 5}),
            "right": mv.Boundary(normal_traction=LOAD, pressure=0),
        },
        probes={"tip": [1]},
        time=mv.Time(step=0.5, end=2, order=2),
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_standard_linear_solid_creeps_as_its_closed_form(solver, bar, caplog):
    rows = history(bar.replace({"time.tolerance": 1e-3, "time.end": 6, "method.solver": solver}))
    compliance = 1 / 2 - (1 / 2 - 1 / 8) * np.exp(-rows["t"] / (0.5 * 8 / 2))
    assert rows["tip.ux"][1:] / LOAD == pytest.approx(1 / 5 + compliance[1:], abs=3e-3 * 0.7)
    assert rows["force.left.x"][1:] == pytest.approx(-LOAD, rel=1e-5)
    assert not caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_free_cylinder_of_it_creeps_along_its_axis_alone(degree, bar, tmp_path):
    """With λ = 0 its Young's modulus relaxes from 1 + 2 × 3 to 1, and its radius stays."""
    sides = {"bottom": {"bedding": 5}, "top": {"normal_traction": LOAD, "pressure": 0}}
    changes = {"boundary.left": None, "boundary.right": None, "probes.tip": [1, 1]}
    changes |= {"mesh.cells": [2, 2], "mesh.axisymmetric": True, "material.lambda": 0}
    changes |= {f"boundary.{name}": side for name, side in sides.items()}
    changes |= {"material.mu": 0.5, "time.order": 1, "time.end": 0.5, "method.degree": degree}
    state = mv.run(bar.replace(changes), tmp_path, plots=False)
    modulus = 1 + 6 / 2  # after one backward Euler step of τ
    assert state.measures["tip.uy"] == pytest.approx(LOAD * (1 / 5 + 1 / modulus), rel=1e-5)
    assert abs(state.measures["tip.ux"]) < 1e-5 * LOAD
    q = meshio.read(tmp_path / "fields/step_000001.vtu").cell_data["internal.q"][0]
    assert q[:, 4] == pytest.approx(LOAD / modulus / 2, rel=1e-5)


def test_the_pressure_does_not_oscillate_under_the_stiffer_law(bar):
    tight = bar.replace({"material.kappa": 1e-9, "mesh.cells": [20]})
    assert history(tight)["p_min"][1:] == pytest.approx(-LOAD, rel=1e-5)


def test_a_history_that_the_stabilisation_does_not_know_is_warned_of(bar, tmp_path, capsys):
    members = {"name": "unstated", "relaxing_moduli": mv.SolidLaw.relaxing_moduli}
    type("Unstated", (LAWS["zener"],), members)
    (tmp_path / "case.toml").write_text(case_text(bar.replace({"material.law": "unstated"}), {}))
    assert mvpe("check", tmp_path / "case.toml") == 0
    assert "no relaxing_moduli" in capsys.readouterr().out


def test_gradients_by_the_new_keys(bar):
    keys = ["material.mu_fast", "material.tau", "boundary.left.bedding"]
    gradient = mv.sensitivity(bar, "tip.ux", keys, snapshots=2).gradient
    for key in keys:
        slope = central_difference(bar, key, lambda p: final(p).measures["tip.ux"])
        assert gradient[key] == pytest.approx(slope, rel=1e-5), key


def test_a_run_resumes_on_two_ranks_unless_the_law_has_changed(bar, flags, tmp_path, capsys):
    (tmp_path / "case.toml").write_text(case_text(bar, {}))
    run = ["run", tmp_path / "case.toml", "--out", tmp_path, "--no-plots"]
    assert mvpe(*run, *flags, "--set=time.end=1") == 0
    result = python("-m", "mvpe_fd", *run, *flags, "--resume", ranks=2)
    assert result.returncode == 0, result.stderr
    assert read_csv(tmp_path / "history.csv")["tip.ux"] == pytest.approx(
        history(bar)["tip.ux"], rel=1e-9, abs=0
    )
    assert np.load(tmp_path / "final.npz")["internal.q"].shape == (4, 1, 1)
    source = Path(flags[0].partition("=")[2]).read_text()
    (tmp_path / "other.py").write_text(source.replace("hooke +", "2 * hooke +"))
    assert mvpe(*run, flags[1], f"--extension={tmp_path / 'other.py'}", "--resume") == 2
    assert "the class of material.law has changed" in capsys.readouterr().err
    sweep = ["sweep", *run[1:], "--set=time.end=1", "--over", "material.tau", 1]
    assert mvpe(*sweep, *flags) == 0
    assert mvpe(*sweep, 2, flags[1], f"--extension={tmp_path / 'other.py'}", "--resume") == 2
    assert "the class of material.law has changed" in capsys.readouterr().err
    assert mvpe("check", tmp_path / "case.toml", *flags) == 0  # and the first law is back


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material.law": "zenner"}, "Did you mean 'zener'.*--extension"),
        ({"material.law": None}, 'material.mu_fast: unknown key.*law = "zener"'),
        ({"material.tau": None}, "material.tau: the law 'zener' needs this key"),
        ({"material.taw": 1}, "Did you mean 'tau'"),
        ({"material.tau": "mean_stress"}, "material.tau: cannot depend on mean_stress"),
        ({"regions.a.where": "x < 1", "regions.a.law": "linear"}, "law: .* all regions"),
        ({"boundary.left.bedding": -1}, "boundary.left.bedding: must be positive"),
        ({"boundary.left.bedding": "x - 1"}, "boundary.left.bedding: must be positive"),
        ({"boundary.left.bedding": None}, "nothing holds the body"),
        ({"boundary.left.velocity": [0]}, "left.bedding conflicts with boundary.left.velocity"),
        ({"boundary.left.glue": 1}, "boundary.left.glue: unknown key.*--extension"),
    ],
)
def test_mistakes_in_a_case_are_named(changes, message, bar):
    with pytest.raises(mv.InputError, match=message):
        mv.Simulation(bar.replace(changes))


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (mv.SolidLaw, {}, "a name of its own"),
        (mv.SolidLaw, {"name": "linear", "energy": abs}, "taken by LinearLaw"),
        (mv.SolidLaw, {"name": "a"}, "needs a method energy"),
        (mv.SolidLaw, {"name": "a", "energy": abs, "keys": {"mu": mv.Key()}}, "name is taken"),
        (mv.SolidLaw, {"name": "a", "energy": abs, "keys": {"c": 1}}, "must be a mvpe_fd.Key"),
        (mv.BoundaryCondition, {"keys": {"traction": mv.Key()}}, "name is taken"),
        (mv.BoundaryCondition, {"keys": {"a": mv.Key()}}, "needs a method virtual_work"),
        (
            mv.BoundaryCondition,
            {"keys": dict.fromkeys("ab", mv.Key()), "virtual_work": abs},
            "one key",
        ),
        (
            mv.BoundaryCondition,
            {"keys": {"bedding": mv.Key()}, "virtual_work": abs},
            "taken by Bed",
        ),
    ],
)
def test_mistakes_in_a_class_are_named(base, members, message, flags):
    with pytest.raises(TypeError, match=message):
        type("Mine", (base,), members)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda _, f: ufl.sym(f.strain), "its energy must be UFL of the shape"),
        (lambda _, f: (f.volume_ratio - 1) ** 2, "uses F or J.*no stress"),
    ],
)
def test_an_energy_that_would_give_a_wrong_stress_is_refused(energy, message, bar):
    type("Wrong", (mv.SolidLaw,), {"name": "wrong", "energy": energy})
    changes = {"material.law": "wrong", "material.mu_fast": None, "material.tau": None}
    with pytest.raises(mv.InputError, match=f"material.law: .*{message}"):
        mv.Simulation(bar.replace(changes))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda test: None, "returns nothing"),
        (lambda test: test["w"], "must return a scalar"),
        (lambda test: test["w"][0] * ufl.ds, "without ds"),
        (lambda test: test["p"], 'acts_on = "w"'),
    ],
)
def test_a_wrong_virtual_work_is_refused(work, message, bar):
    members = {"keys": {"wrong": mv.Key()}, "virtual_work": lambda *given: work(given[3])}
    type("Wrong", (mv.BoundaryCondition,), members)
    with pytest.raises(mv.InputError, match=f"boundary.right.wrong: .*{message}"):
        mv.Simulation(bar.replace({"boundary.right.wrong": 1}))


def test_the_line_of_a_broken_file_is_named(tmp_path, capsys):
    (tmp_path / "broken.py").write_text("import ufl\nufl.nonsense\n")
    assert mvpe("check", "paper", "--extension", tmp_path / "broken.py") == 2
    assert "broken.py, line 2: AttributeError" in capsys.readouterr().err
