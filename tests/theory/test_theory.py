import monotonicity
import numpy as np
import overshoot
import pytest
import scipy.linalg
import stability
import strain_law
from helpers import final
from verification import column, order, uniform

import mvpe_fd as mv
from mvpe_fd import theory

MATERIAL = {"rho": 1.3, "mu": 0.7, "lambda_": 0.4, "mu1": 0.02, "mu2": 0.01, "kappa": 0.8}


def test_semi_discrete_eigenvalues_are_those_of_the_difference_equations():
    n, one = 8, np.eye(8)
    ahead = np.roll(one, 1, axis=1)
    first, second = (ahead - ahead.T) * n / 2, (ahead - 2 * one + ahead.T) * n**2
    pressure = np.linalg.pinv(0.8 * second) @ first
    system = np.block(
        [[(0.03 * second - first @ pressure) / 1.3, 1.8 * first / 1.3], [first, -0.5 * one]]
    )
    exact = scipy.linalg.eigvals(system)
    for mode in range(1, n):
        for rate in theory.mode_eigenvalues(mode, mv.Material(**MATERIAL, alpha=0.5), h=1 / n):
            assert abs(exact - rate).min() < 1e-9


def test_the_semi_discrete_model_tends_to_the_continuous_one():
    material = mv.Material(**MATERIAL)
    exact = np.array(theory.stability_criteria(2, material))
    errors = [abs(theory.stability_criteria(2, material, h=h) - exact).max() for h in (0.01, 0.005)]
    assert order([2, 1], errors) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("h", [None, 0.05])
@pytest.mark.parametrize("alpha", [-3, -1e-3, 0, 2])
def test_all_modes_are_stable_just_when_alpha_is_not_negative(alpha, h):
    material = mv.Material(**MATERIAL, alpha=alpha)
    grows = [theory.mode_eigenvalues(mode, material, h=h)[0].real > 1e-12 for mode in range(20)]
    assert grows == [
        min(theory.stability_criteria(mode, material, h=h)) < -1e-12 for mode in range(20)
    ]
    assert any(grows) == (alpha < 0)


def test_modes_in_the_solver_follow_their_eigenvalues(tmp_path):
    for measured, rate in stability.main(tmp_path).values():
        assert measured == pytest.approx(np.log(1 / (1 - 0.01 * rate)) / 0.01, rel=1e-3)


def test_the_papers_bounds():
    assert theory.critical_mesh_size(mv.Material()) == pytest.approx(0.0028, abs=5e-5)
    assert theory.beta_star(2**0.5 / 20, mv.Material()) == pytest.approx(6.25e-4 - 1e-6)


@pytest.mark.parametrize("viscosity", [0, 0.001, 1])
def test_the_sharp_bound_is_where_the_m_matrix_begins(viscosity):
    material = mv.Material(rho=0, mu1=viscosity, mu2=viscosity)
    assert monotonicity.least_beta(material) == pytest.approx(
        theory.beta_star(0.05, material, 0.1), rel=1e-5
    )


def test_the_papers_bound_is_not_enough_for_p1_strain():
    material = {"material.mu1": 1, "material.mu2": 1, "material.alpha": 1, "method.beta": "paper"}
    for strain, is_monotone in (("DG0", True), ("P1", False)):
        problem = column.column("structured", 1, 20, material | {"method.strain": strain})
        rises = np.diff(final(problem).arrays()["p"]).max() / column.LOAD
        assert (rises < 1e-6) == is_monotone


def test_the_three_point_matrix_is_exact_without_inertia_and_elasticity():
    material = mv.Material(mu=0, lambda_=0, mu1=1, mu2=1, kappa=1e-6)
    assert theory.three_point_schur(10, material, 1e-3) == pytest.approx(
        theory.pressure_schur(10, material, 0.1, 1e-3)
    )


def test_the_schur_complement_gives_the_solvers_pressure():
    changes = {"method.beta": 1e-4, "boundary.end.normal_traction": 0, "load.fluid_source": 1e-8}
    problem = column.column(
        "structured", 1, 10, changes | {"material.rho": 2, "material.mu1": 0.3, "material.alpha": 1}
    )
    source = np.array([0.05] + [0.1] * 9 + [0]) * 1e-8
    expected = np.linalg.solve(theory.pressure_schur(10, problem.material, 0.1, 1e-4), source)
    assert final(problem).arrays()["p"] == pytest.approx(expected, rel=1e-6, abs=1e-20)


def test_the_fundamental_solution_meets_the_papers_order(tmp_path):
    assert monotonicity.main(tmp_path) > 1.5


def test_overshoot_ends_at_the_sharp_bound(tmp_path):
    assert overshoot.main(tmp_path, counts=(10, 20), betas=4)


def test_a_skew_part_decays_at_the_rate_alpha():
    for alpha, growth in ((0, strain_law.GROWTH), (0.7, 0)):
        errors = []
        for step in (0.02, 0.01):
            norms = theory.skew_norms(
                strain_law.FLOW,
                strain_law.STRAIN,
                mv.Time(step=step, end=1),
                alpha=alpha,
                growth=growth,
            )
            errors.append(abs(norms[-1] / norms[0] - np.exp(-alpha)))
        assert order([2, 1], errors) == pytest.approx(1, abs=0.1)


def test_a_large_permeability_gives_morphoelasticity():
    assert order([10, 1], [uniform.morphoelastic_limit(kappa, 100) for kappa in (10, 100)]) > 0.95


def test_only_growth_leaves_a_permanent_displacement():
    assert abs(uniform.unloading(0)[1][-1]) < 1e-9
    assert uniform.unloading(0.1)[1][-1] > 0.01
