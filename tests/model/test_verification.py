"""Small versions of experiments/verify.py. Each bound is a known rate or a stated target."""

import numpy as np
import pytest
from verification import column, consolidation, order, uniform

import mvpe_fd as mv


def test_terzaghi():
    errors = [consolidation.terzaghi(n, n * n // 10) for n in (20, 40)]
    assert errors[1] < 0.005
    assert order([2, 1], errors) > 1.9


@pytest.mark.parametrize(
    ("solve", "counts"), [(consolidation.mandel, (8, 16)), (consolidation.cryer, (4, 8))]
)
def test_the_centre_pressure_rises_and_converges(solve, counts):
    runs = [solve(n, n * n // 2) for n in counts]
    assert all(computed.max() > 1.05 for _, computed, _ in runs)
    assert order([2, 1], [abs(computed - exact).max() for _, computed, exact in runs]) > 1


def test_barry_mercer():
    assert order([2, 1], [consolidation.barry_mercer(n, n * n // 32)[0] for n in (16, 32)]) > 1.8
    assert consolidation.barry_mercer(32, 1, phase=1e-5)[1] < 0.015


@pytest.mark.parametrize(
    "error",
    [
        uniform.kelvin_voigt,
        uniform.rigid_rotation,
        uniform.fluid_volume,
        lambda n: uniform.free_growth(n)[0],
    ],
)
def test_closed_forms_are_met_at_first_order(error):
    assert order([2, 1], [error(20), error(40)]) > 0.9


def test_uniform_growth_leaves_no_stress():
    assert uniform.free_growth(5)[1] < 1e-12


@pytest.mark.parametrize(("dimension", "cells", "limit"), [(2, 20, 0.015), (3, 8, 0.02)])
def test_auto_keeps_the_overshoot_small_on_any_cells(dimension, cells, limit):
    kinds = ("structured", "unstructured", "stretched", "graded")
    results = {kind: column.overshoot(column.column(kind, dimension, cells)) for kind in kinds}
    assert all(overshoot <= limit for overshoot, _ in results.values())
    assert results["stretched"][1] <= results["structured"][1]


def test_without_stabilisation_the_column_overshoots():
    assert column.overshoot(column.column("structured", 2, 20, {"method.beta": 0}))[0] > 1


@pytest.mark.parametrize(
    "changes",
    [
        {"time.end": 0.003},
        {"material.mu1": 1, "material.mu2": 1},
        {"regions.soft.where": "x > 0.85", "regions.soft.mu": 0.005, "regions.soft.lambda": 0.01},
    ],
    ids=["shortened step", "viscous", "regions"],
)
def test_auto_is_monotone_in_1d(changes):
    assert column.overshoot(column.column("graded", 1, 20, changes))[0] < 1e-6


def worst_overshoot(changes):
    states = mv.Simulation(column.column("structured", 1, 20, {"time.end": 5, **changes}))
    return max(state.measures["p_max"] for state in states) / column.LOAD - 1


def test_later_steps_are_monotone_in_elastic_tissue():
    assert worst_overshoot({}) < 1e-6


def test_later_steps_meet_the_target_in_creeping_tissue_at_the_critical_mesh_size():
    creeping = {"material.mu1": 1, "material.mu2": 1, "material.alpha": 1, "material.kappa": 3e-4}
    assert worst_overshoot(creeping) < 0.015


def test_a_small_beta_warns_once_with_a_value_that_does(caplog):
    problem = column.column("structured", 1, 20, {"method.beta": 1e-4, "time.end": 0.3})
    assert mv.Simulation(problem).solve().measures["p_max"] > 1.1 * column.LOAD
    (message,) = caplog.messages
    advice = float(message.split("beta = ")[2].split()[0])
    assert advice == pytest.approx(0.05**2 / (4 * 0.1 * 2), rel=0.01)
    assert column.overshoot(problem.replace({"method.beta": advice}))[0] < 1e-6
    assert np.array_equal(caplog.messages, [message])
