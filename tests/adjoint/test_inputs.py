"""A derivative is that of the run as it was recorded, whatever happens to its inputs."""

import dataclasses
import math

import firedrake as fd
import pyadjoint
import pytest
from helpers import PLAIN_STEPS, central_difference, final
from ufl import dx, tanh
from verification import uniform

import mvpe_fd as mv

KEY = "material.mu"


def bar(changes=None):
    problem = uniform.bar(-0.1, 4, 0.4, kappa=0.1, alpha=1)
    return dataclasses.replace(problem, mesh=mv.make_mesh(problem.mesh)).replace(changes or {})


def field(problem, value):
    return fd.Function(fd.FunctionSpace(problem.mesh, "DG", 0)).assign(value)


def volume(problem):
    return final(problem).measures["volume"]


def number(functions):
    return float(functions[0].dat.data_ro[0])


def at(reduced, value):
    return [fd.Function(reduced.controls[0].function_space(), val=value)]


def test_later_changes_do_not_reach_a_tape():
    problem = bar()
    signal, speed, factor, target = field(problem, 0.1), *map(fd.Constant, (0.01, 1.0, 0.0))
    problem = dataclasses.replace(
        problem.replace({"load.growth": signal, "boundary.left.velocity": [speed]}),
        laws=mv.Laws(permeability=lambda f: factor * f.material.kappa),
    )

    def miss(f):
        return (f.volume_ratio - target) ** 2 * dx

    slope = central_difference(problem, KEY, lambda p: final(p).evaluate(miss))
    reduced = mv.reduced_functional(problem, miss, KEY)
    value, curvature = float(reduced.functional), number(reduced.hessian(at(reduced, 1.0)))
    for item in (signal, speed, factor, target):
        item.assign(2.0)
    problem.mesh.coordinates.dat.data[:] *= 3
    assert number(reduced.derivative()) == pytest.approx(slope, rel=1e-6)
    assert reduced(at(reduced, 0.5)) == pytest.approx(value, rel=1e-12)
    assert reduced.tlm(at(reduced, 1.0)) == pytest.approx(slope, rel=1e-6)
    assert number(reduced.hessian(at(reduced, 1.0))) == pytest.approx(curvature, rel=1e-9)
    assert float(factor) == signal.dat.data_ro[0] == 2


@pytest.mark.parametrize("snapshots", [None, 2])
def test_an_input_that_changes_between_steps(snapshots):
    problem = bar()
    signal = field(problem, 0)
    problem = problem.replace({"load.growth": signal})

    def coupled(problem):
        for state in mv.Simulation(problem):
            signal.assign(0.3 * state.step % 1.2)
        return state.measures["volume"]

    slope, steps = central_difference(problem, KEY, coupled), iter(range(1, 5))
    signal.assign(0)
    result = mv.sensitivity(
        problem,
        "volume",
        KEY,
        snapshots=snapshots,
        progress=lambda: signal.assign(0.3 * next(steps)),
    )
    assert result.gradient[KEY] == pytest.approx(slope, rel=1e-6)
    with pytest.raises(mv.InputError, match="load.growth: its Function changed"):
        mv.sensitivity(problem, "volume", "load.growth", progress=lambda: signal.assign(0))


@pytest.mark.parametrize("keys", [[KEY], [KEY, "material.lambda"]])
def test_keys_that_hold_one_function_have_their_own_gradients(keys):
    numbers = bar({"material.lambda": 0.5})
    shared = numbers.replace(dict.fromkeys([KEY, "material.lambda"], field(numbers, 0.5)))
    for key, gradient in mv.sensitivity(shared, "volume", keys).gradient.items():
        slope = central_difference(numbers, key, volume)
        assert fd.assemble(gradient * dx) == pytest.approx(slope, rel=1e-6)


def test_a_function_inside_another_keys_expression_is_reported(caplog):
    problem = bar()
    stiffness = field(problem, 0.5)
    mv.sensitivity(
        problem.replace({KEY: stiffness, "material.lambda": 2 * stiffness}), "volume", KEY
    )
    assert "also stands in material.lambda" in caplog.text


@pytest.mark.parametrize("width", [3e-3, 5e-5])
def test_a_functional_that_is_no_polynomial(width):
    width = fd.Constant(width)

    def above(f):
        return (tanh((f.pressure - 0.045) / width) + f.pressure) * dx + fd.exp(f.pressure) * fd.ds(
            1
        )

    problem, key = bar(), "material.kappa"
    result = mv.sensitivity(problem, above, key)
    assert result.value == pytest.approx(final(problem).evaluate(above), rel=1e-12)
    slope = central_difference(problem, key, lambda p: final(p).evaluate(above), step=1e-6)
    assert result.gradient[key] == pytest.approx(slope, rel=1e-5)


def test_switches_far_from_their_moment():
    switches = "tanh((t - a)/b) + 1/(1 + exp((t - a)/b)) + 1/cosh((t - a)/b)^2 + max(t - a, 0)^n"
    numbers = {"parameters.a": 0.10013, "parameters.b": 2e-4, "parameters.n": 2.5}
    problem = bar(numbers | {"load.active_stress": f"0.1 * ({switches})"} | PLAIN_STEPS)
    for key, slope in mv.sensitivity(problem, "volume", list(numbers)).gradient.items():
        assert slope == pytest.approx(central_difference(problem, key, volume, 2e-6), rel=1e-4)


def test_derivatives_are_those_at_the_controls_present_values():
    def curvature(mu):
        up, down = (mv.sensitivity(bar({KEY: mu + h}), "volume", KEY) for h in (1e-4, -1e-4))
        return (up.gradient[KEY] - down.gradient[KEY]) / 2e-4

    reduced = mv.reduced_functional(bar(), "volume", KEY)
    one = at(reduced, 1.0)
    assert number(reduced.hessian(one)) == pytest.approx(curvature(0.5), rel=1e-6)
    reduced(at(reduced, 2.0))
    assert number(reduced.hessian(one)) == pytest.approx(curvature(2.0), rel=1e-6)
    reduced.controls[0].update(at(reduced, 3.0)[0])
    slope = central_difference(bar({KEY: 3.0}), KEY, volume)
    assert number(reduced.derivative()) == pytest.approx(slope, rel=1e-6)


def test_a_replay_with_an_illegal_value_warns(caplog):
    reduced = mv.reduced_functional(bar(), "volume", KEY)
    reduced(at(reduced, -0.01))
    assert "not physical. material.mu" in caplog.text


def test_a_function_that_takes_the_time_or_a_control_for_a_number_is_refused():
    with pytest.raises(mv.InputError, match="load.growth: its function takes t for a number"):
        mv.Simulation(bar({"load.growth": lambda x, t: math.exp(3 * t)}))
    with pytest.raises(mv.InputError, match="laws.growth: its function does not give UFL"):
        mv.Simulation(
            dataclasses.replace(bar(), laws=mv.Laws(growth=lambda f: 1 if f.t < 1 else 0))
        )
    frozen = dataclasses.replace(bar(), laws=mv.Laws(permeability=lambda f: float(f.material.mu)))
    with pytest.raises(mv.InputError, match="material.mu: a law or the functional takes it"):
        mv.sensitivity(frozen, "volume", KEY)


def test_hessian_action_with_a_field_and_a_dirichlet_value():
    problem = bar({"parameters.a": 0.3, "boundary.left.velocity": ["a^2"]})
    problem = problem.replace({KEY: field(problem, 0.5)})
    reduced = mv.reduced_functional(problem, "tip.ux", [KEY, "parameters.a"], integrate=True)
    point = [control.copy_data() for control in reduced.controls]
    orders = pyadjoint.taylor_to_dict(reduced, point, point)
    assert min(orders["R1"]["Rate"]) > 1.9 and min(orders["R2"]["Rate"]) > 2.9
