"""Weak drains and the pressure's jumps between materials."""

import re
import tomllib

import meshio
import numpy as np
import pytest
import ufl
from helpers import assert_right_gradients, assert_same_fields, final, history, python
from matplotlib.figure import Figure
from scipy.integrate import quad
from verification import coarse_meshes, drains, order
from verification.drains import LOAD, MODULUS

import mvpe_fd as mv

slow = pytest.mark.slow
DIMENSIONS = [1, 2, pytest.param(3, marks=slow)]


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize("column", [drains.bare, drains.under_a_plate])
def test_terzaghis_column_from_the_first_instant(column, dimension, caplog):
    settlement, outside = drains.errors(column(dimension))
    assert settlement < 0.02 and outside < 0.015 and not caplog.messages


def test_unstructured_cells():
    settlement, outside = drains.errors(drains.unstructured(2))
    assert settlement < 0.02 and outside < 0.015


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_settlement_is_of_second_order(dimension):
    def error(cells):
        column = drains.bare(dimension, cells)
        t, computed, _ = drains.settlement(column, {"time.end": 0.1, "time.tolerance": 1e-6})
        return abs(computed - drains.exact_settlement(column, t))[-1]

    assert order([2, 1], [error(8), error(16)]) > 1.9


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_source_that_is_too_fast_to_drain_swells_the_body(dimension):
    changes = {"load.fluid_source": 1e-3, "material.kappa": 1e-8, "boundary.end.normal_traction": 0}
    volumes = history(drains.bare(dimension).problem.replace(changes))["volume"]
    assert volumes[-1] / volumes[0] - 1 == pytest.approx(np.expm1(1e-3), rel=0.02)


def test_a_tensor_drains_by_its_entry_across_the_drain():
    kappa = {"material.kappa": [[1 / MODULUS, 0], [0, 100 / MODULUS]], "method.degree": 1}
    settlement, outside = drains.errors(drains.bare(2), kappa)
    assert settlement < 0.02 and outside < 0.015


def test_without_permeability_nothing_drains():
    problem = drains.bare(1).problem.replace({"material.kappa": 0})
    rows = history(problem)
    assert abs(rows["settlement"]).max() < 1e-7 * LOAD / MODULUS
    assert rows["p_max"][-1] == pytest.approx(LOAD)
    piston = {"boundary.end.normal_traction": None, "boundary.end.velocity": [-1e-3]}
    with pytest.raises(mv.InputError, match="sealed and clamped all round"):
        mv.Simulation(problem.replace(piston))


def test_the_results_have_the_drains_own_pressure():
    """The cell behind the drain still bears the whole load."""
    changes = {"time.end": 1e-7, "boundary.end.pressure": 2 * LOAD, "probes.end": [1]}
    changes["measures.surface"] = {"mean": "p", "over": "end"}
    state = final(drains.bare(1).problem.replace(changes))
    row, shown = state.measures, [state.arrays()["p"][-1], state.sample(state.pressure)[-1]]
    assert [row["end.p"], row["surface"], row["p_min"], *shown] == pytest.approx([2 * LOAD] * 5)
    assert row["tv"] == pytest.approx(LOAD, rel=1e-3) == state.evaluate(mv.total_variation)


def three_materials(changes=None):
    """Skin on fat, with a third material in the fat's place on the right. All three meet."""
    scar = {"where": "x > 6 and y < 4", "mu": 2, "lambda": 1, "kappa": 0.02}
    own = {"regions.scar": scar, "material.kappa": 0.3, "boundary.top.pressure": 0}
    own |= {"regions.skin.kappa": 1e-3, "mesh.cells": [5, 5], "probes.fat": [3, 3.5]}
    own |= {"time.step": 0.5, "time.end": 1.5, "method.degree": 1, "boundary.right.pressure": 0}
    return coarse_meshes.skin_on_fat()[0].replace(own | (changes or {}))


def test_where_three_materials_meet_the_outflows_are_the_volume_lost():
    rows = history(three_materials({"boundary.right.displacement_x": 1e-7}))
    lost, outflow = -np.diff(rows["volume"]), rows["outflow.top"] + rows["outflow.right"]
    assert 0.5 * outflow[1:] == pytest.approx(lost, rel=1e-5)


def test_interfaces_between_equal_materials_keep_a_steady_flow_exact():
    equal = {f"regions.{name}.kappa": 0.3 for name in ("skin", "scar")}
    sides = {
        f"boundary.{side}.pressure": "1e-9 * (x + 2*y)"
        for side in ("left", "right", "bottom", "top")
    }
    steady = {"boundary.right.displacement_x": 0, "time.step": 1e9, "time.end": 2e9}
    arrays = final(three_materials(equal | sides | steady)).arrays()
    assert arrays["p"] == pytest.approx(1e-9 * arrays["X"] @ [1, 2], abs=1e-15)


@slow
def test_three_materials_with_both_solvers_on_two_ranks_and_their_gradients(tmp_path):
    problem = three_materials()
    mv.run(problem.replace({"method.solver": "iterative"}), tmp_path / "one", plots=False)
    flags = [tmp_path / "one/resolved.toml", "--out", tmp_path / "two", "--no-plots"]
    assert python("-m", "mvpe_fd", "run", *flags, ranks=2).returncode == 0
    assert_same_fields(np.load(tmp_path / "two/final.npz"), final(problem).arrays(), 1e-6)
    assert_right_gradients(problem, "fat.p", ["material.kappa", "regions.scar.mu"])


def test_the_results_keep_a_jump(tmp_path):
    """The layers' pressures are −2 μ ε."""
    problem, skin, fat = coarse_meshes.skin_on_fat()[0], -0.04, -0.0004
    state = mv.run(problem, tmp_path)
    assert state.measures["tv"] == pytest.approx(10 * (fat - skin), rel=0.005)
    in_skin = state.evaluate(lambda f: f.region("skin") * state.pressure * ufl.dx)
    assert in_skin == pytest.approx(10 * skin, rel=0.005)

    stored = np.load(tmp_path / "final.npz")
    frame = meshio.read(tmp_path / "fields/step_000001.vtu")
    assert stored["p"][stored["X"][:, 1] == 4] == pytest.approx((skin + fat) / 2, rel=0.005)
    corners = frame.cells[0].data
    exact = np.where(frame.points[corners, 1].mean(axis=1) > 4, skin, fat)[:, None] * np.ones(3)
    assert frame.point_data["p"][corners] == pytest.approx(exact, rel=0.005)
    read = mv.Results(tmp_path).arrays()
    assert np.array_equal(np.sort(read["cells"]), np.sort(stored["cells"]))
    for name in ("X", "u", "w", "p"):
        assert read[name] == pytest.approx(stored[name], rel=1e-12, abs=0)

    centres = (own["X"][own["cells"]].mean(axis=1) for own in (read, stored))
    assert np.allclose(*centres) and np.array_equal(read["strain"][:, :2, :2], stored["strain"])

    for source in (state, read):
        mv.draw(axes := Figure().add_subplot(), source)
        drawn = np.sort(axes.collections[0].get_array())  # on triangles that divide the cells
        wanted = np.sort(exact.ravel()).repeat(len(drawn) // exact.size)
        assert np.array(drawn) == pytest.approx(wanted, rel=0.005)


def test_a_region_that_only_measures_changes_nothing():
    problem = drains.bare(1).problem.replace({"time.end": 0.01})
    measured = final(problem.replace({"regions.half.where": "x > 0.5"}))
    assert_same_fields(measured.arrays(), final(problem).arrays(), 1e-12)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_in_an_expression_does_not_make_the_pressure_oscillate(degree):
    changes = {"load.active_stress": f"{LOAD} * (x < 0.5)", "method.degree": degree}
    sealed = {"boundary.end.pressure": None, "boundary.end.normal_traction": 0, "time.end": 1e-2}
    p = final(drains.bare(1, 20).problem.replace(changes | sealed)).arrays()["p"] / LOAD
    assert p.min() > -0.015 and 0.985 < p.max() < 1.015


def test_a_jump_in_an_expression_is_an_interface():
    plate = drains.under_a_plate(1).problem.replace({"time.end": 1e-3})
    written = plate.replace({"regions.plate": None})
    for name in ("mu", "lambda", "kappa"):
        inside, outside = plate[f"regions.plate.{name}"], plate[f"material.{name}"]
        written = written.replace({f"material.{name}": f"where(x > 0.8, {inside}, {outside})"})
    assert_same_fields(final(written).arrays(), final(plate).arrays(), 1e-6)


def test_a_membrane_that_lets_everything_through_is_a_drain():
    column = drains.bare(1)
    membrane = {"boundary.end.pressure": None, "boundary.end.inflow": "-1e6 * p"}
    settlement, outside = drains.errors(column, membrane)
    assert settlement < 0.02 and outside < 0.015


def test_the_pressure_under_an_inflow(caplog):
    """That of a half-space is 2 g √(t (2μ + λ)/(π κ))."""
    inflow = {"boundary.base.inflow": 1e-6, "boundary.end.normal_traction": 0, "time.end": 0.1}
    problem = drains.bare(1, 20).problem.replace(inflow)
    exact = 2e-6 * MODULUS * np.sqrt(0.1 / np.pi)
    assert final(problem).measures["p_max"] == pytest.approx(exact, rel=0.01)
    assert not caplog.messages
    final(problem.replace({"material.kappa": 1e-4}))
    (message,) = caplog.messages
    assert "too coarse for the layer" in message
    with pytest.raises(mv.InputError, match="base.inflow: no fluid can cross"):
        final(problem.replace({"material.kappa": 0}))


def test_the_outflow_of_leaky_vessels_is_their_integral_and_its_error_is_told(caplog):
    """The pressure falls from p₀ within a layer of ℓ = √(κ/L), which lets out κ p₀/ℓ."""
    source, kappa = "10 * (1e-6 - p)", 1e-3
    changes = {"load.fluid_source": source, "measures.leaked.integral": source, "time.end": 50}
    changes |= {"material.kappa": kappa, "boundary.end.normal_traction": 0}
    end = final(drains.bare(1).problem.replace(changes)).measures
    assert end["leaked"] == pytest.approx(end["outflow.end"], rel=1e-3)
    error = 1e-6 * np.sqrt(10 * kappa) / end["outflow.end"] - 1
    assert "Outflows" in caplog.text and 1 / 2 < stated_error(caplog.text) / error < 2


@pytest.mark.parametrize(("cells", "is_wrong"), [(10, True), (20, True), (100, False)])
def test_pores_that_close_within_a_cell_are_told(cells, is_wrong, caplog):
    """With σ = μ (J − 1/J), the steady flow is ∫ κ/J dσ over the initial length."""
    problem = mv.Problem(
        mesh=mv.Box([cells]),
        material=mv.Material(law="neo-hookean", mu=0.5, lambda_=0, kappa="exp(10*(J - 1))"),
        boundary={
            "left": mv.Boundary(displacement=[0], pressure=0),
            "right": mv.Boundary(pressure="2 * min(t, 1)"),
        },
        time=mv.Time(end=30),
    )
    exact = quad(lambda J: np.exp(10 * (J - 1)) / J * 0.5 * (1 + J**-2), np.sqrt(5) - 2, 1)[0]
    error = abs(final(problem).measures["outflow.left"] / exact - 1)
    assert (error > 0.03) == is_wrong == ("kappa has come to change" in caplog.text)
    assert not is_wrong or 1 / 2 < stated_error(caplog.text) / error < 2


def stated_error(text):
    share, factor = re.search(r"about (?:(\d+)%|(\d+(?:\.\d+)?))", text).groups()
    return float(share) / 100 if share else float(factor) - 1


@pytest.mark.parametrize("end", [1e-6, 1e-4, 3e-4, 5e-4, 4e-3, 0.016])
@pytest.mark.parametrize("driven", [False, True], ids=["by a load", "at a speed"])
def test_a_layer_thinner_than_a_cell_is_told_with_its_error_and_its_cure(driven, end, caplog):
    """Terzaghi's half-space settles by 2 √(t/π) under a unit load, and the reverse holds too."""
    piston = {"boundary.end.normal_traction": None, "boundary.end.velocity": [-LOAD / MODULUS]}
    problem = drains.bare(1).problem.replace({"time.end": end} | (piston if driven else {}))
    column, exact = "force.end.x" if driven else "settlement", -2 * np.sqrt(end / np.pi) * LOAD
    exact /= 1 if driven else MODULUS
    rows = history(problem)
    (message,) = caplog.messages
    t = float(re.match(r"Around t = (\S+),", message)[1])
    error = abs(np.interp(t, rows["t"], rows[column]) - exact * np.sqrt(t / end))
    assert 1 / 2 < stated_error(message) / (error / -max(exact, rows[column][-1])) < 2

    caplog.clear()
    advice = tomllib.loads(message.rpartition(": ")[2].rstrip(".").replace(" and ", "\n"))["mesh"]
    graded = problem.replace({f"mesh.{key}": value for key, value in advice.items()})
    assert final(graded).measures[column] == pytest.approx(exact, rel=0.02)
    assert not caplog.messages


def test_a_tight_core_under_a_plate_is_not_drained_by_it(caplog):
    column = drains.under_a_plate(1)
    t, computed, _ = drains.settlement(column, {"time.end": 1e-5})
    assert 0 < computed[-1] < drains.exact_settlement(column, t)[-1]
    assert re.search(
        r"thick at \(0.75\).* Grade the mesh, down to cells of 0.000\d+ there", caplog.text
    )


@pytest.mark.parametrize("end", [1e-3, 1e-2, 0.1, 1])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_strong_drain_is_told_with_its_error(dimension, end, caplog):
    column, changes = drains.bare(dimension), {"method.drain": "strong", "method.degree": 1}
    t, computed, _ = drains.settlement(column, changes | {"time.end": end})
    error = abs(computed - drains.exact_settlement(column, t))[1:].max() / computed[-1]
    assert 1 / 2 < stated_error(caplog.text) / error < 2
    assert 'method.drain = "weak"' in caplog.text
