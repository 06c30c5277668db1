"""The pressure in a loaded, almost impermeable column, whose exact value is the load."""

import memory
import numpy as np
import pytest
from helpers import assert_same_fields, final, small
from verification import column, order

import mvpe_fd as mv


@pytest.mark.parametrize(("dimension", "cells", "limit"), [(2, 20, 0.015), (3, 8, 0.02)])
def test_auto_keeps_the_overshoot_small_on_any_cells(dimension, cells, limit):
    kinds = ("structured", "unstructured", "stretched", "graded")
    results = {kind: column.overshoot(column.column(kind, dimension, cells)) for kind in kinds}
    assert all(overshoot <= limit for overshoot, _ in results.values())
    # The results show the drain's pressure on the drain, and so lack half a cell.
    assert results["stretched"][1] == pytest.approx(1 / (2 * cells), rel=1e-3)


def test_without_stabilisation_the_column_overshoots():
    assert column.overshoot(column.column("structured", 2, 20, {"method.beta": 0}))[0] > 1


@pytest.mark.parametrize(
    "changes",
    [
        {"time.end": 0.003},
        {"material.mu1": 1, "material.mu2": 1},
        {"regions.soft.where": "x > 0.85", "regions.soft.mu": 0.005, "regions.soft.lambda": 0.01},
    ],
    ids=["shortened step", "viscous", "regions"],
)
def test_auto_is_monotone_in_1d(changes):
    assert column.overshoot(column.column("graded", 1, 20, changes))[0] < 1e-6


LIMITS = {("DG0", 1): 1e-6, ("DG0", 2): 0.015, ("DG0", 3): 0.02}


def assert_no_oscillation(problem, dimension):
    limit = LIMITS.get((problem.method.strain, dimension), 0.04)
    assert column.held_overshoot(problem.replace(column.DRAINING)) <= limit


@pytest.mark.parametrize("strain", ["DG0", "P1"])
@pytest.mark.parametrize("tissue", column.TISSUES)
def test_100_steps_in_1d(tissue, strain):
    changes = column.TISSUES[tissue] | {"method.strain": strain}
    assert_no_oscillation(column.column("structured", 1, 20, changes), 1)


@pytest.mark.parametrize(
    ("dimension", "kind", "tissue", "strain"),
    [
        (2, "structured", "elastic", "DG0"),
        (2, "structured", "15% load", "DG0"),
        (2, "graded", "changing steps", "DG0"),
        (2, "stretched", "viscous", "DG0"),
        (2, "unstructured", "remodelling", "DG0"),
        (2, "unstructured", "two layers", "DG0"),
        (2, "stretched", "both", "P1"),
        (3, "stretched", "remodelling", "DG0"),
        pytest.param(3, "unstructured", "15% load", "DG0", marks=pytest.mark.slow),
    ],
)
def test_100_steps_in_2d_and_3d(dimension, kind, tissue, strain):
    changes = column.TISSUES[tissue] | {"method.strain": strain}
    assert_no_oscillation(column.column(kind, dimension, 24 // dimension, changes), dimension)


@pytest.mark.parametrize("tissue", column.TISSUES)
@pytest.mark.parametrize("steps", [{"time.order": 2}, {"time.tolerance": 1e-3}], ids=str)
def test_order_2_and_steps_that_adapt(steps, tissue):
    assert_no_oscillation(column.column("structured", 1, 20, column.TISSUES[tissue] | steps), 1)


@pytest.mark.slow
def test_p1_strain_in_3d_at_order_2():
    changes = column.CREEPING | {"method.strain": "P1", "time.order": 2, "time.end": 1}
    problem = column.column("structured", 3, 5, changes | {"method.solver": "iterative"})
    assert_no_oscillation(problem, 3)


@pytest.mark.parametrize("drain", ["weak", "strong"])
@pytest.mark.parametrize("cells", [4, 10, 20])
def test_p1_strain_keeps_its_limit_in_layers_or_the_run_warns(cells, drain, caplog):
    changes = column.TISSUES["two layers"] | {"method.strain": "P1", "method.drain": drain}
    changes |= column.DRAINING if drain == "weak" else {}
    warns = drain == "strong" and cells < 20
    overshoot = column.held_overshoot(column.column("structured", 1, cells, changes))
    assert (overshoot > 0.04) == ("the stiffness jumps" in caplog.text) == warns


@pytest.mark.slow
def test_only_the_memory_keeps_the_column_flat(tmp_path):
    none, papers, ours = memory.draw_column(tmp_path).values()
    assert none > 0.5 and papers > 0.5 and ours < 1e-6


@pytest.mark.slow
def test_the_papers_problem_stays_accurate():
    (papers, _), (ours, _) = memory.paper_errors([{"method.beta": b} for b in ("paper", "auto")])
    assert ours < 0.05 < 0.5 < papers


def test_a_strong_drain_takes_half_a_cell_in_place_of_a_thinner_layer():
    """The last cell bears half the load, and creeps as a drained bar does."""
    h, stress = 1 / 20, 1e-6 / 2
    problem = column.column("structured", 1, 20, column.VISCOUS | {"time.end": 1})
    lost = 1 - final(problem.replace({"method.drain": "strong"})).measures["volume"]
    assert lost == pytest.approx(h * stress / 2 * (1 - 1.1**-10), rel=1e-4)


@pytest.mark.slow
def test_the_drained_volume_is_of_second_order_once_the_layer_is_resolved():
    lost = [memory.lost_volume(cells) for cells in (5120, 10240, 20480)]
    assert order([2, 1], abs(np.diff(lost))) > 1.9


def test_a_split_step_carries_the_memory(caplog):
    problem = small({"load.body_force": [0, 60], "time.step": 0.3, "material.kappa": 1})
    split = final(problem).arrays()
    assert "retried in parts" in caplog.text
    assert_same_fields(split, final(problem.replace({"time.step": 0.15})).arrays(), 1e-9)


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        (column.VISCOUS | {"method.beta": "paper"}, True),
        (column.REMODELLING | {"method.beta": 0.01}, True),
        (column.CREEPING | {"method.beta": 1e-5}, True),
        (column.CREEPING | {"method.beta": "paper", "time.end": 0.1}, False),
        (column.CREEPING | {"method.beta": "paper", "material.kappa": 1e-3}, False),
        ({"method.beta": 0.01}, False),
        (column.CREEPING, False),
    ],
)
def test_a_run_warns_once_just_where_oscillations_return(changes, warns, caplog):
    states = mv.Simulation(column.column("structured", 1, 20, {"time.end": 5} | changes))
    overshoot = max(state.measures["p_max"] for state in states) / column.LOAD - 1
    assert (overshoot > 0.015) == warns == caplog.text.count("oscillations can return")
    assert caplog.text.count('Use beta = "auto", which prevents') == warns


def test_a_small_beta_warns_once_with_a_value_that_does(caplog):
    problem = column.column("structured", 1, 20, {"method.beta": 1e-4, "time.end": 0.3})
    assert mv.Simulation(problem).solve().measures["p_max"] > 1.1 * column.LOAD
    (message,) = (text for text in caplog.messages if "beta" in text)
    advice = float(message.split("beta = ")[2].split()[0])
    assert advice == pytest.approx(0.05**2 / (4 * 0.1 * 2), rel=0.01)
    assert column.overshoot(problem.replace({"method.beta": advice}))[0] < 1e-6
    assert caplog.text.count("method.beta = 0.0001") == 1 == caplog.text.count("too small")


def test_a_drained_cell_does_not_swell_under_tension():
    """A half-space takes up less than 2 √(κ t/(π (2μ + λ))) times the load."""
    pulled = {"boundary.end.normal_traction": 1, "time.end": 5}
    gain = final(column.column("structured", 1, 20, column.VISCOUS | pulled)).measures["volume"] - 1
    assert 0 < gain < 2 * np.sqrt(1e-10 * 5 / (2 * np.pi))
