import re
import shutil
import subprocess

import pytest
from helpers import ENVIRONMENT, ROOT, python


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


class NewMachine:
    """A checkout on a machine without Firedrake, whose slow set-up steps only log their names."""

    def __init__(self, folder, *managers):
        self.folder = folder
        shutil.copytree(ROOT / "scripts", folder / "scripts")
        for name in ("run", "setup.cfg", "environment.yml"):
            shutil.copy(ROOT / name, folder)
        (folder / "bin").mkdir()
        tools = "bash cksum cut dirname flock mkdir readlink realpath rm touch id"
        for tool in tools.split():
            (folder / "bin" / tool).symlink_to(shutil.which(tool))
        for manager in managers:
            self.step(f"bin/{manager}", manager, 'mkdir -p "$5"')
        self.step("scripts/install-firedrake.sh", "pip", 'touch "$CONDA_PREFIX/stamps/complete"')
        build = 'mkdir -p "$1/stamps"; touch "$1/stamps/complete"'
        self.step("scripts/build-firedrake.sh", "source", build)
        (folder / "scripts/install-requirements.sh").write_text('touch "$2"')

    def step(self, path, name, work):
        """The variable named after it is the status that it fails with."""
        lines = ["#!/bin/sh", f"echo {name} >>{self.folder}/log", f'[ "${name}" ] && exit ${name}']
        (self.folder / path).write_text("\n".join([*lines, work]))
        (self.folder / path).chmod(0o755)

    def run(self, shown="${VIRTUAL_ENV##*/}", **variables):
        """The steps that ./run takes, and something of the environment that its command gets."""
        (self.folder / "log").write_text("")
        variables |= {"PATH": f"{self.folder}/bin", "MVPE_CACHE": f"{self.folder}/cache"}
        command = [self.folder / "run", "bash", "-c", f'echo "{shown}"']
        self.result = subprocess.run(command, env=variables, capture_output=True, text=True)
        steps = (self.folder / "log").read_text().split()
        return steps, self.result.stdout.partition("-20")[0]


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_a_package_manager_is_used_once(manager, tmp_path):
    machine = NewMachine(tmp_path, manager)
    assert machine.run() == ([manager, "pip"], "conda-firedrake")
    assert machine.run() == ([], "conda-firedrake")


def test_without_a_package_manager_firedrake_is_built(tmp_path):
    machine = NewMachine(tmp_path)
    assert machine.run() == (["source"], "firedrake")
    assert "None of micromamba, mamba and conda" in machine.result.stderr


@pytest.mark.parametrize("failure", [{"conda": "1"}, {"pip": "1"}])
def test_if_conda_fails_firedrake_is_built_and_kept(failure, tmp_path):
    machine = NewMachine(tmp_path, "conda")
    steps, environment = machine.run(**failure)
    assert (steps[-1], environment) == ("source", "firedrake")
    assert "conda-forge's libraries failed" in machine.result.stderr
    assert machine.run() == ([], "firedrake")


def test_an_interrupted_set_up_stops_and_resumes(tmp_path):
    machine = NewMachine(tmp_path, "conda")
    assert machine.run(pip="130") == (["conda", "pip"], "")
    assert machine.result.returncode == 130
    assert machine.run() == (["pip"], "conda-firedrake")


def test_the_build_can_be_forced_beside_condas_environment(tmp_path):
    machine = NewMachine(tmp_path, "conda")
    machine.run()
    assert machine.run(MVPE_BUILD="1") == (["source"], "firedrake")
    assert machine.run() == ([], "conda-firedrake")


def test_a_firedrake_that_has_come_since_is_used(tmp_path):
    """As when Apptainer starts an image with the host's home."""
    machine = NewMachine(tmp_path, "conda")
    machine.step("bin/python3", "python", '[ "$IMAGE" ] && echo "2026.10.0 /usr" || true')
    assert machine.run()[1] == "conda-firedrake"
    (tmp_path / "scripts/install-requirements.sh").write_text('mkdir -p "$1/stamps"; touch "$2"')
    assert machine.run("${VIRTUAL_ENV##*/} $PETSC_DIR", IMAGE="1", PETSC_DIR="/opt/petsc")[1]
    assert re.fullmatch(r"overlay-\d+ /opt/petsc\n", machine.result.stdout)


def test_a_containers_petsc_does_not_reach_a_firedrake_that_run_has_made(tmp_path):
    machine = NewMachine(tmp_path, "conda")
    variables = {"PETSC_DIR": "/opt/petsc", "PETSC_ARCH": "default", "MVPE_BUILD": "1"}
    assert machine.run("[$PETSC_DIR$PETSC_ARCH]", **variables) == (["source"], "[]\n")


def test_each_kind_of_processor_has_its_own_compiled_forms(tmp_path):
    machine = NewMachine(tmp_path, "conda")
    machine.step("bin/grep", "grep", 'echo "flags: $FLAGS"')
    folders = set()
    for flags in ("avx2", "avx2", "avx512f"):
        machine.run("$PYOP2_CACHE_DIR", FLAGS=flags)
        folders.add(machine.result.stdout)
    assert len(folders) == 2


def test_macos_is_pointed_to_the_container(tmp_path):
    machine = NewMachine(tmp_path)
    machine.step("bin/uname", "uname", "echo Darwin")
    machine.run()
    assert machine.result.returncode == 2 and "use the container" in machine.result.stderr


def test_a_link_to_the_command_finds_its_checkout(tmp_path):
    (tmp_path / "mvpe").symlink_to(ROOT / "scripts/mvpe")
    result = subprocess.run([tmp_path / "mvpe", "--version"], env=ENVIRONMENT, capture_output=True)
    assert result.stdout.startswith(b"mvpe_fd "), result.stderr


def test_all_tests_and_the_verification_load_without_gmsh():
    hide = "import sys, pytest; sys.modules['gmsh'] = None"
    result = python("-c", f"{hide}; sys.exit(pytest.main(['--collect-only', '-n0']))", cwd=ROOT)
    assert result.returncode == 0, result.stdout[-2000:]


@pytest.mark.parametrize(
    "use", ["mvpe_fd.Simulation", "sys.exit(main(['run', 'paper', '--out', 'out']))"]
)
def test_without_firedrake_one_sentence_names_the_install_page(use, tmp_path):
    hide = "import sys; sys.modules.update(firedrake=None, ufl=None, pyadjoint=None)"
    result = python(
        "-c", f"{hide}; import mvpe_fd; from mvpe_fd.cli import main; {use}", cwd=tmp_path
    )
    assert result.returncode == 1
    last_line = result.stderr.splitlines()[-1]
    assert "needs Firedrake 2026.10" in last_line and "docs/how-to/install.md" in last_line
    assert ("Traceback" in result.stderr) == (use == "mvpe_fd.Simulation")
