"""No command replaces a file that the case reads, or one that is not its own."""

from pathlib import Path

import pytest
from helpers import mvpe

import mvpe_fd as mv

CASE = """
mesh.cells = [8]
material = {mu = 1, lambda = 0, kappa = 1}
boundary = {left.velocity = [0], right = {normal_traction = -0.01, pressure = 0}}
time = {step = 1, end = 2}
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)


def test_an_input_is_never_replaced(capsys):
    assert mvpe("run", "case.toml", "--out=.", "--no-plots") == 0
    before = Path("history.csv").read_text()
    Path("case.toml").write_text(CASE + 'tables.a = {file = "history.csv", columns = ["t", "tv"]}')
    for flags in ([], ["--overwrite"], ["--resume"]):
        assert mvpe("run", "case.toml", "--out=.", *flags) == 2
        complaint = capsys.readouterr().err
        assert "would replace the input" in complaint and "--overwrite" not in complaint
    with pytest.raises(mv.InputError, match="would replace the input"):
        mv.run(mv.load_case("case.toml"), ".", overwrite=True)
    assert Path("history.csv").read_text() == before


@pytest.mark.parametrize(
    ("name", "command"),
    [("history.csv", ["run"]), ("sweep.png", ["sweep", "--over", "material.mu", 1])],
)
def test_a_users_file_with_the_name_of_a_result_is_never_replaced(name, command, capsys):
    Path(name).write_text("mine")
    assert mvpe(command[0], "case.toml", *command[1:], "--out=.", "--overwrite") == 2
    assert "no record" in capsys.readouterr().err and Path(name).read_text() == "mine"


def test_pictures_of_another_run_need_overwrite_and_old_ones_go_with_their_run():
    assert mvpe("run", "case.toml", "--out=a") == mvpe("run", "case.toml", "--out=b") == 0
    assert mvpe("plot", "b", "--out=a") == 2
    assert mvpe("plot", "b", "--out=c") == mvpe("plot", "b", "--out=c") == 0
    assert mvpe("plot", "a", "--out=c") == 2 and mvpe("plot", "a", "--out=c", "--overwrite") == 0
    assert mvpe("plot", "a", "--format=pdf") == 0 and Path("a/history.pdf").exists()
    assert mvpe("run", "case.toml", "--out=a", "--overwrite", "--no-plots") == 0
    assert not list(Path("a").glob("*.pdf"))


def test_a_users_picture_in_the_folder_of_a_run_is_kept_and_so_is_its_stored_case():
    assert mvpe("run", "case.toml", "--out=a", "--no-plots", "--animate") == 0
    assert mvpe("run", "a/resolved.toml", "--out=a", "--overwrite") == 2
    Path("a/history.png").write_text("mine")
    assert mvpe("plot", "a") == mvpe("run", "case.toml", "--out=a", "--overwrite") == 2
    assert Path("a/history.png").rename("history.png").read_text() == "mine"
    assert mvpe("run", "case.toml", "--out=a", "--overwrite", "--no-plots") == 0


def test_check_replaces_only_its_own_picture():
    Path("mesh.png").write_text("mine")
    flags = ["check", "case.toml", "--plot", "--out=."]
    assert mvpe(*flags) == 2 and Path("mesh.png").read_text() == "mine"
    assert mvpe(*flags, "--overwrite") == mvpe(*flags) == 0
