"""A case that states its physics alone gets the right answer, or is asked for what is open."""

import dataclasses
import json
import tomllib

import pytest
from helpers import final, mvpe, read_csv

import mvpe_fd as mv

CASE = """
mesh = {cells = [30], size = [3], grading = [0.05]}
material = {mu = 0.25, lambda = 0.5, kappa = 0.1}
boundary.left.displacement = [0]
boundary.right = {normal_traction = -0.02, pressure = 0}
time.end = 2000
probes.top = [3]
"""
SETTLED = 3 / 1.02 - 3  # the linear law has ε = 1 − 1/J in 1D, and the confined modulus is 1
ZERO_BESIDE_A_STIFFNESS = ("rho", "mu1", "mu2", "alpha")


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def bare(changes):
    return mv.Problem(mesh=mv.Box([4, 4]), time=mv.Time(end=1)).replace(changes)


def test_a_column_that_states_only_its_physics_settles_and_records_its_defaults(case, tmp_path):
    assert mvpe("run", case, "--out", tmp_path / "out", "--no-plots") == 0
    assert read_csv(tmp_path / "out/history.csv")["top.ux"][-1] == pytest.approx(SETTLED, rel=1e-4)
    stored = tomllib.loads((tmp_path / "out/resolved.toml").read_text())
    assert (stored["format"], stored["time"]["tolerance"], stored["time"]["order"]) == (2, 1e-3, 2)
    assert [stored["material"][name] for name in ZERO_BESIDE_A_STIFFNESS] == [0] * 4


def test_a_case_without_a_stiffness_has_the_papers_tissue():
    assert bare({}).material == mv.load_case("paper").material


@pytest.mark.parametrize(
    "stiffness",
    [
        {"material.young": 3, "material.poisson": 0.2},
        {"material.energy": "(I1 - 3) / 2 - log(Je) + log(Je)^2"},
        {"regions.all": {"where": "x > -1", "mu": 3, "lambda": 2}},
    ],
)
def test_a_stiffness_takes_nothing_from_the_papers_tissue(stiffness):
    problem = bare(stiffness | {"material.kappa": 1})
    assert [problem[f"material.{name}"] for name in ZERO_BESIDE_A_STIFFNESS] == [0] * 4
    with pytest.raises(mv.InputError, match="material.kappa: this key is missing"):
        bare(stiffness)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material.mu": 2}, "a modulus is missing"),
        ({"material.poisson": 0.2}, "a modulus is missing"),
        ({"regions.a": {"where": "x < 0.5", "mu": 1, "lambda": 1}}, "missing outside the regions"),
        ({"material.mu": 3, "material.lambda": -2}, "does not resist a change of volume"),
        ({"material.energy": "(I1 * Je^(-2/3) - 3) / 2"}, "Add a term such as"),
        ({"method.petsc.snes_rtol": 1e-3}, "method.tolerance decides"),
    ],
)
def test_what_is_open_or_meaningless_is_refused(changes, message):
    with pytest.raises(mv.InputError, match=message):
        mv.Simulation(bare(changes | {"material.kappa": 1, "boundary.left.velocity": [0, 0]}))


def test_replace_is_an_edit_but_a_study_varies_its_keys_alone():
    tissue = mv.Problem(
        mesh=mv.Box([8]),
        boundary={"left": mv.Boundary(velocity=[0]), "right": mv.Boundary(traction=[0.1])},
        time=mv.Time(step=0.1, end=0.1),
    )
    with pytest.raises(mv.InputError, match="takes nothing from the paper's tissue"):
        tissue.replace({"material.mu": 2})
    stated = dataclasses.replace(tissue, material=dataclasses.replace(tissue.material, mu=2))
    swept = mv.sweep(tissue, "material.mu", [2], of="force.left.x")
    assert swept["force.left.x"][0] == pytest.approx(final(stated).measures["force.left.x"], 1e-10)


def test_a_step_asks_for_fixed_steps_also_when_it_is_set_later(case):
    problem = mv.load_case(case)
    assert problem.time.tolerance == 1e-3
    assert problem.replace({"time.step": 1}).time.tolerance is None


def test_format_1_is_refused_until_it_states_what_it_would_lose(case):
    case.write_text("format = 1" + CASE)
    with pytest.raises(mv.InputError, match="it inherited mu1 = 1, mu2 = 1, alpha = 1 from"):
        mv.load_case(case, {"material.rho": 0})
    assert mv.load_case(case, {f"material.{name}": 0 for name in ZERO_BESIDE_A_STIFFNESS})


def test_format_1_as_a_release_stored_it_keeps_that_releases_defaults(case):
    case.write_text(f'format = 1{CASE}[versions]\nmvpe_fd = "0.3.0"')
    material = mv.load_case(case).material
    assert (material.rho, material.alpha, material.law) == (1, 1, "linear")


def test_an_end_alone_serves_every_command(case, tmp_path):
    flags = [case, "--out", tmp_path, "--no-plots"]
    assert mvpe("sensitivity", *flags, "--of=top.ux", "--wrt=material.mu") == 0

    assert mvpe("sweep", *flags, "--of=top.ux", "--over", "material.mu", 0.25) == 0
    swept = read_csv(tmp_path / "sweep.csv")
    assert swept["top.ux"] == pytest.approx([SETTLED], rel=1e-4)
    assert swept["dtop.ux"] == pytest.approx([2 * 0.06 / 1.02**2], rel=1e-3)

    (tmp_path / "data.csv").write_text(f"t,top.ux\n1500,{SETTLED}\n2000,{SETTLED}\n")
    data = ["--data", tmp_path / "data.csv", "--set=material.mu=0.3"]
    assert mvpe("fit", *flags, *data, "--for=material.mu") == 0
    fitted = json.loads((tmp_path / "fit.json").read_text())["parameters"]
    assert fitted == pytest.approx({"material.mu": 0.25}, rel=1e-3)
