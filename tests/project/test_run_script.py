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
