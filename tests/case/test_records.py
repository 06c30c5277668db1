"""A problem and a state stay as they were made."""

import pickle
from fractions import Fraction

import firedrake as fd
import numpy as np
import pytest
from helpers import final
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text


def test_a_problem_copies_what_it_is_given_and_cannot_be_changed():
    place, numbers = [0.5], {"k": 1}
    problem = mv.Problem(
        mesh=mv.Box([2]), time=mv.Time(end=1), probes={"a": place}, parameters=numbers
    )
    place[0] = numbers["k"] = 0
    assert (problem["probes.a"], problem["parameters.k"]) == ([0.5], 1)
    with pytest.raises(TypeError, match="problem.replace"):
        problem.parameters["k"] = "20"
    assert pickle.loads(pickle.dumps(problem.parameters)) == {"k": 1}


@pytest.mark.filterwarnings("error")
def test_any_kind_of_number_is_a_number():
    problem = mv.load_case("paper", {"material.mu": Fraction(1, 4), "time.end": np.float32(0.5)})
    assert "mu = 0.25" in case_text(problem, {}) and "end = 0.5" in case_text(problem, {})


def test_a_state_keeps_the_inputs_that_it_had():
    stress = fd.Constant(1e-3)
    state = final(uniform.bar(0, 1, 1, mu1=0, mu2=0).replace({"load.active_stress": stress}))
    stress.assign(0.14)
    assert state.sample("stress_xx") == pytest.approx(0, abs=1e-10)
    assert state.evaluate(lambda f: f.stress[0, 0] * fd.dx) == pytest.approx(0, abs=1e-10)
    assert float(stress) == 0.14


def test_a_character_that_only_looks_right_is_named(tmp_path):
    (tmp_path / "a.toml").write_text("mesh.cells =\N{NO-BREAK SPACE}[4]", encoding="utf-8")
    with pytest.raises(mv.InputError, match=r"no-break space \(U\+00A0\)"):
        mv.load_case(tmp_path / "a.toml")


def test_the_floor_of_large_numbers():
    measures = {"whole": "floor(x + 2.5e9)", "part": "mod(x - 2e6, 0.5)", "huge": "floor(1e15 + x)"}
    changes = {f"measures.{name}.max": text for name, text in measures.items()}
    row = final(uniform.bar(0, 1, 1).replace(changes)).measures
    assert [row[name] for name in measures] == pytest.approx([2.5e9 + 1, 0.375, 1e15], rel=1e-12)
