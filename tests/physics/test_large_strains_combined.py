"""The laws for large strains together with each other, and with the solvers, MPI and gradients."""

import pytest
from helpers import (
    assert_right_gradients,
    carrying,
    central_difference,
    final,
    layered,
)
from verification.hyperelastic import LAWS, squeezed

import mvpe_fd as mv

slow = pytest.mark.slow
GROWING = {
    "material.law": "neo-hookean",
    "regions.core.law": "holmes-mow",
    "regions.core.stiffening": 1.5,
    "regions.core.growth": "rate * exp(mean_stress)",
    "parameters.rate": 0.5,
    "relaxation.fast": {"mu": 0.6, "lambda": 0.2, "time": 0.2, "region": "core"},
    "fibres.a": {"direction": [1, 0.5], "modulus": 2, "stiffening": 5},
    "material.kappa": [[0.02, 0.005], [0.005, 0.01]],
    "initial.strain": 0.05,
}
KEYS = [
    "regions.core.stiffening", "parameters.rate", "relaxation.fast.mu", "relaxation.fast.lambda",
    "relaxation.fast.time", "fibres.a.stiffening", "material.kappa.1.1", "material.alpha",
    "initial.strain", "material.young",
]  # fmt: skip
# One region keeps the paper's law, and another states its energy.
MIXED = GROWING | {
    "material.law": None,
    "regions.rim": {"where": "y > 0.8", "energy": "c * (I2 - 3 - 4*log(Je)) + log(Je)^2"},
    "parameters.c": 0.4,
    "relaxation.fast.region": None,
}


def growing(changes=None):
    return layered(changes=GROWING | (changes or {}))


def test_gradients_by_the_new_keys():
    assert_right_gradients(growing(), "a.uy", KEYS)


def test_another_law_is_not_resumed(tmp_path):
    mv.run(growing({"time.end": 0.1}), tmp_path, plots=False)
    with pytest.raises(mv.InputError, match="material.law"):
        mv.run(growing({"material.law": None}), tmp_path, resume=True)


@slow
def test_a_gradient_by_remodelling_that_is_still_zero():
    problem = squeezed(LAWS["neo-hookean"])
    found = mv.sensitivity(problem, "force.top.y", ["material.alpha"]).gradient["material.alpha"]
    wanted = central_difference(
        problem, "material.alpha", lambda p: final(p).measures["force.top.y"]
    )
    assert found == pytest.approx(wanted, rel=1e-6)
    swept = mv.sweep(problem, "material.alpha", [0, 1], of="force.top.y")["force.top.y"]
    assert swept[1] == pytest.approx(
        final(problem.replace({"material.alpha": 1})).measures["force.top.y"]
    )


@slow
def test_a_gradient_by_ogdens_exponent():
    problem, key = squeezed(LAWS["ogden"]), "material.exponent"
    assert mv.sensitivity(problem, "strain_energy", [key], verify=True).taylor[key] > 1.9


@slow
@pytest.mark.parametrize(
    "problem",
    [
        growing(MIXED),
        growing({"method.degree": 2}),
        growing({"method.strain": "P1", "time.tolerance": 1e-2}),
        carrying(GROWING),
    ],
    ids=["mixed laws", "degree 2", "P1 and a tolerance", "species"],
)
def test_both_solvers_and_their_gradients_agree(problem):
    keys = ["relaxation.fast.time", "regions.core.stiffening"]
    direct, iterative = (
        mv.sensitivity(problem.replace({"method.solver": solver}), "corner.uy", keys, verify=True)
        for solver in ("direct", "iterative")
    )
    assert min(direct.taylor.values()) > 1.9
    assert iterative.gradient == pytest.approx(direct.gradient, rel=1e-4)


@slow
@pytest.mark.parametrize("changes", [GROWING, MIXED], ids=["hyperelastic", "mixed laws"])
def test_small_strains_give_the_papers_model(changes):
    def result(laws, size):
        problem = layered(changes=changes | {"regions.rim": None} | laws)
        loads = [
            k
            for k, name, _ in problem.quantities()
            if k.startswith(("load", "initial", "boundary")) or name in ("growth", "active_stress")
        ]
        scaled = {key: times(problem[key], size) for key in loads}
        return final(problem.replace(scaled)).arrays()["u"]

    def times(value, size):
        return [times(v, size) for v in value] if isinstance(value, list) else f"{size} * ({value})"

    linear = {"material.law": None, "regions.core.law": None, "regions.core.stiffening": None}
    for size in (1e-2, 1e-4):
        paper = result(linear, size)
        assert abs(result({}, size) - paper).max() < size * abs(paper).max()
