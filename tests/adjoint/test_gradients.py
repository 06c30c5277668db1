import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import central_difference, final, layered, small
from ufl import dx, inner

import mvpe_fd as mv

KEYS = [
    *(f"material.{name}" for name in ("rho", "young", "poisson", "mu1", "mu2", "kappa", "alpha")),
    *(f"regions.core.{name}" for name in ("young", "kappa", "active_stress", "growth")),
    "load.body_force.0", "load.fluid_source", "parameters.shake", "parameters.lift",
    "boundary.left.velocity.0", "boundary.left.inflow", "boundary.bottom.velocity_y",
    "boundary.bottom.pressure", "boundary.right.pressure", "boundary.right.traction.1",
    "boundary.top.normal_traction", "initial.pressure", "initial.strain", "initial.velocity.0",
]  # fmt: skip
FEW = ["material.young", "boundary.bottom.pressure", "parameters.lift"]


def column(name):
    return lambda problem: final(problem).measures[name]


def squared(f):
    return (f.pressure**2 + inner(f.displacement, f.displacement)) * f.volume_ratio * dx


def test_every_kind_of_control_against_central_differences():
    """With "auto", time-dependent data, shared Dirichlet corners and a shortened last step."""
    problem = layered()
    gradient = mv.sensitivity(problem, "a.uy", KEYS).gradient
    for key in KEYS:
        assert gradient[key] == pytest.approx(
            central_difference(problem, key, column("a.uy")), rel=1e-5
        ), key


@pytest.mark.parametrize("name", ["tv", "volume", "volume.core", "strain_energy", "a.p"])
def test_every_kind_of_column(name):
    problem, key = layered(), "material.young"
    result = mv.sensitivity(problem, name, [key])
    assert result.value == pytest.approx(column(name)(problem), rel=1e-12)
    assert result.gradient[key] == pytest.approx(
        central_difference(problem, key, column(name)), rel=1e-5
    )


def test_relative_sensitivities_are_the_same_in_si_units_and_with_either_solver():
    wanted = mv.sensitivity(layered(), "a.uy", FEW).relative
    for solver in ("direct", "iterative"):
        problem = layered(1e4, 1e10, 1e8, {"method.solver": solver})
        assert mv.sensitivity(problem, "a.uy", FEW).relative == pytest.approx(wanted, rel=1e-6)


def test_integral_over_time_and_vector_keys():
    def integral(problem):
        states = list(mv.Simulation(problem))
        return np.diff([s.t for s in states]) @ [s.evaluate(squared) for s in states[1:]]

    problem = layered()
    result = mv.sensitivity(problem, squared, "boundary.right.traction", integrate=True)
    expected = [
        central_difference(problem, f"boundary.right.traction.{i}", integral) for i in (0, 1)
    ]
    assert result.value == pytest.approx(integral(problem), rel=1e-10)
    assert result.gradient["boundary.right.traction"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("integrate", [False, True])
@pytest.mark.parametrize("snapshots", [1, 3, 11])
def test_a_checkpoint_schedule_changes_nothing(snapshots, integrate):
    problem, keys = layered(changes={"time.end": 1.15}), [*FEW, "initial.pressure"]
    whole = mv.sensitivity(problem, squared, keys, integrate=integrate)
    scheduled = mv.sensitivity(
        problem, squared, keys, integrate=integrate, snapshots=snapshots, verify=snapshots == 3
    )
    assert scheduled.value == whole.value
    assert scheduled.gradient == pytest.approx(whole.gradient, rel=1e-12)
    assert all(order > 1.9 for order in scheduled.taylor.values())


def test_gradient_through_a_step_that_was_split(caplog):
    problem = small({"load.body_force": [0, 60], "time.step": 0.3, "material.kappa": 1})
    slope = mv.sensitivity(problem, "volume", "material.mu1").gradient["material.mu1"]
    assert "retried in parts" in caplog.text
    assert slope == pytest.approx(
        central_difference(problem, "material.mu1", column("volume")), rel=1e-5
    )


@pytest.mark.slow
def test_hessian_action_with_a_field_and_a_dirichlet_value():
    mesh = mv.make_mesh(mv.Box([5, 5]))
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    stiffness = fd.Function(space).interpolate(1 + x * y)
    problem = mv.Problem(
        mesh=mesh,
        parameters={"a": 0.5},
        material=mv.Material(mu=stiffness, lambda_=1, kappa=0.1, rho=1, mu1=1, mu2=1, alpha=1),
        boundary={
            "left": mv.Boundary(velocity=[0, 0]),
            "right": mv.Boundary(velocity_y="a^2", pressure=0),
        },
        initial=mv.Initial(pressure="a^3"),
        time=mv.Time(step=0.2, end=0.4),
        method=mv.Method(degree=1),
    )
    before = stiffness.dat.data_ro.copy()
    reduced = mv.reduced_functional(
        problem, squared, ["material.mu", "parameters.a"], integrate=True
    )
    point = [control.copy_data() for control in reduced.controls]
    direction = [
        fd.Function(space).interpolate(3 * fd.sin(3 * x + y)),
        fd.Function(point[1].function_space(), val=1.0),
    ]
    orders = pyadjoint.taylor_to_dict(reduced, point, direction)
    assert min(orders["R1"]["Rate"]) > 1.9
    assert min(orders["R2"]["Rate"]) > 2.9
    assert np.array_equal(stiffness.dat.data_ro, before)


def test_maps_integrate_to_the_gradient_and_do_not_depend_on_the_mesh():
    norms = []
    for cells in (16, 32):
        problem = small({"mesh.cells": [cells] * 2, "material.kappa": 0.1, "probes.tip": [1, 0.5]})
        result = mv.sensitivity(
            problem, "strain_energy", "material.kappa", maps=["kappa"], verify=cells == 16
        )
        assert fd.assemble(result.maps["kappa"] * dx) == pytest.approx(
            result.gradient["material.kappa"], rel=1e-8
        )
        assert all(order > 1.9 for order in result.taylor.values())
        norms.append(fd.assemble(abs(result.maps["kappa"]) * dx))
    assert norms[0] == pytest.approx(norms[1], rel=0.15)


def test_the_taylor_test_notices_a_wrong_gradient(monkeypatch):
    from mvpe_fd.adjoint.operations import Observation

    right = Observation.adjoint
    monkeypatch.setattr(
        Observation, "adjoint", lambda self, seed, wanted: right(self, 1.01 * seed, wanted)
    )
    assert mv.sensitivity(layered(), "a.uy", FEW[0], verify=True).taylor[FEW[0]] < 1.2


@pytest.mark.parametrize(
    ("key", "changes", "reason"),
    [
        ("method.beta", {}, "not a number"),
        ("time.step", {}, "cannot be differentiated"),
        ("load.body_force.1", {}, "not a number"),
        ("material.young", {}, "not set"),
        ("parameters.a", {"parameters.a": 1}, "nothing in the problem uses it"),
        ("parameters.a", {"parameters.a": 1, "load.growth": "x < a"}, "comparison"),
        ("parameters.a", {"parameters.a": 1, "regions.r.where": "x < a"}, "select cells"),
        ("boundary.4.pressure", {"boundary.4.pressure": 0}, "shared facets"),
        ("load.growth.0.1", {"load.growth": [[0, 0.1], [0.1, 0]]}, "symmetric"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(key, changes, reason):
    with pytest.raises(mv.InputError, match=f"{key}.*{reason}"):
        mv.sensitivity(small(changes), "tv", key)


@pytest.mark.parametrize(
    "of", ["p_max", "newton", lambda f: fd.conditional(f.pressure > 0, 1, 0) * dx]
)
def test_results_without_a_derivative_are_refused(of):
    with pytest.raises(mv.InputError, match="^of: "):
        mv.sensitivity(small(), of, "material.mu")


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_infinite_derivative_is_an_error():
    problem = small({"parameters.a": 0, "initial.pressure": "sqrt(a)"})
    with pytest.raises(mv.SimulationError, match="parameters.a: the derivative is not finite"):
        mv.sensitivity(problem, "strain_energy", "parameters.a")


def test_the_users_tape_is_left_alone(tmp_path):
    assert not pyadjoint.annotate_tape()
    with pyadjoint.set_working_tape() as tape, pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        for state in mv.Simulation(small()):
            assert pyadjoint.annotate_tape()
            state.arrays()
        mv.run(small(), tmp_path, plots=False)
        mv.reduced_functional(small(), "tv", "material.mu").derivative()
        assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape
        assert len(tape.get_blocks()) == 0


def held_column(strain, solver="direct"):
    """Almost impermeable, so that the memory decides the pressure near the drain."""
    changes = {"method.strain": strain, "method.solver": solver, "time.end": 0.8}
    changes |= {"load.body_force": [-0.3, "exp(-t)*sin(2*pi*t)"], "initial.pressure": "a*x*y"}
    return small(changes | {"parameters.a": 0.2, "probes.near": [0.8, 0.6]})


@pytest.mark.parametrize(
    ("strain", "solver"),
    [("DG0", "iterative"), pytest.param("P1", "direct", marks=pytest.mark.slow)],
)
def test_gradients_through_the_memory(strain, solver):
    keys = ["material.mu1", "material.mu", "material.alpha", "parameters.a"]
    gradient = mv.sensitivity(held_column(strain, solver), "near.p", keys, snapshots=3).gradient
    for key in keys:
        expected = central_difference(held_column(strain), key, column("near.p"), step=1e-3)
        assert gradient[key] == pytest.approx(expected, rel=1e-5), key


def test_tangents_and_hessians_through_the_memory():
    reduced = mv.reduced_functional(held_column("DG0"), "near.p", "material.alpha")
    space = reduced.controls[0].function_space()

    def slope(alpha):
        reduced([fd.Function(space, val=alpha)])
        return float(reduced.derivative()[0].dat.data_ro[0])

    curvature, one = (slope(1.001) - slope(0.999)) / 0.002, [fd.Function(space, val=1.0)]
    assert slope(1.0) == pytest.approx(reduced.tlm(one), rel=1e-9)
    assert reduced.hessian(one)[0].dat.data_ro[0] == pytest.approx(curvature, rel=1e-5)
