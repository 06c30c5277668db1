"""Constrained optima, against closed forms."""

import json
import math

import numpy as np
import pytest
from helpers import mvpe, python
from scipy.optimize import brentq
from verification.doses import END, dosed

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.studies.slsqp import Evaluation, ScaledProblem

KEYS = ["parameters.size", "parameters.width"]
# The most drug that can be left at the end of one infusion, for a given size × √width.
GOAL = ["--maximise", "peak.left", "--subject-to", "parameters.size^2 * parameters.width <= 2"]
WIDTH = 2 * brentq(lambda z: math.expm1(z) - 2 * z, 0.5, 3)  # for k = 1/2
BEST = {"parameters.size": math.sqrt(2 / WIDTH), "parameters.width": WIDTH}


def infusion(time=1.0, amount=1.0):
    numbers = {"k": 0.5 / time, "t1": 2 * time, "width": time, "size": amount / time}
    changes = {f"parameters.{name}": value for name, value in numbers.items()}
    return dosed("switch", changes | {"time.end": END * time})


@pytest.fixture
def case(tmp_path):
    (tmp_path / "a.toml").write_text(case_text(infusion(), {}))
    return tmp_path / "a.toml"


def stored(folder):
    return json.loads((folder / "optimise.json").read_text())


def test_an_optimum_is_the_same_in_two_systems_of_units():
    counts = []
    for time, amount in ((1, 1), (3600, 1e-9)):
        limit = f"parameters.size^2 * parameters.width <= {2 * amount**2 / time}"
        found = mv.optimise(infusion(time, amount), KEYS, maximise="peak.left", subject_to=limit)
        assert found.converged and not found.warnings
        assert found.parameters == pytest.approx(
            {KEYS[0]: BEST[KEYS[0]] * amount / time, KEYS[1]: WIDTH * time}, rel=0.01
        )
        peak = -2 * BEST[KEYS[0]] * math.expm1(-WIDTH / 2)
        assert found.objective / amount == pytest.approx(peak, rel=0.01)
        counts.append(found.runs)
    assert max(counts) <= 30


def test_an_equation_on_a_result_and_a_bound():
    """The shortest infusion that reaches a level takes the largest rate."""
    found = mv.optimise(
        infusion(),
        KEYS,
        minimise="parameters.width",
        subject_to="1.5 == peak.left",
        bounds={KEYS[0]: (0, 3)},
    )
    assert found.converged and found.constraints == pytest.approx({"1.5 == peak.left": 1.5}, 1e-4)
    assert found.parameters == pytest.approx({KEYS[0]: 3, KEYS[1]: -2 * math.log(0.75)}, rel=0.01)


@pytest.mark.parametrize(
    ("function", "start", "bounds", "best"),
    [
        (lambda v: 1 / (v + 1e-3) + 0.1 * v, 0, (0, 10), 10**0.5 - 1e-3),
        (lambda v: np.exp(-v) + 0.01 * v, -10, (-10, 10), math.log(100)),
        (lambda v: (np.exp(v) - 1) ** 2 + 1, math.log(100), (-7, 7), 0),
        (lambda v: (v - 1) ** 2 + 1, 2.5, (0, 1000), 1),
        (lambda v: 1 / (v + 1) + 0.04 * v, 1, (0, 1e6), 4),
    ],
)
def test_a_steep_start_or_wide_bounds_do_not_end_the_search_early(function, start, bounds, best):
    unit = bounds[1] - bounds[0]

    def evaluate(x):
        value = function(unit * (x[0] + 1e-30j))
        return Evaluation(np.array([[value.real, value.imag * 1e30]]), [value.real], 0, abs(x))

    search = ScaledProblem(evaluate, *(np.array([v / unit]) for v in (start, *bounds)), [])
    assert not search.is_at_an_optimum()
    search.solve()
    assert search.is_at_an_optimum() and search.best * unit == pytest.approx([best], abs=0.01)


@pytest.mark.parametrize("start", [0, 1])
def test_wide_bounds_do_not_loosen_a_constraint(start):
    problem, bounds = infusion().replace({KEYS[0]: start}), {KEYS[0]: (0, 1e6)}
    goal = {"maximise": KEYS[0], "subject_to": "peak.left <= 0.001", "bounds": bounds}
    found = mv.optimise(problem, KEYS[:1], **goal)
    assert found.converged
    assert found.parameters[KEYS[0]] == pytest.approx(-0.0005 / math.expm1(-0.5), rel=0.01)


def test_a_limit_that_a_swing_the_other_way_hides_is_not_met():
    swinging = infusion().replace({"measures.swing": {"mean": "drug - t / 2"}})
    swinging = swinging.replace({"parameters.size": 2})
    found = mv.optimise(
        swinging, KEYS[:1], maximise="left", subject_to="1 >= peak.swing", bounds={KEYS[0]: (0, 5)}
    )
    assert not found.converged and "swings farther the other way" in found.warnings[0]


def test_a_search_resumes_to_the_same_optimum(case, tmp_path):
    command = ["optimise", case, *GOAL, "--for", *KEYS]
    assert mvpe(*command, "--out", tmp_path / "whole") == 0
    assert stored(tmp_path / "whole")["parameters"] == pytest.approx(BEST, rel=0.01)
    assert (tmp_path / "whole/optimise.png").exists()
    resolved = mv.load_case(tmp_path / "whole/optimise.resolved.toml")
    assert resolved[KEYS[1]] == stored(tmp_path / "whole")["parameters"][KEYS[1]]

    command += ["--out", tmp_path, "--no-plots"]
    assert mvpe(*command, "--max-runs", 5) == 1 and not stored(tmp_path)["converged"]
    assert mvpe(*command, "--resume", "--subject-to", "left <= 1") == 2
    assert mvpe(*command, "--resume") == 0
    for name in ("parameters", "objective", "runs"):
        assert stored(tmp_path)[name] == pytest.approx(stored(tmp_path / "whole")[name], rel=1e-8)


def test_two_ranks_find_it(case, tmp_path):
    flags = [*GOAL, "--for", *KEYS, "--out", tmp_path, "--no-plots", "--set=mesh.cells=[4]"]
    done = python("-m", "mvpe_fd", "optimise", case, *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    assert stored(tmp_path)["parameters"] == pytest.approx(BEST, rel=0.01)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (["--minimize", "left", "--subject-to", "peak.left >= 9"], "peak.left >= 9 cannot be met"),
        (["--minimise", "volume"], "volume does not depend on parameters.size"),
    ],
)
def test_a_goal_that_cannot_be_reached_is_told(goal, message, case, tmp_path, capsys):
    flags = ["--for", KEYS[0], "--bounds", KEYS[0], 0, 2, "--out", tmp_path, "--no-plots"]
    assert mvpe("optimise", case, *goal, *flags) == 1
    assert message in capsys.readouterr().err.splitlines()[-1] and not stored(tmp_path)["converged"]


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (
            ["--minimise", "2 * integral.lef"],
            "--minimise: unknown column 'lef'. Did you mean 'left'",
        ),
        (["--minimise", "left / size"], "Write parameters.size"),
        (["--minimise", "left * parameters.shape"], "uses t, which is not one number"),
        (["--minimise", "min.drug"], "min.drug cannot be differentiated"),
        (["--minimise", "left > 1"], "may not use '>'"),
        (["--minimise", "peak.integral.left"], "both a peak and an integral"),
        (["--minimise", "left", "--subject-to", "left"], "must compare two results"),
    ],
)
def test_a_bad_goal_is_refused(goal, message, case, tmp_path, capsys):
    assert mvpe("optimise", case, *goal, "--for", KEYS[0], "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
