import pytest
from verification import manufactured, order

# test_paper.py holds P1 strain to the values of an independent code.
both_strains = pytest.mark.parametrize(
    "strain", ["DG0", pytest.param("P1", marks=pytest.mark.slow)]
)


def orders(coarse, fine):
    return {field: order([2, 1], [coarse[field], fine[field]]) for field in coarse}


@both_strains
@pytest.mark.parametrize(
    ("dimension", "cells"), [(2, 8), pytest.param(3, 4, marks=pytest.mark.slow)]
)
def test_orders_in_space(dimension, cells, strain):
    found = orders(
        *(manufactured.errors(dimension, strain, n, n * n // 4) for n in (cells, 2 * cells))
    )
    assert found["w"] > 1.8 and found["p"] > 1.8
    assert found["ε"] > {"DG0": 0.95, "P1": 1.8}[strain]


@both_strains
def test_order_in_time(strain):
    found = orders(*(manufactured.errors(2, strain, 4, steps, waviness=0) for steps in (8, 16)))
    assert list(found.values()) == pytest.approx([1, 1, 1], abs=0.05)


@pytest.mark.slow
@both_strains
def test_second_order_in_time(strain):
    runs = (manufactured.errors(2, strain, 4, steps, waviness=0, order=2) for steps in (32, 64))
    assert min(orders(*runs).values()) > 1.9


def test_every_term_matters():
    """A term dropped from the strong form stands for one wrongly present in the solver."""
    run = manufactured.Run(2, "DG0", 8, 16)
    right = run.errors()
    for term in manufactured.TERMS:
        for weight in (0, -1):
            wrong = run.errors({term: weight})
            assert any(wrong[field] > 1.5 * right[field] for field in right), (term, weight)
