"""The names in expressions, and what a newcomer is told about names and files."""

import firedrake as fd
import numpy as np
import pytest
from helpers import final, history, mvpe
from matplotlib.figure import Figure
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.case.case_file import bundled_cases

MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


def bar(traction, changes):
    return uniform.bar(0, 4, 1).replace({"boundary.right.normal_traction": traction} | changes)


def test_names_that_look_alike_are_one_name():
    problem = bar(0.1, {f"parameters.{MICRO}": 2, "material.mu1": f"{MICRO} + 0 * {MU}"})
    tip = final(problem.replace({f"parameters.{MU}": 3})).measures["tip.ux"]
    assert tip == pytest.approx(final(bar(0.1, {"material.mu1": 3})).measures["tip.ux"])
    with pytest.raises(mv.InputError, match="cannot tell this name from ϕ"):
        mv.Problem(mesh=problem.mesh, time=problem.time, parameters={"ϕ": 1, "φ": 2})


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_components_and_principal_values_of_strain_and_stress(dimension):
    strain = np.array([[3, 2, -1], [2, -4, 1], [-1, 1, 1]]) / 100
    strain[dimension:], strain[:, dimension:] = 0, 0
    stress = strain + np.trace(strain) * np.eye(3)
    deviator = stress - np.trace(stress) / 3 * np.eye(3)
    expected = {
        "strain_xy": 0.02,
        "stress_zz": stress[2, 2],
        "strain_2": np.linalg.eigvalsh(strain)[1],
    }
    expected |= dict(
        zip(("stress_3", "stress_2", "stress_1"), np.linalg.eigvalsh(stress), strict=True)
    )
    expected["von_mises"] = np.sqrt(1.5 * (deviator**2).sum())
    # One expression, with each name in a cell of its own, compiles only once.
    text = " + ".join(f"{name} * ({i} < x < {i + 1})" for i, name in enumerate(expected))
    problem = mv.Problem(
        mesh=mv.Box([7, 1, 1][:dimension], [7, 1, 1][:dimension]),
        initial=mv.Initial(strain=strain[:dimension, :dimension]),
        time=mv.Time(step=1, end=1),
    )
    start = next(iter(mv.Simulation(problem)))
    arrays = start.arrays()
    slabs = arrays["X"][arrays["cells"], 0].mean(axis=1).astype(int)
    assert start.sample(text) == pytest.approx(np.array([*expected.values()])[slabs], abs=1e-12)


def test_older_uses_of_the_new_names_still_count():
    changes = {"parameters.stress_xx": 0.1, "parameters.mod": 2, "tables.floor": [[0, 0.5]]}
    mine = final(bar("stress_xx * mod * floor(t)", changes)).measures["tip.ux"]
    assert mine == pytest.approx(final(bar(0.1, {})).measures["tip.ux"])
    with pytest.raises(mv.InputError, match="material.mu: cannot depend on stress_1"):
        bar(0, {"material.mu": "stress_1", "material.lambda": 1})


def test_floor_and_mod_in_time_and_in_space():
    steps = {"time.step": None, "time.tolerance": 1e-2, "parameters.period": 0.3}
    problem = bar("1e-6 * mod(t, period)", steps | {"material.mu1": 0, "material.mu2": 0})
    rows, t = history(problem), np.arange(0.005, 1, 0.01)
    assert np.interp(t, rows["t"], rows["tip.ux"]) == pytest.approx(5e-7 * (t % 0.3), abs=1e-11)
    state = final(bar(0.1, {}))
    x = state.arrays()["X"][state.arrays()["cells"], 0].mean(axis=1)
    assert state.sample("floor(48 * x - 20)").tolist() == np.floor(48 * x - 20).tolist()


def test_draw_takes_a_state_and_a_function_an_expression_or_a_name(caplog):
    state = final(bar(0.1, {"time.estimate": False}))
    arrays = state.arrays()
    position = fd.SpatialCoordinate(state.pressure.function_space().mesh())[0]
    marker = fd.Function(state.pressure.function_space()).interpolate(position)

    def drawn(*arguments):
        mv.draw(axes := Figure().add_subplot(), *arguments)
        return axes.lines[0].get_ydata()

    assert drawn(state, marker) == pytest.approx(np.linspace(0, 1, 9))
    assert drawn(state, "2 * x") == pytest.approx(np.arange(1, 16, 2) / 8)
    assert drawn(state, "ux") == pytest.approx(np.sort(arrays["u"][:, 0])) and not caplog.text
    for in_firedrakes_order in (marker, marker.dat.data_ro):
        with pytest.raises(mv.InputError, match="Pass the state"):
            drawn(arrays, in_firedrakes_order)


def test_a_problem_shows_what_it_sets():
    text = repr(mv.load_case("paper"))
    assert (
        "time=Time(step=0.1, end=0.1, estimate=True)" in text
        and "None" not in text
        and "fibres" not in text
    )


@pytest.mark.parametrize("case", bundled_cases())
def test_a_new_case_is_a_copy_with_its_own_files(case, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert mvpe("new") == 0 and f"{case} " in capsys.readouterr().out
    assert mvpe("new", "work/mine", "--from", case) == 0
    assert mvpe("check", "work/mine.toml") == 0
    assert "Case: work/mine.toml" in capsys.readouterr().out
    (tmp_path / "work/mine.toml").write_text("edited")
    assert mvpe("new", "work/mine", "--from", case) == 2
    assert (tmp_path / "work/mine.toml").read_text() == "edited"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cartilage"], "Write cartilage.toml for that file"),
        (["cartilag"], "Did you mean cartilage.toml?"),
        (["burn", "--set=xi=1"], "Did you mean parameters.xi?"),
        (["burn", "--set=parameters.N0=1e7"], "parameters.q: must be finite"),
    ],
)
def test_messages_name_what_was_meant(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mvpe("new", "cartilage", "--from", "cartilage")
    assert mvpe("check", *arguments) == 2 and message in capsys.readouterr().err
