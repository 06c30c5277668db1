"""The quadratic velocity."""

import numpy as np
import pytest
import ufl
from helpers import (
    assert_same_fields,
    central_difference,
    driver_of,
    final,
    history,
    layered,
    read_csv,
)
from verification import bending, column, laboratory, order
from verification.manufactured_variants import Quadratic

import mvpe_fd as mv

TWO = {"method.degree": 2}


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("poisson", [0.3, 0.49, 0.499])
def test_a_strip_does_not_lock(poisson, solver, caplog):
    problem = bending.strip(poisson, 2, changes={"method.solver": solver})
    assert bending.share_of_beam_theory(problem) == pytest.approx(1, abs=0.01)
    assert not caplog.messages


@pytest.mark.parametrize("changes", [{"material.poisson": 0.499}, {"mesh.grading": [400, 1 / 400]}])
def test_iterations_stay_few_where_multigrid_is_weak(changes):
    def iterations(problem):
        driver = driver_of(problem)
        list(driver.run())
        return driver.stepper.newton.linear.iterations

    square = {"mesh.cells": [24, 24], "mesh.size": [1, 1], "method.solver": "iterative"}
    easy = bending.strip(0.3, 2, changes=square | {"time.end": 4, "probes.tip": [1, 1]})
    # Multigrid alone needs 13 to 22 times as many. In the last steps the tissue is at rest.
    assert iterations(easy.replace(changes)) < 3 * iterations(easy)


@pytest.mark.parametrize(("poisson", "warnings"), [(0.3, 0), (0.45, 0), (0.48, 1)])
def test_degree_1_warns_once_where_it_locks(poisson, warnings, caplog):
    final(bending.strip(poisson, 1, 2, {"time.end": 3}))
    assert caplog.text.count("Set method.degree = 2") == len(caplog.messages) == warnings


@pytest.mark.slow
def test_the_displacement_converges_at_third_order():
    coarse, fine = (
        Quadratic(2, "DG0", n, steps, order=2).errors() for n, steps in ((3, 31), (6, 88))
    )
    assert order([2, 1], [coarse["u"], fine["u"]]) > 2.85
    assert order([2, 1], [coarse["ε"], fine["ε"]]) > 1.85


@pytest.mark.parametrize(
    ("dimension", "kind", "tissue", "limit"),
    [
        *((1, "structured", tissue, 1e-6) for tissue in column.TISSUES),
        pytest.param(2, "stretched", "both", 0.015, marks=pytest.mark.slow),
        pytest.param(2, "unstructured", "15% load", 0.015, marks=pytest.mark.slow),
    ],
)
def test_the_overshoot_is_small_before_and_while_a_layer_drains(dimension, kind, tissue, limit):
    problem = column.column(kind, dimension, 20 // dimension, column.TISSUES[tissue] | TWO)
    assert column.held_overshoot(problem) <= limit
    assert column.held_overshoot(problem.replace(column.DRAINING)) <= 0.015


def test_a_hanging_block_in_3d_is_exact_between_its_nodes():
    """Its displacement is quadratic, so one brick holds it, and so does its weight."""
    problem = mv.Problem(
        mesh=mv.Box([1, 1, 1]),
        material=mv.Material(rho=0, young=1, poisson=0, mu1=0, mu2=0, alpha=0, kappa=1e10),
        load=mv.Load(body_force=[1e-7, 0, 0]),
        boundary={"left": mv.Boundary(displacement=[0, 0, 0], pressure=0)},
        time=mv.Time(step=1, end=1),
        method=mv.Method(degree=2, solver="iterative"),
        probes={"a": [0.3, 0.6, 0.2]},
    )
    state = final(problem)
    assert state.measures["a.ux"] == pytest.approx(1e-7 * (0.3 - 0.3**2 / 2), rel=1e-5)
    assert state.measures["force.left.x"] == pytest.approx(-1e-7, rel=1e-5)
    arrays = state.arrays()
    x = arrays["X"][:, 0]
    assert arrays["u"][:, 0] == pytest.approx(1e-7 * (x - x**2 / 2), abs=1e-12)
    centres = x[arrays["cells"]].mean(axis=1)
    assert arrays["strain"][:, 0, 0] == pytest.approx(1e-7 * (1 - centres), abs=1e-12)


def test_unconfined_compression_in_axisymmetry():
    changes = {"mesh.cells": [20, 1], "parameters.collagen": 3, "time.tolerance": 3e-3}
    assert laboratory.unconfined(changes | TWO) < 0.01


def test_the_gradient_of_a_force():
    of = "force.left.x"
    problem, keys = layered(changes=TWO), ["material.young", "parameters.lift", "initial.strain"]
    gradient = mv.sensitivity(problem, of, keys).gradient
    for key in keys:
        slope = central_difference(problem, key, lambda p: final(p).measures[of])
        assert gradient[key] == pytest.approx(slope, rel=1e-5), key


def test_a_run_resumes_and_keeps_its_degree(tmp_path):
    problem = layered(changes=TWO | {"time.end": 0.4})
    mv.run(problem.replace({"time.end": 0.2}), tmp_path, plots=False)
    with pytest.raises(mv.InputError, match="method.degree has changed"):
        mv.run(layered(), tmp_path, resume=True)
    state = mv.run(problem, tmp_path, resume=True)
    assert_same_fields(np.load(tmp_path / "final.npz"), final(problem).arrays(), 0)
    assert read_csv(tmp_path / "history.csv")["a.ux"].tolist() == history(problem)["a.ux"].tolist()
    volume = state.evaluate(lambda f: f.volume_ratio * ufl.dx)
    assert state.measures["volume"] == pytest.approx(volume, rel=1e-13)


def test_a_continuous_strain_is_refused():
    with pytest.raises(mv.InputError, match="conflicts with method.degree"):
        mv.load_case("paper", TWO)
