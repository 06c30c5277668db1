"""Small versions of experiments/verify.py. Each bound is a known rate or a stated target."""

import pytest
from verification import consolidation, order, uniform


def test_terzaghi():
    errors = [consolidation.terzaghi(n, n * n // 10) for n in (20, 40)]
    assert errors[1] < 0.005
    assert order([2, 1], errors) > 1.9


def test_mandels_centre_pressure_rises_and_converges():
    runs = [consolidation.mandel(n, n * n // 2) for n in (8, 16)]
    assert all(computed.max() > 1.05 for _, computed, _ in runs)
    assert order([2, 1], [abs(computed - exact).max() for _, computed, exact in runs]) > 1.9


@pytest.mark.slow
def test_cryers_centre_pressure_rises_and_converges():
    """At the end: these meshes do not resolve the layer that has drained by the peak."""
    runs = [consolidation.cryer(n, n * n // 2) for n in (8, 12)]
    assert all(computed.max() > 1.25 for _, computed, _ in runs)
    assert order([12, 8], [abs(computed - exact)[-1] for _, computed, exact in runs]) > 1.9


@pytest.mark.slow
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
