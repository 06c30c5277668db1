"""The properties of experiments/hunt.py, on seeded problems.

Hypothesis also draws constants from the source, so its examples would change with any edit.
"""

import random
from collections import Counter

import hunt
import pytest
from verification import properties
from verification.random_problems import Draft, Layout

import mvpe_fd as mv

LAYOUTS = [
    Layout(),
    Layout(drive="displacement", steps="order 1"),
    Layout(law="neo-hookean", steps="order 2", features=("oxygen",)),
]


@pytest.mark.parametrize("holds", [*properties.QUICK, properties.a_sweep_agrees])
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.steps)
def test_a_property(layout, holds):
    choose = random.Random(f"{layout} {holds.__name__}").choice
    assert sum(properties.check(holds, Draft.drawn(layout, choose), choose) for _ in range(3))


def test_the_hunt_prints_the_plainest_failure_as_a_case(tmp_path):
    def has_no_viscosity(draft, choose):
        assert not draft.numbers["viscosity"], "it is viscous"

    report = hunt.search(has_no_viscosity, Layout(), 0, 60, Counter())
    (tmp_path / "a.toml").write_text(report)
    found = mv.load_case(tmp_path / "a.toml")
    assert "it is viscous" in report and (found["material.mu1"], found["material.rho"]) == (1e-3, 0)
