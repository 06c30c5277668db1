"""The bundled cases and the studies built on them, run small."""

import beta_choice
import burn
import calibration
import curl
import inclusion
import numpy as np
import pytest
import wound
from helpers import central_difference, final, history

import mvpe_fd as mv


def test_the_wound_stays_contracted_only_if_it_remodels(tmp_path):
    areas, ranking = wound.main(
        tmp_path, {"mesh.cells": [12, 12], "time.step": 10, "time.end": 250}
    )
    assert areas[0].min() < 0.96 and areas[0][-1] == pytest.approx(1, abs=2e-3)
    # For small strains, the lasting change is α times the integral of the elastic one.
    assert 1 - areas[0.02][-1] == pytest.approx(0.02 * 10 * (1 - areas[0]).sum(), rel=0.1)
    assert abs(ranking.relative["material.kappa"]) < 1e-3 < abs(ranking.relative["parameters.pull"])


@pytest.mark.slow
def test_the_burn_contracts_later_in_a_tight_tissue(tmp_path):
    days = {"time.tolerance": None, "time.step": 4, "time.end": 100, "output.times": None}
    areas, ranking = burn.main(tmp_path, days)
    open_, medium, tight = (int(areas[kappa].argmin()) for kappa in burn.KAPPAS)
    assert 0 < open_ <= medium < tight < 25  # the steps at which each is smallest
    slope = central_difference(
        mv.load_case("burn", days), "parameters.xi", lambda p: final(p).measures["volume.wound"]
    )
    assert ranking.gradient["parameters.xi"] == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_the_tumour_follows_eshelbys_inclusion(tmp_path):
    """Uniform, drained, and growing a little: a ball keeps 3K/(3K + 4μ) of its free swelling."""
    changes = {
        "time.tolerance": None, "time.step": 1,
        "time.end": 1, "parameters.growth_rate": 1e-6, "material.alpha": 0,
        "material.mu1": 0, "material.mu2": 0, "material.kappa": 1e6, "regions.tumour.kappa": 1e6,
        "regions.tumour.young": 3, "regions.tumour.fluid_source": 0,
    }  # fmt: skip
    errors = []
    for cells in (8, 16):
        problem = mv.load_case(
            "tumour", changes | {"mesh.cells": [cells] * 3, "method.solver": "iterative"}
        )
        start = next(iter(mv.Simulation(problem))).measures
        end = mv.run(problem, tmp_path / str(cells), plots=cells == 8).measures
        share = start["volume.tumour"] / start["volume"]  # the clamped host gives way less
        exact = 3e-6 * 1.3 / (3 * 0.7) * (1 - share)
        errors.append(abs((end["volume.tumour"] / start["volume.tumour"] - 1) / exact - 1))
    # The ball is a staircase of cells, so the order is 1, and 16 cells put 4 along its radius.
    assert errors[1] < 0.6 * errors[0] and errors[1] < 0.1
    assert (tmp_path / "8/tissue.png").exists()


@pytest.mark.slow
def test_the_indentation_creeps_to_the_drained_solution():
    problem = mv.load_case(
        "indentation",
        {"parameters.load": 0.02, "time.step": 500, "time.end": 10_000} | {"time.tolerance": None},
    )
    depth = -history(problem)["top.uy"]
    assert (np.diff(depth) > 0).all() and depth[1] < 0.95 * depth[-1]
    # Loaded all over, the layers are springs in series, with the constrained modulus.
    spread = problem.replace({"boundary.surface.normal_traction": "-load"})
    compliance = (0.002 / 60e3 + 0.006 / 10e3) * 1.3 * 0.4 / 0.7
    assert -final(spread).measures["top.uy"] == pytest.approx(0.02 * compliance, rel=1e-4)


def test_calibration_recovers_two_parameters(tmp_path):
    fits = calibration.main(tmp_path, cells=6)
    assert fits["clean"].parameters == pytest.approx(calibration.TRUTH, rel=0.01)
    for key, true in calibration.TRUTH.items():
        assert abs(fits["noisy"].parameters[key] - true) < 2 * fits["noisy"].standard_errors[key]


@pytest.mark.slow
def test_an_inclusion_is_found(tmp_path):
    inside, outside = inclusion.main(tmp_path, cells=12, tolerance=1e-2)
    assert inside > 2 and outside == pytest.approx(1, abs=0.15)


def test_beta_by_gradient_meets_its_threshold(tmp_path):
    choices = beta_choice.main(tmp_path, cells=10, refinement=4)
    problem = mv.load_case("paper", {"method.strain": "DG0", "mesh.cells": [10, 10]})
    assert choices["choose_beta"] == pytest.approx(choices["sharp β*"], rel=1e-2)
    beta = mv.choose_beta(problem, threshold=0.05)
    low, high = (
        final(problem.replace({"method.beta": beta * f})).measures["tv"] for f in (0.999, 1.001)
    )
    assert np.log(low / high) / (0.002 * beta) * choices["sharp β*"] == pytest.approx(
        0.05, rel=0.02
    )


@pytest.mark.slow
def test_the_strip_curls_as_timoshenko_says():
    assert curl.curvature(0.41) == pytest.approx(curl.timoshenko(0.41), rel=0.02)
