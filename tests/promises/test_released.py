"""Programs written against a release keep working, and keep their results."""

import json

import numpy as np
import pytest
from helpers import STORED
from promises import release

RECORDS = {
    path.stem.removeprefix("release_"): json.loads(path.read_text())
    for path in sorted(STORED.glob("release_*.json"))
}
every_release = pytest.mark.parametrize("record", RECORDS.values(), ids=list(RECORDS))


@every_release
def test_every_name_takes_its_arguments(record):
    now = release.signatures()
    for name, before in record["signatures"].items():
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


@every_release
def test_every_flag_is_there(record):
    now = release.flags()
    for command, flags in record["flags"].items():
        assert set(flags) <= set(now[command]), command


def assert_within(before, now, key):
    if isinstance(before, dict):
        for name, value in before.items():
            assert_within(value, now[name], f"{key}.{name}")
    else:
        assert now == before, key


@every_release
def test_the_bundled_cases_and_the_defaults_keep_their_values(record):
    assert_within(record["cases"], release.cases(), "cases")


@pytest.mark.parametrize(
    ("commit", "name"),
    [
        pytest.param(commit, name, marks=[pytest.mark.slow] if name == "species" else [])
        for commit in RECORDS
        for name in RECORDS[commit]["runs"]
    ],
)
def test_runs_keep_their_results(commit, name):
    before, now = RECORDS[commit]["runs"][name], release.run(name)
    assert set(before["files"]) <= set(now["files"])
    assert list(now["history"])[: len(before["history"])] == list(before["history"])
    tolerance = 1e-8 if name == "iterative" else 1e-10  # the solvers' own
    for part in ("history", "final"):
        for key, values in before[part].items():
            if (name, key) != ("iterative", "newton"):
                miss = abs(np.subtract(now[part][key], values)).max()
                assert miss <= tolerance * np.abs(values).max(), key


@every_release
def test_gradients_keep_their_values(record):
    for column, gradient in release.gradients().items():
        assert gradient == pytest.approx(record["gradients"][column], rel=1e-9)
