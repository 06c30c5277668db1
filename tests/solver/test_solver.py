import numpy as np
import pytest
from helpers import PLAIN_STEPS, assert_same_fields, driver_of, final, history, layered, small
from pyop2 import global_kernel
from ufl import dx

import mvpe_fd as mv
from mvpe_fd.solver.iterative.krylov import IterativeSolver
from mvpe_fd.solver.iterative.saddle_matrices import SaddleMatrices

UNITS = [(1e4, 1e10, 1e8), (1e-3, 1e10, 1e-6), (1e-3, 1e-6, 1e5)]
REGIMES = {
    "impermeable": {"material.kappa": 1e-10},
    "permeable": {"material.kappa": 1e2},
    "short step": {"time.step": 1e-3, "time.end": 1e-3},
    "long step": {"time.step": 10, "time.end": 10, "load.body_force.1": 0.01},
    "inviscid": {"material.mu1": 0, "material.mu2": 0},
    "quasi-static": {"material.rho": 0},
    "P1": {"method.strain": "P1", "method.beta": 1e-3},
}


def iterate(problem):
    """The fields, and the inner Krylov iterations per Newton iteration."""
    steps_alone = {"time.estimate": False, "method.buckling": "ignore"}
    driver = driver_of(problem.replace({"method.solver": "iterative"} | steps_alone))
    states = [mv.State(driver.model, accepted) for accepted in driver.run()]
    newton = sum(state.measures["newton"] for state in states)
    return states[-1].arrays(), driver.stepper.newton.linear.iterations / newton


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("length", "stress", "time"), UNITS)
def test_units_do_not_matter(length, stress, time, solver):
    arrays = final(layered(length, stress, time, {"method.solver": solver})).arrays()
    for name, unit in {"X": length, "u": length, "w": length / time, "p": stress}.items():
        arrays[name] /= unit
    assert_same_fields(arrays, final(layered()).arrays(), 1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_rock_in_si_units_with_tiny_strains(solver):
    """Moduli 1e10, κ 1e-10 and strains 1e-7: linear, so halving the load halves every field."""
    rock = {
        "mesh.size": [1e4, 1e4], "material.rho": 2500, "material.mu": 1e10, "material.lambda": 1e10,
        "material.mu1": 0, "material.mu2": 0, "material.alpha": 0, "material.kappa": 1e-10,
        "time.step": 1e6, "time.end": 3e6, "method.solver": solver,
    }  # fmt: skip
    whole, half = (
        final(small(rock | {"load.body_force": [0, force]})).arrays() for force in (0.1, 0.05)
    )
    assert 1e-8 < abs(whole["strain"]).max() < 1e-6
    assert_same_fields(
        whole, half | {name: 2 * half[name] for name in ("u", "w", "p", "strain")}, 1e-6
    )


@pytest.mark.parametrize("regime", REGIMES)
def test_the_iterative_solver_agrees_and_its_iterations_stay_bounded(regime):
    coarse, fine = (
        small({"mesh.cells": [n, n], "time.end": 0.1, **REGIMES[regime], **PLAIN_STEPS})
        for n in (32, 96)
    )
    arrays, few = iterate(coarse)
    assert_same_fields(arrays, final(coarse.replace({"method.solver": "direct"})).arrays(), 1e-6)
    assert iterate(fine)[1] <= 1.5 * few < 60


def test_the_iterative_solver_across_a_large_contrast():
    problem = layered(
        changes={"mesh.cells": [32, 32], "regions.core.young": 2e4, "regions.core.kappa": 2e-5}
    )
    arrays, iterations = iterate(problem)
    assert_same_fields(arrays, final(problem.replace({"method.solver": "direct"})).arrays(), 1e-6)
    assert iterations < 60


@pytest.mark.parametrize("kappa", ["1e-2 + 1e-8 * t", "1e-2 * 2^(10 * t)"])
def test_blocks_outlive_a_step_unless_the_material_changes_much(kappa, monkeypatch):
    times, assemble = [], SaddleMatrices.assemble

    def noted(self):
        times.append(float(self._model.coefficients.t))
        assemble(self)

    monkeypatch.setattr(SaddleMatrices, "assemble", noted)
    problem = small({"time.end": 2, "material.kappa": kappa} | PLAIN_STEPS)
    assert_same_fields(iterate(problem)[0], final(problem).arrays(), 1e-6)
    if "^" in kappa:
        assert times == pytest.approx(np.arange(1, 21) / 10)
    else:
        assert 1 < len(times) <= 10


def test_auto_recovers_from_a_failing_iterative_solver(caplog):
    problem = small({"mesh.cells": [48, 48], "time.end": 0.1})
    recovered = final(
        problem.replace({"method.petsc.ksp_max_it": 1, "method.petsc.saddle_ksp_max_it": 1})
    )
    assert "the direct solver takes over" in caplog.text
    assert_same_fields(recovered.arrays(), final(problem).arrays(), 1e-6)


def test_a_wrong_petsc_option_is_reported(caplog):
    with pytest.raises(mv.InputError, match="method.petsc.*nonsense"):
        final(small({"method.petsc.ksp_type": "nonsense"}))
    final(small({"method.petsc.ksp_tpye": "gmres"}))
    assert "ksp_tpye" in caplog.text


def test_a_failing_step_is_split_and_the_grid_is_kept(caplog):
    problem = small({"load.body_force": [0, 60], "time.step": 0.3, "material.kappa": 1})
    assert history(problem)["t"].tolist() == [0, 0.3]
    assert caplog.text.count("retried in parts") == 1
    assert final(problem).evaluate(lambda f: f.volume_ratio).dat.data_ro.min() > 0


@pytest.mark.parametrize(
    ("step", "end", "times"),
    [(0.1, 0.25, [0, 0.1, 0.2, 0.25]), (0.1, 0.3, [0, 0.1, 0.2, 0.3]), (1, 0.2, [0, 0.2])],
)
def test_the_end_time_is_met_exactly(step, end, times):
    rows = history(
        small(
            {
                "time.step": step,
                "time.end": end,
                "load.body_force": [0, 0],
                "boundary.left.velocity": [2, 0],
                "material.rho": 0,
                "probes.a": [1, 1],
            }
        )
    )
    assert rows["t"].tolist() == times
    assert rows["a.ux"] == pytest.approx(2 * np.array(times))


def test_a_steady_state_is_reached_without_an_error():
    arrays = final(
        small(
            {
                "load.body_force": [0, 0.01],
                "material.alpha": 0,
                "material.kappa": 1,
                "time.step": 50,
                "time.end": 1500,
            }
        )
    ).arrays()
    assert abs(arrays["w"]).max() < 1e-14 < 1e-3 < abs(arrays["u"]).max()


def test_a_changed_number_compiles_nothing(monkeypatch):
    final(layered())
    loaded, load = [], global_kernel.load
    monkeypatch.setattr(global_kernel, "load", lambda *a, **k: loaded.append(a) or load(*a, **k))
    changed = layered(2, 3, 4, {"load.body_force.1": "shake * sin(3.5*t/T)", "material.alpha": 0})
    state = final(changed)
    assert state.measures["tv"] > 0 and not loaded
    state.evaluate(lambda f: 1.2345 * f.pressure * dx)
    assert loaded, "the trap must notice a new kernel"


def test_no_option_lets_an_unsolved_step_pass():
    with pytest.raises(mv.InputError, match="method.petsc.snes_type"):
        small({"method.petsc.snes_type": "ksponly"})
    with pytest.raises(mv.InputError, match="snes_rtol: .* method.tolerance decides"):
        small({"method.petsc.snes_rtol": 0.5})


def test_ctrl_c_inside_petsc_stays_a_keyboard_interrupt(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(IterativeSolver, "apply", interrupt)
    with pytest.raises(KeyboardInterrupt):
        final(small({"method.solver": "iterative"}))


@pytest.mark.parametrize("option", ["snes_monitor", "snes_view", "ksp_converged_reason"])
def test_an_option_that_prints_can_be_false(option, capfd, caplog):
    final(small({f"method.petsc.{option}": False, "time.end": 0.1}))
    assert not capfd.readouterr().out and "petsc" not in caplog.text


@pytest.mark.slow
def test_the_iterative_solver_on_a_growing_film_that_drains_at_once(caplog):
    film = {"where": "y > 19", "mu": 50, "lambda": 450, "growth": [[0.01, 0], [0, 0]]}
    problem = mv.Problem(
        mesh=mv.Box([80, 30], [48, 20], grading=[1, 0.1]),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=9, kappa=1e6),
        boundary={
            **dict.fromkeys(["left", "right"], mv.Boundary(displacement_x=0)),
            "bottom": mv.Boundary(displacement=[0, 0]),
            "top": mv.Boundary(pressure=0),
        },
        time=mv.Time(step=0.5, end=1),
    )
    assert iterate(problem.replace({"regions.film": film}))[1] < 60
    assert "retried" not in caplog.text


@pytest.mark.parametrize("rho", [0, 100])
def test_multigrid_outlives_a_change_of_the_step_unless_inertia_matters(rho):
    elastic = {"material.mu1": 0, "material.mu2": 0, "material.alpha": 0, "material.rho": rho}
    uneven = {"mesh.cells": [32, 32], "time.end": 0.1, "time.stops": [0.01]}
    problem = small(elastic | uneven | PLAIN_STEPS | {"load.body_force.1": "0.1 * t"})
    driver = driver_of(problem.replace({"method.solver": "iterative"}))
    *_, last = driver.run()
    scaling = driver.stepper.scaling
    assert scaling.version > 1 and (scaling.velocity_version > 1) == (rho > 0)
    direct = final(problem.replace({"method.solver": "direct"}))
    assert_same_fields(mv.State(driver.model, last).arrays(), direct.arrays(), 1e-6)
