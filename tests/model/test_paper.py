"""The paper's problem.

`REFERENCE` holds `tv` and dTV/dβ from separate codes, in NumPy and NGSolve, that are not in the
project. A test computes those of DG0 again, in plain Firedrake.
"""

import firedrake as fd
import numpy as np
import paper
import pytest
from benchmarks.plain_firedrake import simulate
from helpers import central_difference, driver_of, final
from pyadjoint import taylor_test

import mvpe_fd as mv

REFERENCE = {"DG0": (0.5570541829, -170.2348856), "P1": (0.5503152524, -165.0467213)}
both_spaces = pytest.mark.parametrize("strain", REFERENCE)


def five_steps(strain):
    return mv.load_case("paper", {"method.strain": strain, "time.end": 0.5})


def tv(problem):
    return final(problem).measures["tv"]


def test_experiment_gives_the_table_and_its_figures(tmp_path):
    _, variations, slopes, grid_sums = np.transpose(paper.main(tmp_path))
    assert grid_sums / 0.05 == pytest.approx(
        [13.6288, 5.2208, 2.6260, 1.9537, 1.5884, 1.3724], abs=5e-5
    )
    assert (np.diff(variations) < 0).all() and (slopes < 0).all()
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_a_beta_that_varies_gives_the_same_variation_with_less(tmp_path):
    share, variation = paper.draw_beta_in_space(tmp_path, cells=10)
    assert share < 0.8 and variation == pytest.approx(1, rel=0.01)


def test_plain_firedrake_gives_the_reference():
    beta, h = 6.25e-4, 1e-7
    less, more = (simulate("lu", 5, 0.1, beta + step, [20, 20])["tv"] for step in (-h, h))
    assert ((less + more) / 2, (more - less) / (2 * h)) == pytest.approx(REFERENCE["DG0"], rel=1e-6)


@both_spaces
def test_reference_values_and_central_differences(strain):
    problem = five_steps(strain)
    result = mv.sensitivity(problem, "tv", "method.beta")
    slope = result.gradient["method.beta"]
    assert (result.value, slope) == pytest.approx(REFERENCE[strain], rel=1e-6)
    assert slope == pytest.approx(central_difference(problem, "method.beta", tv, 1e-5), rel=1e-6)


@both_spaces
def test_slope_at_zero_beta(strain):
    problem, h = mv.load_case("paper", {"method.strain": strain, "method.beta": 0}), 1e-11
    values = [tv(problem.replace({"method.beta": n * h})) for n in range(3)]
    slope = mv.sensitivity(problem, "tv", "method.beta").gradient["method.beta"]
    assert slope == pytest.approx(np.dot([-1.5, 2, -0.5], values) / h, rel=1e-6)


@both_spaces
def test_taylor_order_of_the_smoothed_variation_and_replay(strain):
    def smoothed(f):
        return mv.total_variation(f, smoothing=0.05)

    problem = five_steps(strain)
    reduced = mv.reduced_functional(problem, smoothed, "method.beta")
    space = reduced.controls[0].function_space()
    beta = fd.Function(space, val=6.25e-4)
    assert taylor_test(reduced, [beta], [beta]) > 1.9
    forward = final(problem.replace({"method.beta": 1e-3})).evaluate(smoothed)
    assert reduced([fd.Function(space, val=1e-3)]) == pytest.approx(forward, rel=1e-12)


@both_spaces
def test_newton_converges_quadratically(strain):
    """From rest, the residual after k iterations goes as the load to the power 2ᵏ."""
    residuals = []
    for force in (0.5, 1):
        driver = driver_of(
            mv.load_case("paper", {"method.strain": strain, "load.body_force.1": force})
        )
        assert list(driver.run())[-1].measures["newton"] == 3
        residuals.append(driver.stepper.newton.residuals[:3])
    assert np.log2(np.divide(residuals[1], residuals[0])) == pytest.approx([1, 2, 4], abs=0.05)


@both_spaces
@pytest.mark.parametrize("pressure", [0, 1e5])
def test_rest_stays_rest(strain, pressure):
    ambient = {f"boundary.{side}.pressure": pressure for side in ("right", "top", "bottom")}
    arrays = final(
        five_steps(strain).replace(
            {"load.body_force": [0, 0], "initial.pressure": pressure, **ambient}
        )
    ).arrays()
    assert abs(arrays["u"]).max() <= 1e-14 * pressure
    assert abs(arrays["p"] - pressure).max() <= 1e-12 * pressure


def test_paper_choice_of_beta():
    explicit = mv.load_case("paper", {"method.strain": "DG0", "method.beta": 6.25e-4 - 1e-6})
    assert tv(explicit.replace({"method.beta": "paper"})) == pytest.approx(tv(explicit), rel=1e-10)


def test_grid_sum_counts_boundary_lines_in_full():
    problem = mv.load_case(
        "paper", {"mesh.cells": [4, 5], "initial.pressure": "2*x - 3*y", "method.strain": "DG0"}
    )
    start = next(iter(mv.Simulation(problem)))
    assert start.measures["tv"] == pytest.approx(5)
    assert mv.grid_total_variation(start) == pytest.approx(2 * 6 / 5 + 3 * 5 / 4)
