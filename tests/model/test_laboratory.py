"""Forces, displacements, tables, axisymmetry and fibres."""

import dataclasses

import numpy as np
import pyadjoint
import pytest
import ufl
from helpers import assert_same_fields, central_difference, final, history, layered
from pyop2 import global_kernel
from verification import column, consolidation, laboratory, manufactured_ring, order, uniform

import mvpe_fd as mv


def test_confined_ramp_and_hold():
    assert laboratory.confined() < 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {"material.poisson": 0.2},
        {"parameters.collagen": 3},
        {"parameters.collagen": 3, "method.solver": "iterative", "time.tolerance": 3e-3},
        pytest.param(
            {
                "parameters.collagen": 3,
                "method.strain": "P1",
                "time.tolerance": None,
                "time.step": 1,
                "time.end": 100,
            },
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_unconfined_ramp_and_hold(changes):
    assert laboratory.unconfined(changes) < 0.01


@pytest.mark.slow
def test_cryers_ball_as_a_body_of_revolution():
    _, computed, exact = consolidation.cryer(32, 50, is_ring=True)
    assert abs(computed - exact).max() < 0.01


@pytest.mark.slow
def test_a_manufactured_solution_in_axisymmetry():
    coarse, fine = (manufactured_ring.errors(n, n * n // 4) for n in (8, 16))
    found = {name: order([2, 1], [coarse[name], fine[name]]) for name in fine}
    assert found["w"] > 1.8 and found["p"] > 1.8 and found["ε"] > 0.95 and fine["w"] < 0.01


@pytest.mark.slow
def test_an_axisymmetric_run_agrees_with_a_3d_one():
    """A glued disc, pressed by a tenth. In 3D it is a quarter, with the corners rounded off."""
    material = mv.Material(law="linear", young=1, poisson=0.2, mu1=0.1, alpha=0.1, kappa=1)
    shared = {"material": material, "time": mv.Time(step=0.1, end=0.3)}
    sides = {"bottom": mv.Boundary(velocity=[0, 0]), "right": mv.Boundary(pressure=0)}
    sides["top"] = mv.Boundary(displacement_y="-t/6")
    ring = mv.Problem(mesh=mv.Box([8, 4], [1, 0.5], axisymmetric=True), boundary=sides, **shared)
    mesh = mv.make_mesh(mv.Box([8, 4, 8], [1, 0.5, 1]))
    across = mesh.coordinates.dat.data[:, ::2]
    across *= (across.max(axis=1) / np.linalg.norm(across, axis=1).clip(min=1e-30))[:, None]
    sides = {
        3: mv.Boundary(velocity=[0, 0, 0]),
        4: sides["top"],
        2: sides["right"],
        6: sides["right"],
    }
    sides |= {1: mv.Boundary(velocity_x=0), 5: mv.Boundary(velocity_z=0)}
    solid = mv.Problem(mesh=mesh, boundary=sides, method=mv.Method(solver="iterative"), **shared)
    one, other = final(ring).measures, final(solid).measures
    assert one["force.top.y"] == pytest.approx(4 * other["force.4.y"], rel=0.01)
    assert one["outflow.right"] == pytest.approx(
        4 * (other["outflow.2"] + other["outflow.6"]), 0.01
    )
    assert one["volume"] == pytest.approx(4 * other["volume"], rel=0.01)
    assert one["p_max"] == pytest.approx(other["p_max"], rel=0.02)


@pytest.mark.parametrize("changes", [{}, {"method.solver": "iterative"}], ids=str)
def test_forces_and_outflows_balance(changes):
    plain = {"method.steps": "plain"}  # whose rate of swelling is exactly J div w
    *_, before, state = mv.Simulation(layered(changes=changes | plain))
    m, dt = state.measures, state.t - before.t
    for axis, letter in enumerate("xy"):

        def momentum(f, axis=axis):
            return f.material.rho * f.volume_ratio * f.velocity[axis] * ufl.dx

        def loads(f, axis=axis):
            n_da = ufl.cofac(f.deformation_gradient) * ufl.FacetNormal(
                ufl.domain.extract_unique_domain(f.x)
            )
            right = (0.1, -0.05)[axis] * ufl.sqrt(ufl.dot(n_da, n_da)) - 0.02 * n_da[axis]
            free = f.boundary("right") * right - f.boundary("top") * 0.1 * n_da[axis]
            return f.volume_ratio * f.load.body_force[axis] * ufl.dx + free * ufl.ds(degree=1)

        inertia = (state.evaluate(momentum) - before.evaluate(momentum)) / dt
        held = m[f"force.left.{letter}"] + m[f"force.bottom.{letter}"]
        assert held + state.evaluate(loads) == pytest.approx(inertia, abs=1e-9)
    swelling = state.evaluate(lambda f: f.volume_ratio * ufl.tr(f.strain_rate) * ufl.dx(degree=1))
    outflow = sum(value for name, value in m.items() if name.startswith("outflow."))
    assert outflow + swelling == pytest.approx(0.05 * m["volume"], abs=1e-9)


def test_the_force_on_a_glued_pad_does_its_work():
    problem = mv.Problem(
        mesh=mv.Box([20, 5], [4, 1]),
        material=mv.Material(rho=0, young=1, poisson=0.3, mu1=0, mu2=0, alpha=0, kappa=1e8),
        boundary={
            "bottom": mv.Boundary(velocity=[0, 0]),
            "left": mv.Boundary(pressure=0),
            "pad": mv.Boundary(where="y > 0.999 and abs(x - 2) < 0.4", displacement=[1e-6, 0]),
        },
        time=mv.Time(step=1, end=1),
        method=mv.Method(degree=1),
    )
    measures = final(problem).measures
    assert measures["force.pad.x"] == pytest.approx(2 * measures["strain_energy"] / 1e-6, rel=1e-5)


def pressed(changes):
    bar = uniform.bar(0, 10, 40, kappa=2e-2, mu1=0, mu2=0)
    moved = {"boundary.right.normal_traction": None, "boundary.right.displacement": ["ramp(t)"]}
    return bar.replace(moved | {"tables.ramp": [[0, 0], [10, -0.075]]} | changes)


@pytest.mark.parametrize("steps", [{}, {"time.order": 2}, {"time.tolerance": 0.01}], ids=str)
def test_a_displacement_is_met_and_the_corners_of_its_table_are_stops(steps):
    rows = history(pressed(steps))
    assert 10 in rows["t"]
    assert rows["tip.ux"] == pytest.approx(-0.0075 * rows["t"].clip(max=10), abs=1e-13)


def test_the_first_row_has_the_force_of_the_initial_stress():
    start = next(iter(mv.Simulation(pressed({"initial.strain": 0.01, "initial.pressure": 0.5}))))
    assert start.measures["force.left.x"] == pytest.approx(0.5 - 2 * 0.01)


def test_a_long_table_from_a_file_compiles_nothing(tmp_path, monkeypatch):
    final(pressed({}))
    t = np.linspace(0, 40, 100_000)
    np.savetxt(
        tmp_path / "a.csv", np.transpose([t, -0.01 * np.sin(t)]), delimiter=";", header="s;mm"
    )
    monkeypatch.setattr(global_kernel, "load", lambda *_, **__: pytest.fail("compiled"))
    rows = history(pressed({"tables.ramp": {"file": tmp_path / "a.csv", "columns": ["s", "mm"]}}))
    assert rows["tip.ux"] == pytest.approx(-0.01 * np.sin(np.arange(0, 41, 4)), abs=1e-9)


def test_tables_of_a_parameter_and_of_the_place():
    shifted = {"boundary.right.displacement": ["ramp(t - delay)"], "parameters.delay": 1.5}
    stiffness = {"tables.stiff": [[0, 1], [0.5, 2], [0.75, 0.5]], "material.lambda": "stiff(x)"}
    problem = pressed(shifted | stiffness | {"material.mu": 0.5, "time.end": 8, "time.step": 1.5})
    spelt_out = problem.replace({"material.lambda": "max(min(1 + 2*x, 5 - 6*x), 0.5)"})
    assert_same_fields(final(problem).arrays(), final(spelt_out).arrays(), 1e-9)
    result = mv.sensitivity(problem, "tip.ux", "parameters.delay")
    assert result.gradient["parameters.delay"] == pytest.approx(0.0075)


@pytest.mark.parametrize(("pull", "modulus"), [(1e-7, 2 + 6), (-1e-7, 2)])
def test_fibres_bear_only_tension_and_keep_the_pressure_flat(pull, modulus):
    fibres = {"fibres.a.direction": [1], "fibres.a.modulus": 6}
    drained = uniform.bar(pull, 2, 1e6).replace(fibres)
    assert final(drained).measures["tip.ux"] == pytest.approx(pull / modulus, rel=1e-5)
    held = {"boundary.end.normal_traction": pull, "time.end": 5} | column.CREEPING | fibres
    rows = history(column.column("structured", 1, 20, held))
    assert max(abs(rows["p_min"]).max(), rows["p_max"].max()) < 1.000001e-7


@pytest.mark.slow
@pytest.mark.parametrize("of", ["force.top.y", "outflow.right"])
def test_gradients_of_reactions_in_axisymmetry_with_fibres(of):
    fixed = {"time.tolerance": None, "time.step": 20, "time.end": 80, "time.order": 2}
    problem = mv.load_case("cartilage", fixed | {"mesh.cells": [6, 2], "material.poisson": 0.1})
    keys = ["material.young", "parameters.collagen", "material.kappa"]
    gradient = mv.sensitivity(problem, of, keys, snapshots=2).gradient
    for key in keys:
        slope = central_difference(problem, key, lambda p: final(p).measures[of])
        assert gradient[key] == pytest.approx(slope, rel=1e-5), key


def test_tangents_and_hessians_of_a_force_and_of_a_mean():
    problem = pressed({"measures.m.mean": "p * J", "time.end": 12})
    for of in ("force.right.x", "m"):
        reduced = mv.reduced_functional(problem, of, "material.kappa")
        (point,) = [control.copy_data() for control in reduced.controls]
        assert reduced.tlm([point]) == pytest.approx(0.02 * reduced.derivative()[0].dat.data_ro[0])
        orders = pyadjoint.taylor_to_dict(reduced, [point], [point])
        assert min(orders["R1"]["Rate"]) > 1.9 and min(orders["R2"]["Rate"]) > 2.9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary.left.pressure": 0}, "boundary.left.pressure: this side is the axis"),
        ({"boundary.left.velocity_x": 1}, "boundary.left.velocity_x: this side is the axis"),
        (
            {"boundary.top.displacement_x": 0.1},
            "top.displacement_x: it moves a point across the axis",
        ),
        ({"boundary.top.velocity_y": 0}, "velocity_y conflicts with boundary.top.displacement_y"),
        ({"boundary.top.displacement_y": "rmp(t)"}, "unknown function 'rmp'. Did you mean 'ramp'"),
        ({"boundary.top.displacement_y": "p"}, "displacement_y: cannot depend on p"),
        ({"material.young": "mean_stress"}, "material.young: cannot depend on mean_stress"),
        ({"tables.ramp": [[1, 0], [0, 1]]}, "tables.ramp.1: the first column falls"),
        ({"fibres.hoop.direction": [0, 0, 0]}, "fibres.hoop.direction: it is zero"),
        ({"fibres.hoop.region": "skin"}, "fibres.hoop.region: unknown region"),
        ({"measures.a.mean": "J", "measures.a.max": "J"}, "measures.a: give one of"),
        ({"measures.volume.mean": "J"}, "measures.volume: the history has a column"),
        ({"load.growth": [[0, 0, 1], [0, 0, 0], [1, 0, 0]]}, "cannot shear in the hoop"),
    ],
)
def test_mistakes_are_refused_by_name(changes, message):
    with pytest.raises(mv.InputError, match=message):
        mv.Simulation(mv.load_case("cartilage", changes))


def test_a_negative_radius_is_refused():
    mesh = laboratory.half_ball(2)
    mesh.coordinates.dat.data[:, 0] -= 0.5
    with pytest.raises(mv.InputError, match="mesh.axisymmetric.*x = -0.5"):
        mv.Simulation(dataclasses.replace(laboratory.specimen(), mesh=mesh))


def test_a_jump_of_a_table_comes_after_its_time():
    problem = pressed({"tables.ramp": [[0, 0], [8, 0], [8, -0.01]], "time.end": 12})
    assert history(problem)["tip.ux"].tolist() == pytest.approx([0, 0, 0, -0.01])


def test_rows_that_a_table_leaves_out_are_told(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("S,MM\n0,0\n1,\n2,-0.01\nEnd of test\n")
    problem = pressed({"tables.ramp": {"file": tmp_path / "a.csv", "columns": ["s", "mm"]}})
    assert final(problem).measures["tip.ux"] == pytest.approx(-0.01)
    assert "line 3: 1 row(s) without a value" in caplog.text
