"""A run, a sweep in any order, a fit's evaluation, a replay and a resumed run agree."""

import firedrake as fd
import numpy as np
import pytest
from helpers import PLAIN_STEPS, driver_of, final, history, layered, read_csv

import mvpe_fd as mv
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.stepping.integrator import RestartState
from mvpe_fd.studies.misfit import Misfit
from mvpe_fd.studies.specimens import specimens


def shaken():
    """With ρ > 0 and a tolerance, its stabilisation has a field that it lacks at ρ = 0."""
    return mv.Problem(
        mesh=mv.Box([20]),
        material=mv.Material(rho=1, mu=0.5, lambda_=1, mu1=1, kappa=1),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(pressure=0, displacement=["0.01 * (1 - cos(20 * t))"]),
        },
        time=mv.Time(tolerance=1e-2, end=0.25),
    )


CASES = {
    "fixed steps": (layered, "material.rho", "force.left.x", [0, 0.7, 0.5]),
    "steps that adapt": (shaken, "material.rho", "force.right.x", [0, 1, 2]),
}


@pytest.fixture(params=CASES.values(), ids=list(CASES))
def case(request):
    """The problem, a key, a column, and the column's last value in a run of each of the key's."""
    make, key, column, values = request.param
    return (
        make(),
        key,
        column,
        {v: final(make().replace({key: v})).measures[column] for v in values},
    )


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]], ids=str)
def test_a_sweep_in_any_order(case, order):
    problem, key, column, runs = case
    values = np.take(list(runs), order).tolist()
    swept = mv.sweep(problem, key, values, of=column)[column]
    assert swept == pytest.approx([runs[value] for value in values], rel=1e-6)


def test_a_fits_evaluations_from_any_start(case):
    problem, key, column, runs = case
    data = [{"t": [problem.time.end], column: [1.0]}]
    misfit = Misfit(specimens(problem.replace({key: 0}), data, [key], mesh_problem), [key], None)
    for value in [*runs][::-1]:
        (series,) = misfit.series({key: value})
        assert series.modelled[-1, 0] == pytest.approx(runs[value], rel=1e-6)


def test_a_replay(case):
    problem, key, column, runs = case
    _, recorded, other = runs
    if not problem.time.tolerance:  # a run at the other value would be split otherwise
        problem = problem.replace(PLAIN_STEPS)
        runs = {value: final(problem.replace({key: value})).measures[column] for value in runs}
    reduced = mv.reduced_functional(problem.replace({key: recorded}), column, key)
    space = reduced.controls[0].function_space()
    # Adaptive steps are halved for the gradient, so it meets a run only to their tolerance.
    tolerance = 3 * (problem.time.tolerance or 1e-7)
    assert reduced([fd.Function(space, val=other)]) == pytest.approx(runs[other], rel=tolerance)
    assert reduced([fd.Function(space, val=recorded)]) == pytest.approx(
        runs[recorded], rel=tolerance
    )


def test_a_replay_that_would_need_another_model_is_refused():
    reduced = mv.reduced_functional(shaken().replace({"material.rho": 0}), "tv", "material.rho")
    with pytest.raises(mv.SimulationError, match="material.rho: .* Record the run again"):
        reduced([fd.Function(reduced.controls[0].function_space(), val=1)])


def test_a_resumed_run(case, tmp_path):
    problem, _, column, _ = case

    def interrupt(state):
        if state.t > problem.time.end / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mv.run(problem, tmp_path, plots=False, progress=interrupt)
    mv.run(problem, tmp_path, plots=False, resume=True)
    assert read_csv(tmp_path / "history.csv")[column] == pytest.approx(history(problem)[column])


def test_a_run_starts_from_a_stressed_state_of_another_model():
    *_, stressed = driver_of(layered(changes={"time.end": 0.1})).run()
    driver = driver_of(layered())
    *_, last = driver.run(driver.resumed(RestartState((stressed.level,), {}), stressed.number))
    assert last.measures == pytest.approx(final(layered()).measures, rel=1e-6)
