"""Laws with a pole have a second root, which Newton's method must not find."""

import dataclasses

import pytest
from helpers import final, history
from verification import finite_strain, uniform

import mvpe_fd as mv


@pytest.mark.parametrize(("exponent", "published"), finite_strain.PUBLISHED.items())
def test_ehlers_and_eipper_under_their_sudden_load(exponent, published):
    settlement = finite_strain.settlement(finite_strain.column(exponent))
    assert settlement == pytest.approx(published, abs=0.004)


@pytest.mark.parametrize("exponent", [0, 5])
@pytest.mark.parametrize("factor", [1, 5, 50])
def test_it_ends_at_the_physical_root_however_near_the_pole(factor, exponent):
    load = factor * finite_strain.LOAD
    problem = finite_strain.column(exponent, load, cells=10)
    long = problem.replace({"time.step": 1e12, "time.end": 3e12})
    exact = finite_strain.drained_settlement(load)
    assert finite_strain.settlement(long) == pytest.approx(exact, rel=1e-6)
    assert factor > 1 or exact == pytest.approx(0.21009, abs=5e-6)


def test_damping_with_the_iterative_solver_and_its_gradient():
    problem = finite_strain.column(5, cells=20).replace({"time.end": 0.06})
    direct = mv.sensitivity(problem, "top.ux", "material.kappa", verify=True)
    iterative = mv.sensitivity(
        problem.replace({"method.solver": "iterative"}), "top.ux", "material.kappa"
    )
    assert -0.03 < direct.value < 0 and direct.taylor["material.kappa"] > 1.9
    assert iterative.gradient == pytest.approx(direct.gradient, rel=1e-6)


def test_easy_steps_take_the_same_iterations():
    plain = uniform.bar(-0.1, 5, 0.5, kappa=1)
    same_law = dataclasses.replace(plain, laws=mv.Laws(stress=mv.laws.stress))
    assert history(same_law)["newton"].tolist() == history(plain)["newton"].tolist()


def test_a_negative_permeability_stops_the_run():
    def closing(f):
        return f.material.kappa * (f.volume_ratio - 0.95)

    problem = uniform.bar(0, 10, 1, kappa=1).replace({"load.fluid_source": -0.3})
    problem = problem.replace({"boundary.right.pressure": None})
    with pytest.raises(mv.SimulationError, match=r"t = 0\.17.*permeability is negative"):
        final(dataclasses.replace(problem, laws=mv.Laws(permeability=closing)))
