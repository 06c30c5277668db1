import shutil
import subprocess

from helpers import ENVIRONMENT, ROOT


def test_a_second_checkout_runs_its_own_code(tmp_path):
    for name in ("mvpe_fd", "scripts"):
        shutil.copytree(ROOT / name, tmp_path / "a copy" / name)
    for name in ("run", "setup.cfg"):
        shutil.copy(ROOT / name, tmp_path / "a copy")
    with (tmp_path / "a copy/mvpe_fd/__init__.py").open("a") as file:
        file.write('__version__ = "other"\n')
    command = [tmp_path / "a copy/run", "mvpe", "--version"]
    result = subprocess.run(command, cwd=ROOT, env=ENVIRONMENT, capture_output=True, text=True)
    assert result.stdout == "mvpe_fd other\n", result.stderr


def test_another_version_of_firedrake_is_refused(tmp_path):
    (tmp_path / "firedrake-2025.4.2.dist-info").mkdir()
    (tmp_path / "firedrake-2025.4.2.dist-info/METADATA").write_text(
        "Name: firedrake\nVersion: 2025.4.2\n"
    )
    environment = ENVIRONMENT | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run([ROOT / "run", "true"], env=environment, capture_output=True, text=True)
    assert result.returncode == 2
    assert "needs Firedrake 2026.10" in result.stderr and "has 2025.4.2" in result.stderr
