"""A run under continue_annotation() is recorded on the user's tape."""

import firedrake as fd
import pytest
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    stop_annotating,
    taylor_to_dict,
)
from ufl import dx

import mvpe_fd as mv


@pytest.fixture
def tape():
    with set_working_tape() as own:
        continue_annotation()
        yield own
        pause_annotation()


@pytest.fixture(scope="module")
def mesh():
    return mv.make_mesh(mv.Box([6]))


def field(mesh, value, family="DG"):
    return fd.Function(fd.FunctionSpace(mesh, family, 0), val=None).assign(value)


def column(mesh, kappa, load=-0.02):
    return mv.Problem(
        mesh=mesh,
        material=mv.Material(mu=0.5, lambda_=1, kappa=kappa),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=load, pressure=0),
        },
        time=mv.Time(step=0.1, end=0.3, order=2),
        method=mv.Method(degree=1),
    )


def cost(problem):
    """Of a field, of a measure and of an expression, at all times."""
    return sum(
        fd.assemble(state.pressure**2 * dx)
        + 0.1 * state.measures["outflow.right"]
        + state.evaluate(lambda f: f.t * f.displacement[0] * dx)
        for state in mv.Simulation(problem)
    )


def test_gradients_replays_and_hessians_are_those_of_fresh_runs(mesh, tape):
    kappa, load = field(mesh, 0.2), field(mesh, -0.02, "R")
    reduced = ReducedFunctional(cost(column(mesh, kappa, load)), [Control(kappa), Control(load)])
    with stop_annotating():

        def moved(h):
            return field(mesh, 0.2 * (1 + h)), field(mesh, -0.02 * (1 - 2 * h), "R")

        up, down, far = (cost(column(mesh, *moved(h))) for h in (1e-4, -1e-4, 0.5))
        by_kappa, by_load = (slope.dat.data_ro.sum() for slope in reduced.derivative())
        assert 0.2 * by_kappa + 0.04 * by_load == pytest.approx((up - down) / 2e-4, rel=1e-6)
        assert reduced(list(moved(0.5))) == pytest.approx(far, rel=1e-8)
        rates = taylor_to_dict(reduced, list(moved(0)), list(moved(3)))
        assert min(rates["R2"]["Rate"]) > 2.9


def test_a_run_that_writes_files_is_recorded_but_not_a_resumed_one(mesh, tape, tmp_path):
    kappa = field(mesh, 0.2)
    problem = column(mesh, kappa, field(mesh, -0.02, "R"))
    states = [mv.run(problem, tmp_path, plots=False), mv.Simulation(problem).solve()]
    written, plain = (
        ReducedFunctional(state.measures["volume"], Control(kappa)).derivative().dat.data_ro
        for state in states
    )
    assert written == pytest.approx(plain) and plain.all()
    with pytest.raises(mv.InputError, match="only from its start"):
        mv.run(problem.replace({"time.end": 0.4}), tmp_path, plots=False, resume=True)


@pytest.mark.parametrize(
    ("changes", "name", "message"),
    [
        ({}, "p_max", "p_max cannot be"),
        ({"time.step": None}, "volume", "State time.step or time.tolerance"),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused(changes, name, message, mesh, tape):
    kappa = field(mesh, 0.2)
    problem = column(mesh, kappa, field(mesh, -0.02, "R")).replace(changes)
    with pytest.raises(mv.InputError, match=message):
        ReducedFunctional(
            mv.Simulation(problem).solve().measures[name], Control(kappa)
        ).derivative()
