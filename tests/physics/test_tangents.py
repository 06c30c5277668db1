"""The stabilisation feels the stiffness of the whole stress."""

import numpy as np
import pytest
import ufl
from helpers import assert_right_gradients, driver_of, history, read_csv
from verification import drains
from verification.drains import MODULUS, Column

import mvpe_fd as mv
from mvpe_fd.fem.cell_values import CellValues
from mvpe_fd.physics.matrix_functions import as_matrix, at_least, inverse_root

EXTRA = 100 * MODULUS


class Stiffener(mv.Term):
    table = "stiffener"
    keys = {"modulus": mv.Key(), "viscosity": mv.Key(default=0)}

    def stress(self, f):
        swelling = self.modulus * ufl.ln(f.volume_ratio) + self.viscosity * ufl.tr(f.strain_rate)
        return swelling * ufl.Identity(f.dimension)


@pytest.mark.parametrize(
    "degrees", [0, 30, 75, *(pytest.param(a, marks=pytest.mark.slow) for a in (15, 45, 60, 90))]
)
@pytest.mark.parametrize(("aspect", "limit"), [(1 / 4, 0.015), (1, 0.015), (4, 0.025)])
def test_taut_fibres_at_any_angle(aspect, limit, degrees):
    settlement, outside = drains.errors(drains.with_fibres(2, degrees, aspect))
    assert settlement < 0.02 and outside < limit


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [0, 45])
def test_taut_fibres_in_3d(degrees):
    settlement, outside = drains.errors(drains.with_fibres(3, degrees, 1 / 4))
    assert settlement < 0.02 and outside < 0.015


@pytest.mark.parametrize("is_taut", [True, False])
@pytest.mark.parametrize("step", [1e-4, 1e-3, 3e-3])
def test_a_first_long_step_finds_out_whether_fibres_are_taut(step, is_taut):
    steps = {"time.step": step, "time.end": 20 * step}
    settlement, outside = drains.errors(drains.with_fibres(1, 0, is_taut=is_taut), steps)
    assert settlement < 0.02 and outside < 0.015


def taut():
    """Its first step is taken twice."""
    steps = {"time.step": 1e-3, "time.end": 3e-3, "boundary.end.normal_traction": 0.01}
    return drains.with_fibres(1, 0).problem.replace(steps)


def test_gradients_through_a_step_that_is_repeated():
    _, first, *_ = driver_of(taut()).run()
    assert [step.is_repeat for step in first.plan] == [False, True]
    assert_right_gradients(taut(), "settlement", ["material.mu", "material.kappa"])


@pytest.mark.parametrize("order", [1, 2])
def test_a_run_resumes_after_a_step_that_is_repeated(order, tmp_path):
    problem = taut().replace({"time.order": order})
    mv.run(problem.replace({"time.end": 1e-3}), tmp_path, plots=False)
    mv.run(problem, tmp_path, plots=False, resume=True)
    resumed = read_csv(tmp_path / "history.csv")["settlement"]
    assert resumed == pytest.approx(history(problem)["settlement"], rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"load.active_stress": f"{EXTRA} * log(J)"},
        {"stiffener.a.modulus": EXTRA},
        {"laws.stress": lambda f: mv.laws.stress(f) + EXTRA * f.strain},
    ],
    ids=["active stress", "term", "law"],
)
def test_any_stress_acts_as_the_same_modulus_would(changes):
    whole = MODULUS + EXTRA
    problem = drains.bare(1).problem.replace(changes | {"material.kappa": 1 / whole})
    settlement, outside = drains.errors(Column(problem, whole))
    assert settlement < 0.02 and outside < 1e-3


def test_a_terms_viscosity_acts_as_the_solids_would():
    problem = drains.bare(1).problem.replace({"time.step": 0.01, "time.end": 0.1})
    own = history(problem.replace({"stiffener.a": {"modulus": 0, "viscosity": 0.05}}))
    plain = history(problem.replace({"material.mu2": 0.05}))
    assert own["settlement"] == pytest.approx(plain["settlement"], rel=1e-5, abs=0)


@pytest.mark.parametrize("size", [2, 3])
def test_the_functions_of_matrices(size):
    model = driver_of(drains.bare(1).problem).model
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    for eigenvalues in ([1, 1, 1], [1e3, 1, 1], [1, 1e3, 1e3], [5, 0.1, 300]):
        values = 1e7 * np.array(eigenvalues[:size], dtype=float)
        matrix = turn * values @ turn.T
        entries = np.array([list(map(model.coefficients.real, row)) for row in matrix])
        results = [inverse_root(as_matrix(entries)), as_matrix(at_least(entries, 2e7, 1e7))]
        root, shifted = CellValues(model.domain, ufl.as_tensor(results))()[0]
        assert np.diag(turn.T @ root @ turn) == pytest.approx(values**-0.5, rel=1e-3)
        assert np.linalg.eigvalsh(shifted)[0] == pytest.approx(2e7, rel=1e-3)
