import tomllib

import pytest
from helpers import mvpe, python

import mvpe_fd as mv
from mvpe_fd.case.case_file import BUNDLED, case_text, parse_value

PAPER = (BUNDLED / "paper.toml").read_text()
MISTAKES = {
    "material.kapa=1": "material.kapa: unknown key 'kapa'. Did you mean 'kappa'?",
    "materials.kappa=1": "Did you mean 'material'?",
    "boundary.lft.pressure=0": "Did you mean 'left'? Choose from: left, right, bottom, top",
    "regions.skin.alpha=1": "regions.skin: unknown cell group",
    "material.kappa=-1": "material.kappa: must be zero or positive",
    "material.kappa=x - 0.5": "material.kappa: must be zero or positive",
    "material.mu=nan": "material.mu: must be a finite number",
    "material.mu=true": "material.mu: must be a number or an expression",
    "material.mu=sqrt(-x)": "material.mu: must be finite",
    "material.lambda=-3": "material.lambda: the bulk modulus",
    "material.alpha=-20": "material.alpha: time.step is too long",
    "material.young=3": "conflicts with material.young",
    "material.mu=z": "material.mu: unknown name 'z'",
    "material.mu=[1, 2]": "material.mu: must be one number",
    "load.body_force=[0, 0, 1]": "load.body_force: must be a list of 2",
    "load.body_force.2=1": "load.body_force.2: there is no entry",
    "load.growth=[[0, 1], [0, 0]]": "load.growth: the matrix must be symmetric",
    "load.growth=[1, 2]": "load.growth: must be a scalar or a 2 × 2 matrix",
    "load.fluid_source=1/(t - 0.1)": "load.fluid_source: must be finite",
    "boundary.top.pressure=1/x": "boundary.top.pressure: must be finite",
    "regions.a.where=x > 2": "regions.a.where: 'x > 2' holds at the centre of no cell",
    "regions.a.where=x + 2": "regions.a.where: must be a condition",
    "regions.a.where=x > t": "regions.a.where: unknown name 't'",
    "probes.far=[1.01, 0.5]": "probes.far: (1.01, 0.5) is outside",
    "probes.@sum=[0, 0]": "probes.@sum: a name cannot",
    "boundary.top.inflow=1": "boundary.top.pressure conflicts with boundary.top.inflow",
    "boundary.left.velocity_x=0": "boundary.left.velocity conflicts with",
    "boundary.left.traction=[1, 0]": "boundary.left.traction conflicts with boundary.left.velocity",
    "boundary.left.normal_traction=1": "boundary.left.normal_traction conflicts",
    "boundary.4.pressure=1": "boundary.4.pressure conflicts with boundary.top.pressure",
    "boundary.top.velocity_z=0": "boundary.top.velocity_z: the mesh is 2D",
    "mesh.cells=[100000, 100000]": "mesh.cells: this makes more than the limit",
    "mesh.cells=[2.5, 2]": "mesh.cells: must be a list",
    "time.step=0": "time.step: must be positive",
    "time.step=1e-30": "time.step: time.end needs more than the limit",
    "time.order=3": "time.order: must be 1 or 2",
    "time.tolerance=1": "time.tolerance: must be from",
    "time.stops=3": "time.stops: must be a list",
    "output.times=[1, -1]": "output.times.1: must be zero or positive",
    "output.every=0": "output.every: must be positive",
    "units.length=1": "units.length: must be a label",
    "method.beta=autoo": "Did you mean 'auto'?",
    "parameters.pul=3": "parameters.pul is in no expression",
    "parameters.pi=3": "parameters.pi",
    "kappa=3": "kappa: expected a dotted key",
    "material.kappa": "write it as KEY=VALUE",
}


@pytest.mark.parametrize("setting", MISTAKES)
def test_a_mistake_is_named_and_nothing_is_written(setting, tmp_path, capsys):
    assert mvpe("run", "paper", "--set", setting, "--out", tmp_path / "out") == 2
    assert MISTAKES[setting] in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[material]\nrho = 0",
            "against translation in x, translation in y, rotation in the xy plane",
        ),
        ("[material]\nrho = 0\n[boundary.left]\nvelocity_x = 0", "against translation in y, so"),
        (
            "[material]\nrho = 0\n[boundary.left]\nvelocity_y = 0\n[boundary.top]\nvelocity_x = 0",
            "against rotation",
        ),
        ('[boundary.all]\nwhere = "x > -1"\nvelocity = [0, 0]', "sealed and clamped"),
        (
            "[boundary]\nleft.velocity_x = 0\nright.velocity_x = 0\n"
            "top.velocity_y = 0\nbottom.velocity_y = 0",
            "sealed",
        ),
        ('[material]\nmu1 = 0\nmu2 = 0\n[method]\nbeta = "paper"', "needs viscosity"),
        ("[material]\nyoung = 1", "a modulus is missing"),
        ("[material]\nmu = 0,5", "line 8"),
    ],
)
def test_problems_without_a_unique_solution(text, message, tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        f"[mesh]\ncells = [3, 3]\n[time]\nstep = 1\nend = 1\n\n{text}\n"
    )
    assert mvpe("check", tmp_path / "case.toml") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_saved_on_windows(encoding, tmp_path):
    (tmp_path / "case.toml").write_bytes(
        f"# µ\n{PAPER}".replace("\n", "\r\n").encode(encoding, "replace")
    )
    assert mv.load_case(tmp_path / "case.toml").tables() == mv.load_case("paper").tables()


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "case.toml").write_text(PAPER.replace("format = 2", "format = 3"))
    with pytest.raises(mv.InputError, match="format 3"):
        mv.load_case(tmp_path / "case.toml")


def test_the_resolved_case_reads_back(tmp_path):
    name = 'a.b "c" $x_$'
    problem = mv.load_case(
        "indentation", {f"regions.{name}.where": "x < 0.01", f"probes.{name}": [0, 0]}
    )
    (tmp_path / "resolved.toml").write_text(case_text(problem, {"mvpe_fd": "1"}))
    stated = problem.replace({"time.order": 2, "method.degree": 1})
    assert mv.load_case(tmp_path / "resolved.toml").tables() == stated.tables()
    assert name in tomllib.loads((tmp_path / "resolved.toml").read_text())["regions"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (".5", 0.5),
        ("auto", "auto"),
        ('"P1"', "P1"),
        ("[4, 4]", [4, 4]),
        ("[0, min(t, 1)]", [0, "min(t, 1)"]),
    ],
)
def test_values_on_the_command_line(text, value):
    assert parse_value(text) == value


def test_help_check_and_mistakes_do_not_import_firedrake():
    script = """
import sys
from mvpe_fd.cli import main
assert main(["run", "paper", "--set", "probes.a=[2, 2]"]) == 2
assert main(["check", "wound", "--set", "material.alpha=-0.01", "--set", "method.beta=0"]) == 0
assert not {"firedrake", "scipy", "matplotlib"} & set(sys.modules)
main(["--help"])
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
    assert all(
        text in result.stdout
        for text in ("UNSTABLE", "wound: 200 cells", "mvpe converge", "sensitivity")
    )


@pytest.mark.parametrize(("kappa", "is_at_risk"), [(1e-6, True), (1, False)])
def test_check_tells_when_later_steps_can_oscillate(kappa, is_at_risk, capsys):
    assert mvpe("check", "paper", "--set=time.end=1", f"--set=material.kappa={kappa}") == 0
    assert ("oscillations can return" in capsys.readouterr().out) == is_at_risk


def test_every_public_name_loads():
    assert all(getattr(mv, name) for name in mv.__all__)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", "paper", "--over", "material.alpha", "0,0.02,0.05"], "values by spaces"),
        (["run", "nofile.toml"], "nofile.toml: no such file.\n"),
        (["run", "wound.toml"], "For the bundled case, write wound."),
        (["run", "wund"], "Did you mean 'wound'?"),
        (["run", "wound", "--set", "regions.wund.alpha=1"], "Did you mean 'wound'?"),
        (["run", "wound", "--set", "boundary.egde.inflow=1"], "Did you mean 'edge'?"),
        (["run", "burn", "--set", "species.n.diffusion=0"], "Did you mean 'N'?"),
        (["run", "quoted.toml"], "format: must be a number without quotes"),
    ],
)
def test_the_real_cause_is_named(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quoted.toml").write_text(PAPER.replace("format = 2", 'format = "2"'))
    assert mvpe(*arguments) == 2
    assert message in capsys.readouterr().err
