"""Valid problems that are probably not what was meant."""

import subprocess

import pytest
from helpers import ENVIRONMENT, command, final, mvpe

import mvpe_fd as mv

CASE = """
[mesh]
cells = [40]
size = [0.1]
[material]
young = 3000
poisson = 0.45
kappa = 1e-9
[boundary]
left.velocity = [0]
right.pressure = 0
[time]
step = 1e6
end = 3e6
[probes]
top = [0.1]
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_a_column_settles_under_its_buoyant_weight_and_a_hydrostatic_start_warns(case, caplog):
    buoyant = mv.load_case(case, {"load.body_force": ["-(1040 - 1000) * 9.81"]})
    modulus = 3000 * 0.55 / (1.45 * 0.1)
    settlement = 40 * 9.81 * 0.1**2 / (2 * modulus)
    assert final(buoyant).measures["top.ux"] == pytest.approx(-settlement, rel=5e-3)
    assert not caplog.messages
    mv.Simulation(buoyant.replace({"initial.pressure": "9810 * (0.1 - x)"}))
    assert "Darcy's law has no gravity" in caplog.text


def test_the_estimate_of_the_disk(case, tmp_path, capsys):
    flags = ["paper", "--set=mesh.cells=[64, 64]", "--set=method.strain=DG0"]
    assert mvpe("check", *flags) == mvpe("run", *flags, "--no-plots", "--out", tmp_path) == 0
    estimate = float(capsys.readouterr().out.split(" MB of disk")[0].split()[-1]) * 1e6
    used = sum(path.stat().st_size for path in (tmp_path / "fields").iterdir())
    assert used <= estimate < 1.3 * used


@pytest.mark.parametrize(
    ("cells", "status", "text"),
    [(2000, 2, "mesh.cells"), pytest.param(560, 1, "memory", marks=pytest.mark.slow)],
)
def test_too_little_memory_gets_a_message(cells, status, text, tmp_path):
    run = command("-m", "mvpe_fd", "run", "paper", f"--set=mesh.cells=[{cells}, {cells}]")
    limited = ["bash", "-c", 'ulimit -v 2500000; exec "$@"', "-", *run]
    result = subprocess.run(limited, env=ENVIRONMENT, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    assert text in result.stderr and "Traceback" not in result.stderr
