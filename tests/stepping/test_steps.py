"""Order 2, and steps that adapt, against closed forms."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import central_difference, driver_of, final, history, layered
from verification import creep, order, uniform

import mvpe_fd as mv
from mvpe_fd.stepping.integrator import RestartState

ADAPT = {"time.step": None, "time.tolerance": 1e-3}


def bar(traction, end, changes=ADAPT, **material):
    """Drained, with a relaxation time of 1 and a compliance of 1/2."""
    return uniform.bar(traction, 10, end, **material).replace(changes)


def assert_within(computed, exact, share=3e-3):
    assert abs(computed - exact).max() <= share * np.ptp(exact)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4, 1e-5])
def test_creep_keeps_within_three_times_the_tolerance(tolerance):
    error, steps = creep.errors(creep.plug({"time.tolerance": tolerance}))
    assert error < 3 * tolerance and (tolerance != 1e-3 or steps < 150)


@pytest.mark.parametrize(
    "changes",
    [
        {"material.mu1": 0, "material.mu2": 0, "time.step": None},
        {"method.solver": "iterative"},
        {"time.order": 1},
    ],
    ids=str,
)
def test_creep_in_other_ways(changes):
    assert creep.errors(creep.plug({"time.tolerance": 1e-2} | changes), on_its_mesh=False)[0] < 0.03


@pytest.mark.parametrize(
    "error", [uniform.kelvin_voigt, uniform.fluid_volume, lambda *n: uniform.free_growth(*n)[0]]
)
def test_closed_forms_are_met_at_second_order(error):
    assert order([2, 1], [error(40, 2), error(80, 2)]) > 1.9


def test_order_2_is_l_stable():
    rows = history(bar(1e-7, 1e7, {"time.step": 1e6, "time.order": 2}))
    assert rows["tip.ux"][1:] == pytest.approx(5e-8, rel=1e-5)


def test_the_steps_do_not_depend_on_the_units():
    one, other = (
        history(layered(*units, changes={"time.tolerance": 1e-2}))
        for units in [(1, 1, 1), (1e-3, 1e9, 1e5)]
    )
    assert other["t"] / 1e5 == pytest.approx(one["t"], rel=1e-5)


def test_steps_end_on_stops_and_switches():
    load = "1e-7 * (t < off) * (t >= 0.7)"
    changes = {"boundary.right.normal_traction": load, "parameters.off": 7 / 3}
    rows = history(bar(0, 5, ADAPT | changes | {"time.stops": [0.1, 3, 9]}))
    t = rows["t"]
    assert {0.1, 0.7, 7 / 3, 3, 5} <= set(t) and t[-1] == 5
    exact = 5e-8 * (np.exp(-(t - 7 / 3).clip(0)) - np.exp(-(t - 0.7).clip(0)))
    assert_within(rows["tip.ux"], exact)


def gaussian(x, t):
    return 1e-7 * ufl.exp(-(((t - 6123.4) / 0.01) ** 2))


@pytest.mark.parametrize(
    ("pulse", "impulse"),
    [
        ("1e-7 * (abs(t - 6123.4) < 0.01)", 0.02),
        ("1e-7 * exp(-((t - 6123.4)/0.01)^2 - (x - 1)^2)", 0.01 * np.pi**0.5),
        ("1e-7 * (sin(t/4000) > 1 - 1e-12)", 8000 * 2e-12**0.5),
        (gaussian, 0.01 * np.pi**0.5),
    ],
)
def test_a_short_pulse_after_a_long_rest_is_not_stepped_over(pulse, impulse, caplog):
    """A fluid without elasticity keeps the impulse as a displacement."""
    tip = final(bar(pulse, 1e4, mu=0, lambda_=0, mu1=1, mu2=1)).measures["tip.ux"]
    assert tip == pytest.approx(1e-7 * impulse / 2, rel=3e-3) and not caplog.messages


def test_a_range_that_was_overrated_is_told(caplog):
    load = fd.Constant(1e-7)
    for state in mv.Simulation(bar(load, 3)):
        load.assign(1e-12 if state.step else 1e-7)
    assert caplog.text.count("time.tolerance: it is not met") == 1


def test_a_jump_that_cannot_be_foreseen():
    problem = bar(0, 3)
    mesh = mv.make_mesh(problem.mesh)
    moment = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1.234)
    problem = dataclasses.replace(problem, mesh=mesh, parameters={"on": moment})
    rows = history(problem.replace({"boundary.right.normal_traction": "1e-7 * (t > on)"}))
    assert_within(rows["tip.ux"], -5e-8 * np.expm1(-(rows["t"] - 1.234).clip(0)))
    assert len(rows["t"]) < 200


def test_a_constant_that_a_script_sets_acts_from_the_next_step():
    load, rows = fd.Constant(1e-7), []
    for state in mv.Simulation(bar(load, 3)):
        rows.append((state.t, state.measures["tip.ux"]))
        if state.step == 1:
            load.assign(2e-7)
    t, tip = np.transpose(rows)
    assert_within(tip, -5e-8 * (np.expm1(-t) + np.expm1(-(t - t[1]).clip(0))))


def ramp(switch, changes):
    pressed = {"boundary.right.normal_traction": None, "parameters.off": 10}
    pressed |= {"boundary.right.velocity": [f"where({switch}, -0.005, 0)"], "time.step": 4}
    return uniform.bar(0, 1, 40, kappa=2e-2, mu1=0, mu2=0).replace(pressed | changes)


@pytest.mark.parametrize("switch", ["t <= off", "t < off"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"time.step": 20}, {"time.step": 2}, {"time.order": 2}, {"time.tolerance": 1e-2}],
    ids=str,
)
def test_a_ramp_reaches_its_depth(switch, changes):
    rows = history(ramp(switch, changes))
    assert 10 in rows["t"] and rows["tip.ux"][-1] == pytest.approx(-0.05, rel=1e-9)


def test_plain_steps_pass_over_a_switch_and_state_their_error():
    end = final(ramp("t <= off", {"method.steps": "plain", "time.step": 3}))
    assert end.measures["tip.ux"] == pytest.approx(-0.045)
    assert 0.005 / 3 < end.time_errors["tip.ux"] < 3.01 * 0.005


def test_a_crushed_tissue_ends_the_run():
    with pytest.raises(mv.SimulationError, match=r"Stopped at t = (0\.9|1\b)"):
        final(ramp("t < 5", {"boundary.right.velocity": [-1], "time.tolerance": 0.1}))


def test_the_papers_term_is_of_first_order(caplog):
    """What β changes in the result halves with the step, even at order 2, and the run says so."""

    def tip(beta, steps):
        changes = {"time.order": 2, "time.step": 1 / steps, "method.beta": beta}
        return final(bar(1e-7, 1, changes, kappa=1)).measures["tip.ux"]

    effects = [abs(tip(0.1, steps) - tip(0, steps)) for steps in (40, 80)]
    assert order([2, 1], effects) == pytest.approx(1, abs=0.1)
    tip(1, 8)
    assert 'Only beta = "auto" lets the steps be of second order' in caplog.text


def on_the_steps_of(problem, integrate):
    """A function of other problems: a.uy at the end or its integral, with this one's steps."""
    _, *plan = (accepted.plan for accepted in driver_of(problem).run())

    def result(other):
        driver = driver_of(other)
        start, *states = driver.run(plan=plan)
        values, total = [start.measures["a.uy"]], 0.0
        for each in states:
            for step, level in (own for own in each.steps if not own[0].is_trial):
                values.append(driver.resumed(RestartState((level,), {}), 0).measures["a.uy"])
                total += step.length * (np.mean(values[-2:]) if step.ratio else values[-1])
        return total if integrate else values[-1]

    return result


@pytest.mark.parametrize("integrate", [False, True])
def test_gradients_are_those_of_fixed_steps_as_they_were_split(integrate):
    problem = layered(changes={"time.end": 0.55, "time.order": 2})
    keys = ["material.mu1", "material.alpha", "parameters.lift", "initial.strain"]
    whole = mv.sensitivity(problem, "a.uy", keys, integrate=integrate, verify=True)
    assert min(whole.taylor.values()) > 1.9
    scheduled = mv.sensitivity(problem, "a.uy", keys, integrate=integrate, snapshots=2)
    assert scheduled.gradient == pytest.approx(whole.gradient, rel=1e-8)
    forward = on_the_steps_of(problem, integrate)
    assert whole.value == pytest.approx(forward(problem), rel=1e-9)
    assert integrate or whole.value == pytest.approx(final(problem).measures["a.uy"], rel=1e-12)
    for key in keys:
        slope = central_difference(problem, key, forward)
        assert whole.gradient[key] == pytest.approx(slope, rel=1e-5)


def test_tangents_hessians_and_sweeps_of_steps_that_adapt():
    """The tip creeps as 1 − exp(−2t/μ), with μ = μ1 + 1."""
    problem = bar(1e-7, 1, ADAPT | {"time.tolerance": 2e-4})
    reduced = mv.reduced_functional(problem, "tip.ux", "material.mu1")
    one = [fd.Function(reduced.controls[0].function_space(), val=1.0)]
    assert reduced.tlm(one) == pytest.approx(-5e-8 * np.exp(-1) / 2, rel=3e-3)
    assert reduced.hessian(one)[0].dat.data_ro[0] == pytest.approx(5e-8 * np.exp(-1) / 4, rel=3e-3)
    slow = bar(1e-7, 1, kappa=1)
    fresh = [final(slow.replace({"material.mu1": value})).measures["tv"] for value in (1, 3)]
    assert mv.sweep(slow, "material.mu1", [1, 3])["tv"].tolist() == fresh


@pytest.mark.slow
def test_the_force_on_a_grip_may_be_interpolated_between_the_rows():
    """A sealed strip on rollers, most of whose reactions are zero. Its fibres stiffen steeply."""
    strip = mv.Problem(
        mesh=mv.Box([2, 1, 1], [10, 1, 1]),
        material=mv.Material(law="neo-hookean", mu=0.05, lambda_=0.1, kappa=1e-6),
        fibres={"collagen": mv.Fibres(direction=[1, 0, 0], modulus=0.4, stiffening=5)},
        boundary={
            "left": mv.Boundary(displacement_x=0),
            "bottom": mv.Boundary(displacement_y=0),
            "back": mv.Boundary(displacement_z=0),
            "right": mv.Boundary(displacement_x="2.5 * t"),
        },
        time=mv.Time(end=1, tolerance=0.01),
        method=mv.Method(degree=1),
    )
    rows, t = history(strip), np.linspace(0, 1, 500)
    stretch = 1 + t / 4
    fibres = 0.2 * stretch * (stretch**2 - 1) * np.exp(5 * (stretch**2 - 1) ** 2)
    exact = 0.05 * (stretch - stretch**-2) + fibres
    assert_within(np.interp(t, rows["t"], rows["force.right.x"]), exact, share=0.01)
