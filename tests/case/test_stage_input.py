"""The problem of each stage, and the mistakes that show before any is solved."""

import dataclasses
import re

import pytest
from helpers import mvpe

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.case.quantities import given
from mvpe_fd.cli.common import checked
from mvpe_fd.fem.domain import mesh_problem

CASE = """
mesh = {cells = [2, 2]}
material = {mu = 1, lambda = 1, kappa = 1}
parameters = {ramp = "min(stage_time, 1)", size = 0.01, long = 3}
boundary.bottom.displacement = [0, 0]
boundary.top.traction = [0.1, -0.2]
tools.wall = {shape = "plane", tip = [1, 1], direction = [-1, 0], touches = "upper", force = 1}
boundary.upper.where = "x > 0.99 and y > 0.5"
boundary.left.pressure = 0

[stages.first]
duration = "long"

[stages.second]
duration = 2
[stages.second.set]
boundary.top.displacement_y = "-size * stage_time"
"boundary.bottom.velocity_x" = 0.1
"tools.wall.displacement" = 0

[stages.last]
kind = "equilibrium"
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_a_key_drops_just_what_conflicts_with_it(case):
    first, *_, last = (own.problem for own in checked(mv.load_case(case)).stages)
    assert first["tools.wall.force"] == 1 and last.tools["wall"].force is None
    assert last["boundary.top.traction"] == [0.1, 0]
    assert last.tables()["boundary"]["bottom"] == {"velocity_x": 0.1, "displacement_y": 0}


def test_the_resolved_case_and_the_check_have_the_protocol(case, capsys):
    problem = mv.load_case(case, {"stages.second.set.boundary.bottom.velocity_x": 0.3})
    case.write_text(case_text(problem, {}))
    assert mv.load_case(case).stages == problem.stages
    assert mvpe("check", case) == 0
    said = capsys.readouterr().out
    assert "3. last: equilibrium, at t = 5" in said and "without tools.wall.force" in said


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("time.end=5", "time.end: the durations of the stages give the end"),
        ("stages.last.kind=equilibrum", "Did you mean 'equilibrium'"),
        ("stages.more.kind=transient", "stages.more.duration: .* needs this key"),
        ("stages.first.duration=-1", "stages.first.duration: must be positive"),
        ("stages.first.duration=t", "only numbers of .parameters."),
        ("stages.last.set.material.mu=-1", "stages.last: material.mu: must be zero or positive"),
        ("stages.last.set.material.law=ogden", "a stage cannot change this"),
        ("stages.last.set.mesh.refine=1", "a stage can change only"),
        ("stages.last.set.parameters.sise=1", "Did you mean 'size'"),
        ("stages.last.set.parameters.long=1", "a duration uses it"),
        ("stages.last.set.tools.wall.tip=[2,0]", "a tool is rigid"),
        ("stages.last.set.species.c.diffusion=1", "values in species, but not their list"),
        (
            "stages.second.set.load.active_stress=ramp",
            "stage_time counts from the start of the run",
        ),
        ("stages.last.set.load.active_stress=2*", "stages.last.set.load.active_stress: '2.*valid"),
        (
            "stages.second.set.material.kappa=abs(stage_time-1)-0.5",
            "stages.second: .* at stage_time = 0.5",
        ),
        ("stages.last.set.load.active_stress=stage_time", "stage_time stays zero"),
        ("stages.last.remove=[material.mu,material.lambda]", "it removes the moduli"),
        (
            'stages.last={kind="oscillation",frequencies=[1],drive="stages.first.duration"}',
            "as the case has it",
        ),
        ("stages.last.remove=[boundary.botom]", "stages.last: .*Did you mean 'bottom'"),
        ("stages.last.remove=[boundary.bottom,tools.wall]", "stages.last: .*no one equilibrium"),
        ('stages.last={kind="oscillation",frequencies=[0],drive="a.b"}', "must be positive"),
        ('stages.last={kind="oscillation",frequencies=[1],drive="parameters.long"}', "would move"),
    ],
)
def test_a_mistake_in_any_stage_is_found_at_once(case, setting, message, capsys):
    assert mvpe("check", case, "--set", setting) == 2
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("of", "message"),
    [
        ("at.secnd.volume", "Did you mean 'second'"),
        ("at.first.peak.volume", "over the whole run"),
        ("integral.outflow.left", "the fluid that leaves in the equilibrium"),
        ("phase.volume", "at.STAGE.phase.volume, for an oscillation"),
    ],
)
def test_a_result_of_no_stage_is_refused(case, of, message, capsys):
    assert mvpe("sensitivity", case, "--of", of, "--wrt", "material.mu") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("loads", "left"),
    [
        ([{"displacement_y": 0.1}, {"normal_traction": 0}], {"normal_traction"}),
        ([{"displacement_y": 0.1}, {"traction": [0, 0]}], {"displacement_y"}),
        ([{"pressure": 0}, {"inflow": 0}], {"inflow"}),
        ([{"displacement_x": 0}, {"displacement_y": 0}], {"displacement_x", "displacement_y"}),
    ],
)
def test_what_stays_on_a_side(case, loads, left):
    """A zero lets go, unless it only ends the load that the side bore along a roller."""
    stages = {
        f"s{index}": mv.Stage(duration=1, set={f"boundary.top.{k}": v for k, v in load.items()})
        for index, load in enumerate(loads)
    }
    problem = dataclasses.replace(mv.load_case(case), stages=stages, tools={})
    last = mesh_problem(problem).stages[-1].problem
    assert set(given(last.boundary["top"])) - {"traction"} == left


def test_a_tool_that_a_stage_adds_is_rigid_in_later_ones(case):
    ball = {"shape": "sphere", "radius": 1, "tip": [0.5, 1], "direction": [0, -1], "touches": "top"}
    changes = {"stages.second.set.tools.ball": ball, "stages.last.set.tools.ball.radius": 2}
    with pytest.raises(mv.InputError, match="a tool is rigid"):
        mv.load_case(case, changes)
