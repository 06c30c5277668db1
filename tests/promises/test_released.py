"""The flags of a release are still there, and its problems keep their results."""

import json
import re
from collections import defaultdict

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
def test_the_papers_case_and_its_tissue_keep_their_values(record):
    for name, tables in release.cases().items():
        assert_within(record["cases"][name], tables, name)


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
    if name == "cartilage":  # its steps adapt, and are no longer the release's
        assert_within_the_tolerance(before["history"], now["history"], 2e-3)
        return
    assert set(before["files"]) <= set(now["files"])
    for part in ("history", "final"):
        present = summed({key: now[part][key] for key in before[part]})
        for key, values in summed(before[part]).items():
            if key != "newton":
                assert abs(present[key] - values).max() <= 1e-6 * abs(values).max(), key


def summed(columns):
    """With the sides' forces and outflows added up: the release shared them wrongly at corners."""
    sums = defaultdict(float)
    for key, values in columns.items():
        sums[re.sub(r"^(force|outflow)\.\w+", r"\1", key)] += np.array(values)
    return sums


def assert_within_the_tolerance(before, now, tolerance):
    common, old, new = np.intersect1d(before["t"], now["t"], return_indices=True)
    assert len(common) > 10
    for key in ("volume", "strain_energy", "centre.p", "rim.ux", "force.top.y"):
        miss = np.take(now[key], new) - np.take(before[key], old)
        assert abs(miss).max() <= 3 * tolerance * np.ptp(before[key]), key


@every_release
def test_gradients_keep_their_values(record):
    for column, gradient in release.gradients().items():
        assert gradient == pytest.approx(record["gradients"][column], rel=1e-6)
