"""Values that depend on the state, and measures of it."""

import dataclasses

import numpy as np
import pytest
import ufl
from helpers import assert_same_fields, central_difference, final, history
from verification import laboratory, uniform

import mvpe_fd as mv

both_solvers = pytest.mark.parametrize("solver", ["direct", "iterative"])


@pytest.mark.slow
def test_the_pressure_in_a_tumour_with_leaky_vessels():
    assert laboratory.leaky_ball(32, 5)[0] < 0.01
    assert laboratory.leaky_ball(8, 1e4)[1] < 1e-6


def test_a_permeability_that_closes_equals_its_law():
    bar = uniform.bar(-0.5, 4, 1, kappa=1)
    law = mv.Laws(permeability=lambda f: ufl.exp(4 * (f.volume_ratio - 1)))
    state = final(bar.replace({"material.kappa": "exp(4*(J - 1))", "method.beta": 0.01}))
    lawful = dataclasses.replace(bar.replace({"method.beta": 0.01}), laws=law)
    assert_same_fields(state.arrays(), final(lawful).arrays(), 1e-9)
    assert state.measures["newton"] <= 4


def test_growth_stops_at_the_stress_that_inhibits_it():
    """Between walls, tr σ/3 = (2μ + 3λ) ε/3."""
    walled = {"boundary.right.normal_traction": None, "boundary.right.velocity": [0]}
    growth = {"load.growth": "1 + mean_stress/0.1", "measures.strain.mean": "dilatation"}
    measures = final(uniform.bar(0, 20, 20).replace(walled | growth)).measures
    assert measures["strain"] == pytest.approx(-0.1 * 3 / 4, rel=1e-9)
    assert measures["force.right.x"] == pytest.approx(2 * measures["strain"], rel=1e-9)


def supported(changes):
    """Held by a spring alone, fed by a source, and drained through a membrane alone."""
    ends = {
        "boundary.left.velocity": None,
        "boundary.left.traction": ["-k * ux"],
        "boundary.right.pressure": None,
        "boundary.right.inflow": "-L * p",
    }
    numbers = {"parameters.k": 4, "parameters.L": 0.5, "load.fluid_source": 1e-7}
    return uniform.bar(1e-7, 4, 4e4).replace(ends | numbers | {"material.kappa": 1e4} | changes)


@both_solvers
@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_a_spring_and_a_membrane(stiffness, solver):
    k, leak = 4 * stiffness, 0.5 * stiffness
    problem = supported({"parameters.k": k, "parameters.L": leak, "method.solver": solver})
    measures = final(problem.replace({"material.kappa": 1e4 * stiffness})).measures
    assert measures["tip.p"] == pytest.approx(1e-7 / leak, rel=1e-5)
    assert measures["tip.ux"] == pytest.approx(1e-7 / k + (1e-7 + 1e-7 / leak) / 2, rel=1e-4)
    assert measures["outflow.right"] == pytest.approx(1e-7, rel=1e-5)


def test_what_counts_for_a_unique_solution():
    with pytest.raises(mv.InputError, match="translation in x"):
        mv.Simulation(supported({"parameters.k": 0}))
    clamped = {f"boundary.{end}.velocity": [0] for end in ("left", "right")}
    clamped |= {"boundary.left.traction": None, "boundary.right.normal_traction": None}
    assert final(supported(clamped)).measures["tip.p"] == pytest.approx(2e-7, rel=1e-5)
    with pytest.raises(mv.InputError, match="sealed and clamped"):
        mv.Simulation(supported(clamped | {"parameters.L": 0}))


def test_a_value_that_the_state_makes_illegal_stops_the_run():
    squeezed = {"load.fluid_source": -0.3, "boundary.right.pressure": None}
    with pytest.raises(mv.SimulationError, match=r"t = 0\.17.*material.kappa: must be zero or"):
        final(uniform.bar(0, 10, 1).replace(squeezed | {"material.kappa": "J - 0.95"}))


def test_a_parameter_wins_over_the_state():
    problem = uniform.bar("p", 2, 1e6).replace({"parameters.p": 1e-7})
    assert final(problem).measures["tip.ux"] == pytest.approx(5e-8, rel=1e-5)


def test_measures_of_a_known_state():
    measures = {
        "ring": mv.Measure(integral="1"),
        "lid": mv.Measure(integral="p", over="top"),
        "outer": mv.Measure(mean="p", over="outer"),
        "low": mv.Measure(min="p + y", over="outer"),
        "high": mv.Measure(max="p + y", over="bottom"),
    }
    known = {"initial.pressure": "x", "regions.outer.where": "x > 1.2"}
    problem = dataclasses.replace(mv.load_case("cartilage", known), measures=measures)
    found = next(iter(mv.Simulation(problem))).measures
    assert found["ring"] == pytest.approx(np.pi * 2.4**2 * 1.4) == found["volume"]
    assert found["lid"] == pytest.approx(2 * np.pi * 2.4**3 / 3)
    assert found["outer"] == pytest.approx(2 / 3 * (2.4**3 - 1.2**3) / (2.4**2 - 1.2**2))
    assert (found["low"], found["high"]) == pytest.approx((1.2, 2.4))


def spheroid():
    fixed = {"time.tolerance": None, "time.step": 5, "time.end": 10}
    return mv.load_case("spheroid", fixed | {"material.law": "linear"})


@pytest.mark.slow
def test_compression_hinders_the_spheroid():
    problem = spheroid()
    rows = history(problem)
    unhindered = final(problem.replace({"parameters.stall": 1e9})).measures
    assert 2 * rows["volume.tumour"][0] < rows["volume.tumour"][-1] < unhindered["volume.tumour"]
    assert 1.2 < rows["centre.p"][-1] < 1.5


@pytest.mark.slow
def test_the_spheroid_with_both_solvers_and_its_gradient():
    problem = spheroid()
    rows = history(problem)
    key, iterative = "parameters.stall", problem.replace({"method.solver": "iterative"})
    result = mv.sensitivity(iterative, "compression", key)
    assert result.value == pytest.approx(rows["compression"][-1], rel=1e-7)
    slope = central_difference(problem, key, lambda p: final(p).measures["compression"])
    assert result.gradient[key] == pytest.approx(slope, rel=1e-5)
