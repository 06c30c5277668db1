"""Hyperelastic laws, Maxwell branches, stiffening fibres and a permeability that is a matrix."""

import numpy as np
import pytest
import ufl
from helpers import final, history, mvpe
from scipy.linalg import polar
from verification import growing_core, hyperelastic, order
from verification.column import column
from verification.hyperelastic import LAWS, MU, deformed, stress, stresses
from verification.manufactured_variants import NeoHookean

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.mesh.checks.material_curves import MaterialCurves
from mvpe_fd.physics.kinematics import rotation
from mvpe_fd.physics.scalar_functions import sum_of_powers

slow = pytest.mark.slow
NEO_HOOKEAN = LAWS["neo-hookean"]
QUICK = ("ogden", "with fibres")  # Holmes and Mow's law is in the squeezed column
each_law = pytest.mark.parametrize(
    "law", [law if law in QUICK else pytest.param(law, marks=slow) for law in LAWS]
)


@each_law
def test_homogeneous_stresses_are_the_derivatives_of_the_energy(law):
    assert hyperelastic.homogeneous(law) < 1e-6


@slow
@pytest.mark.parametrize("law", LAWS)
def test_homogeneous_stresses_in_3d(law):
    assert hyperelastic.homogeneous(law, dimension=3) < 1e-6


@each_law
def test_a_closed_cycle_leaves_no_stress(law):
    assert hyperelastic.closed_cycle(LAWS[law]) < 1e-6


@each_law
def test_the_strain_and_the_energy_are_the_laws_own(law):
    F = np.array([[1.4, 0.3, 0], [0, 0.8, 0], [0, 0, 1]])
    state = final(deformed(LAWS[law], [(1.4, 0.8, 0.3)]))
    almansi = (np.eye(3) - np.linalg.inv(F @ F.T))[:2, :2] / 2
    assert state.arrays()["strain"][0] == pytest.approx(almansi, abs=1e-10)
    assert state.measures["strain_energy"] == pytest.approx(hyperelastic.energy(law, F), rel=1e-9)


@each_law
def test_a_sealed_body_keeps_its_volume_through_a_sudden_squeeze(law, caplog):
    """In a long hold it would crease, which a run warns of by default."""
    problem = hyperelastic.squeezed(LAWS[law] | {"method.buckling": "ignore"})
    assert final(problem).measures["volume"] == pytest.approx(1, abs=1e-10)
    assert not caplog.text  # so the step was not split


@pytest.mark.parametrize("size", [0, 1e-12, 1e-7])
@pytest.mark.parametrize("law", QUICK)
def test_tiny_strains_converge_although_the_stress_has_the_round_off_of_large_ones(law, size):
    rows = history(hyperelastic.squeezed(LAWS[law] | {"boundary.top.displacement.1": -size}))
    unit = history(hyperelastic.squeezed(LAWS[law] | {"boundary.top.displacement.1": -1e-5}))
    wanted = unit["force.top.y"][-1] * size / 1e-5
    assert rows["force.top.y"][-1] == pytest.approx(wanted, rel=1e-3, abs=1e-13)


@pytest.mark.parametrize("exponent", [-20, -1, 0.5, 2, 9])
def test_a_sum_of_powers_holds_where_eigenvalues_are_equal(exponent):
    random = np.random.default_rng(0)
    for spread in (0, 1e-8, 1e-3, 8e-3, 0.02, 0.3, 1):
        for pattern in (
            [0, 0, 1],
            [0, 0, -1],
            [1, -1, 0],
            [1, 1.01, -1],
            *random.normal(size=(5, 3)),
        ):
            x = 0.9 * np.exp(spread * np.array(pattern))
            invariants = float(x.sum()), float(x @ np.roll(x, 1)), float(x.prod())
            found = sum_of_powers(*invariants, exponent / 2)
            assert found == pytest.approx((x ** (exponent / 2)).sum(), rel=1e-10)


@pytest.mark.parametrize("size", [2, 3])
def test_the_rotation_is_that_of_the_polar_decomposition(size):
    F = np.array([[1.8, 0.9, -0.2], [-0.3, 0.6, 0.4], [0.5, 0.1, 0.5]])[:size, :size]
    R = ufl.algorithms.expand_derivatives(rotation(ufl.as_matrix(F.tolist())))
    found = [[float(R[i, j]((0,) * size)) for j in range(size)] for i in range(size)]
    assert np.array(found) == pytest.approx(polar(F)[0], abs=1e-7)


def test_free_growth_stays_free_of_stress():
    assert hyperelastic.free_growth("neo-hookean") < 1e-9


@pytest.mark.parametrize("dimension", [pytest.param(2, marks=slow), 3])
def test_a_growing_core(dimension):
    assert max(growing_core.errors(dimension)) < 0.005


@pytest.mark.parametrize("law", ["linear", "neo-hookean"])
def test_maxwell_branches_in_confined_compression(law):
    assert hyperelastic.relaxing_plug(law) < 0.01


@slow
def test_a_manufactured_solution_with_growth_and_remodelling():
    coarse, fine = (NeoHookean(2, "DG0", n, n * n // 4).errors() for n in (16, 32))
    assert all(order([2, 1], [coarse[name], fine[name]]) > 1.9 for name in "wp")


OVERSHOOTS = pytest.mark.xfail(strict=True, reason="by 0.4%: see the stiffness in stabilisation.md")


@pytest.mark.parametrize(
    ("law", "dimension", "limit"),
    [
        ("holmes-mow", 1, 1e-9),
        pytest.param("neo-hookean", 1, 1e-9, marks=slow),
        pytest.param("ogden", 1, 1e-9, marks=[slow, OVERSHOOTS]),
        pytest.param("holmes-mow", 2, 0.01, marks=slow),
    ],
)
def test_the_pressure_does_not_oscillate_in_a_column_that_is_squeezed_to_half(
    law, dimension, limit
):
    overshoot, length = hyperelastic.squeezed_column(law, dimension)
    assert overshoot < limit and length == pytest.approx(0.5, rel=1e-6)


def test_a_stiffened_column_that_is_released_takes_up_no_more_than_kappa_allows():
    load = stress("holmes-mow", np.diag([0.6, 1, 1]))[0, 0]
    release = {"boundary.end.normal_traction": f"{load} * where(t > 200, 0.01, min(t/100, 1))"}
    release |= {"material.kappa": "where(t > 200, 1e-7, 0.03)", "time.step": 2, "time.end": 202}
    rows = history(column("structured", 1, 20, LAWS["holmes-mow"] | release))
    assert rows["volume"][-2:] == pytest.approx([0.6, 0.6], rel=1e-3)
    assert rows["p_min"][-1] == pytest.approx(0.99 * load, rel=0.015)


def test_a_matrix_permeability_turns_with_the_tissue():
    K, F = np.array([[3, 1], [1, 2]]), np.array([[1.4, 0.9], [0, 0.8]])
    problem = deformed({"material.kappa": (1e12 * K).tolist()}, [(1.4, 0.8, 0.9)])
    R, found = polar(F)[0], final(problem).evaluate(lambda f: f.permeability).dat.data_ro[0]
    assert found == pytest.approx(1e12 * R @ K @ R.T, rel=1e-9)


@slow
def test_fibres_stiffen_under_the_linear_law_too():
    fibres = {"fibres.a": {"direction": [1, 0], "modulus": 3, "stiffening": 10}}
    strain = 1 - 1 / 1.1  # exact for a stretch along one axis
    wanted = (2 + 3 * np.exp(40 * strain**2)) * strain
    found = stresses(deformed(fibres | {"time.step": 0.002}, [(1.1, 1, 0)]))[-1, 0, 0]
    assert found == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("law", LAWS)
def test_the_curves_of_the_check_are_the_laws(law):
    meshed = mesh_problem(deformed(LAWS[law], [(1, 1, 0)]))
    amounts, found = MaterialCurves(meshed, 0, at_once=False).shear()
    shear = np.array([[1, amounts[20], 0], [0, 1, 0], [0, 0, 1]])
    assert found[20] == pytest.approx(stress(law, shear)[0, 1], rel=1e-6)
    if law != "with fibres":
        stretches, found = MaterialCurves(meshed, 0, at_once=True).uniaxial(0)
        for s, force in zip(stretches[::10], found[::10], strict=True):
            exact = stress(law, np.diag([s, s**-0.5, s**-0.5]))
            assert force == pytest.approx((exact[0, 0] - exact[1, 1]) / s, rel=1e-5, abs=1e-8)


def test_the_check_draws_the_material(tmp_path):
    (tmp_path / "a.toml").write_text(case_text(deformed(LAWS["with fibres"], [(1, 1, 0)]), {}))
    assert mvpe("check", tmp_path / "a.toml", "--plot", "--out", tmp_path / "out") == 0
    assert (tmp_path / "out/material.png").exists()
    _, drained = MaterialCurves(mesh_problem(deformed({}, [(1, 1, 0)])), 0, False).shear()
    assert drained[-1] == pytest.approx(0.5 * np.sin(1), rel=1e-3)  # the Jaumann rate's sine


SOFT = {"regions.soft.where": "x < 0.5"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material.energy": "I1 - 3"}, r"material.energy: it has a stress at rest"),
        ({"material.energy": "(Je - 1)^2"}, r"material.energy: its shear modulus"),
        ({"material.energy": "I1 - 3 - 2*log(J)"}, r"material.energy: cannot depend on J"),
        ({"material.energy": 3}, r"material.energy: must be an expression"),
        ({"material.energy": lambda f: f.I1 - 3}, r"material.energy: it has a stress at rest"),
        ({"material.energy": lambda f: f.I1 - 2 * ufl.ln(f.volume_ratio)}, r"energy uses F, J"),
        (LAWS["energy"] | {"material.mu": 1}, r"material.mu: the energy sets the moduli"),
        (LAWS["energy"] | {"material.law": "ogden"}, r"material.energy: .* either a law or"),
        (LAWS["energy"] | {"parameters.I1": 2}, r"has the name I1"),
        (NEO_HOOKEAN | {"material.exponent": 3}, r"material.exponent: .* \"ogden\""),
        ({"material.stiffening": 3}, r"material.stiffening: the law 'linear' does not use"),
        ({"material.law": "ogden"}, r"material.exponent: the law 'ogden' needs"),
        (LAWS["ogden"] | {"material.exponent": 0}, r"material.exponent: must be"),
        (SOFT | {"regions.soft.law": "holmes-mow"}, r"regions.soft.stiffening: .* needs"),
        (SOFT | {"regions.soft.exponent": 2}, r"regions.soft.exponent: the law 'linear'"),
        (SOFT | {"regions.soft.law": "neohookean"}, r"regions.soft.law: .*neo-hookean"),
        (NEO_HOOKEAN | {"initial.strain": 0.5}, r"initial.strain: it must stay below"),
        ({"relaxation.a": {"mu": 1}}, r"relaxation.a.time: this key is missing"),
        ({"relaxation.a": {"mu": 1, "time": 0}}, r"relaxation.a.time: must be positive"),
        ({"relaxation.a": {"mu": 1, "time": 1, "lambda": -2}}, r"relaxation.a.lambda: the bulk"),
        ({"relaxation.a": {"mu": 1, "time": 1, "region": "b"}}, r"relaxation.a.region"),
        ({"material.kappa": [[1, 2], [2, 1]]}, r"material.kappa: it is negative in some"),
        ({"material.kappa": [[1, 0.1], [0, 1]]}, r"material.kappa: the matrix must be symm"),
        ({"material.kappa": [1, 2]}, r"material.kappa: must be a scalar or a 2 × 2"),
    ],
)
def test_mistakes_are_refused_by_name(changes, message):
    with pytest.raises(mv.InputError, match=message):
        mv.Simulation(deformed(changes, [(1, 1, 0)]))


def test_a_class_must_state_its_moduli():
    class Stiffer(mv.Hyperelastic):
        name = "stiffer than it says"

        def energy(self, f):
            return self.mu * (f.I1 - 3 - 2 * ufl.ln(f.Je))

    with pytest.raises(mv.InputError, match=f"material.law: .* mu = {2 * MU} and lambda = "):
        mv.Simulation(deformed(NEO_HOOKEAN | {"material.law": Stiffer.name}, [(1, 1, 0)]))


@slow
def test_an_energy_in_python_equals_the_built_in_law():
    def energy(f):
        return MU / 2 * (f.I1 - 3) - MU * ufl.ln(f.Je) + f.parameters["l"] / 2 * ufl.ln(f.Je) ** 2

    found = stresses(deformed({"material.energy": energy, "parameters.l": 0.3}, [(1.5, 0.7, 0.4)]))
    F = np.array([[1.5, 0.4, 0], [0, 0.7, 0], [0, 0, 1]])
    assert found[0] == pytest.approx(stress("neo-hookean", F), abs=1e-8)
