"""Seeded properties that need no known answer, and the closed forms that led to them."""

import numpy as np
import pytest
from helpers import central_difference, final
from verification import uniform
from verification.random_blocks import misses, random_problem

import mvpe_fd as mv
from mvpe_fd.solver.stepper import Stepper

both_solvers = pytest.mark.parametrize("solver", ["direct", "iterative"])
EPSILON = 2.2e-16


def round_off(problem):
    """The digits that an ambient pressure takes from the load, summed over some hundred terms."""
    ambient = problem["initial.pressure"]
    load = -problem["boundary.right.normal_traction"]
    load -= ambient * (problem.boundary["right"].pressure is None)
    return 1e3 * EPSILON * ambient / load


@both_solvers
@pytest.mark.parametrize("seed", range(16))
def test_each_field_is_within_its_tolerance(seed, solver):
    problem = random_problem(seed).replace({"method.solver": solver, "method.tolerance": 1e-5})
    tighter = problem.replace({"method.tolerance": 1e-8})
    found = misses(problem, tighter, ["u", "w", "p", "strain"])
    assert max(found.values()) < 1e-5 + round_off(problem), found


@both_solvers
@pytest.mark.parametrize("seed", range(16, 24))
def test_a_constant_added_to_every_pressure_changes_no_displacement(seed, solver):
    raised, plain = (random_problem(seed, p).replace({"method.solver": solver}) for p in (100, 0))
    assert misses(raised, plain, ["u"])["u"] < 1e-8 + round_off(raised)


@pytest.mark.parametrize("seed", range(24, 32))
def test_a_gradient_equals_its_central_difference(seed):
    problem = random_problem(seed, ambient=seed % 3)
    keys = ["material.young", "material.kappa", "load.fluid_source"]
    solver = {"method.solver": "iterative" if seed % 4 > 1 else "direct"}
    result = mv.sensitivity(problem.replace(solver), "end.ux", keys)
    for key in keys:
        slope = central_difference(problem, key, lambda p: final(p).measures["end.ux"], step=1e-3)
        relative = slope * problem[key] / result.value
        assert result.relative[key] == pytest.approx(relative, rel=1e-5, abs=1e-6), key


def ambient_bar(solver, changes):
    """A millimetre of very permeable tissue in SI units, for a day under one atmosphere."""
    bar = uniform.bar(-100, 1, 86400, mu=250, lambda_=500, mu1=0, mu2=0, kappa=1e6)
    ambient = {"initial.pressure": 1e5, "boundary.right.pressure": 1e5, "method.solver": solver}
    return bar.replace({"mesh.size": [1e-3], "probes.tip": [1e-3]} | ambient | changes)


@both_solvers
def test_a_large_pressure_does_not_hide_a_load(solver):
    assert final(ambient_bar(solver, {})).measures["tip.ux"] == pytest.approx(-1e-3 / 11, rel=1e-8)


@both_solvers
@pytest.mark.parametrize("kappa", [1e-12, 1e-6, 1, 1e6])
def test_a_sealed_body_swells_by_its_source_or_the_run_fails(kappa, solver, caplog, monkeypatch):
    sealed = {"boundary.right.pressure": None, "boundary.right.normal_traction": -1e5}
    problem = ambient_bar(solver, sealed | {"material.kappa": kappa, "load.fluid_source": 1e-7})
    is_hidden = kappa >= 1  # the mean pressure is below the round-off of the matrix
    lengths, step = [], Stepper.step

    def noted(self, recent, taken, *options):
        level = step(self, recent, taken, *options)
        lengths.append(taken.length)
        return level

    monkeypatch.setattr(Stepper, "step", noted)
    try:
        tip = final(problem).measures["tip.ux"]
    except mv.SimulationError:
        assert is_hidden
    else:  # each backward Euler step, however it was split, divides J by 1 − Δt × source
        assert tip / 1e-3 == pytest.approx(1 / np.prod(1 - 1e-7 * np.array(lengths)) - 1, rel=1e-6)
        assert is_hidden or lengths == [86400]
    assert ("round-off hides" in caplog.text) == is_hidden
