"""Programs written against release cceccc9 keep working, and keep their results."""

import json

import numpy as np
import pytest
from helpers import STORED
from promises import release

RELEASED = json.loads((STORED / "release_cceccc9.json").read_text())


def test_every_name_takes_its_arguments():
    now = release.signatures()
    for name, before in RELEASED["signatures"].items():
        assert name in now
        if before is None:
            continue
        by_position = [entry for entry in before if entry[1] != "KEYWORD_ONLY"]
        assert [entry[:2] for entry in now[name][: len(by_position)]] == [
            entry[:2] for entry in by_position
        ], name
        defaults = {argument: default for argument, _, default in now[name]}
        for argument, _, default in before:
            assert defaults.pop(argument) == default or default == "required", (name, argument)
        assert "required" not in defaults.values(), name


def test_every_flag_is_there():
    now = release.flags()
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(now[command]), command


def assert_within(before, now, key):
    if isinstance(before, dict):
        for name, value in before.items():
            assert_within(value, now[name], f"{key}.{name}")
    else:
        assert now == before, key


def test_the_bundled_cases_and_the_defaults_keep_their_values():
    assert_within(RELEASED["cases"], release.cases(), "cases")


@pytest.mark.parametrize("name", RELEASED["runs"])
def test_runs_with_the_papers_stabilisation_keep_their_results(name):
    before, now = RELEASED["runs"][name], release.run(name)
    assert set(before["files"]) <= set(now["files"])
    assert list(now["history"])[: len(before["history"])] == list(before["history"])
    tolerance = 1e-8 if name == "iterative" else 1e-10  # the solvers' own
    for part in ("history", "final"):
        for key, values in before[part].items():
            if (name, key) != ("iterative", "newton"):
                miss = abs(np.subtract(now[part][key], values)).max()
                assert miss <= tolerance * np.abs(values).max(), key


def test_gradients_keep_their_values():
    for column, gradient in release.gradients().items():
        assert gradient == pytest.approx(RELEASED["gradients"][column], rel=1e-9)
