"""Cells and chemicals on the moving tissue."""

import numpy as np
import pytest
import ufl
from benchmarks.workloads import burn_problem
from helpers import (
    PLAIN_STEPS,
    carrying,
    central_difference,
    driver_of,
    final,
    history,
    mvpe,
    read_csv,
)
from verification import order, species
from verification.manufactured_variants import WithSpecies

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text

SOLVERS = pytest.mark.parametrize("solver", ["direct", "iterative"])


@pytest.mark.slow
def test_the_coupled_system_converges_at_second_order():
    coarse, fine = (WithSpecies(2, "DG0", n, n * n // 4).errors() for n in (8, 16))
    assert min(order([2, 1], [coarse[name], fine[name]]) for name in fine) > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 2])
def test_growth_dilutes(steps):
    assert order([2, 1], [species.dilution(n, steps) for n in (40, 80)]) > 0.95 * steps


@pytest.mark.slow
@SOLVERS
def test_the_speed_of_a_fisher_wave(solver):
    assert abs(species.fisher_wave(200, {"method.solver": solver})) < 0.01


@SOLVERS
@pytest.mark.parametrize("error", [species.oxygen_in_a_slab, species.dead_core])
def test_oxygen_in_a_slab(error, solver):
    errors = [error(cells, {"method.solver": solver}) for cells in (40, 80)]
    assert order([2, 1], errors) > 1.95 and errors[1] < 1e-4


@pytest.mark.slow
def test_a_front_that_the_fluid_carries():
    assert order([2, 1], [species.front_error(cells) for cells in (100, 200)]) > 1.85
    x, c, _ = species.carried_front(200, 0, {"time.order": 1})
    assert np.interp(-0.5, -c, x) == pytest.approx(0.5, abs=0.005)
    assert c.min() >= 0 and np.diff(c).max() < 1e-10  # the solver's tolerance


@pytest.mark.slow
def test_the_burn_meets_an_independent_solver(caplog):
    found = species.burn_in_1d(100, {"time.tolerance": 3e-3})
    assert found.pop("day") == pytest.approx(species.BURN["day"], abs=0.5)
    assert found == pytest.approx({key: species.BURN[key] for key in found}, abs=0.005)
    assert not caplog.messages


CLOSED = {"boundary.left.species": None, "boundary.top.species_inflow": None, "parameters.k": 0}
FILTERS = {f"boundary.{side}.species_inflow.b": 0 for side in ("bottom", "right")}
WRENCHED = {"material.law": "linear",
    "boundary.right.traction": [0.4, -0.5], "time.end": 1.5, "parameters.D": 1e-3,
    "parameters.chi": 2e7, "species.b.drift": 30,
}  # fmt: skip


@SOLVERS
def test_a_total_is_kept_under_large_deformation_beside_a_held_species(solver):
    changes = WRENCHED | {"parameters.k": 0, "time.tolerance": 0.03, "method.solver": solver}
    rows = history(carrying(changes))
    assert abs(rows["corner.uy"]).max() > 0.3
    assert rows["total.a"] == pytest.approx(rows["total.a"][0], rel=1e-7)
    assert rows["min.a"].min() >= -0.03 * 1e4 and rows["min.b"].min() >= -0.03 * 1e-8


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("steps", [{"time.order": 1}, {"time.tolerance": 0.03}], ids=str)
def test_totals_and_signs_are_kept_under_large_deformation(steps, solver):
    rows = history(carrying(CLOSED | FILTERS | WRENCHED | steps | {"method.solver": solver}))
    assert abs(rows["corner.uy"]).max() > 0.3
    for name, size in (("a", 1e4), ("b", 1e-8)):
        assert rows[f"total.{name}"] == pytest.approx(rows[f"total.{name}"][0], rel=1e-7)
        assert rows[f"min.{name}"].min() >= -1e-15 * size - steps.get("time.tolerance", 0) * size


@pytest.mark.parametrize(
    "changes",
    [
        {"mesh.cells": [2, 2, 2], "method.solver": "iterative"},
        pytest.param({"mesh.axisymmetric": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_what_flows_in_through_a_side_and_spreads_out(changes):
    """A ring of radius 1 has a top of area π, and as much volume."""
    problem = mv.Problem(
        mesh=mv.Box([3, 3]),
        material=mv.Material(kappa=1),
        species={"cells": mv.Species(diffusion=1)},
        boundary={"top": mv.Boundary(species_inflow={"cells": "2 * (t <= 100)"}, pressure=0)},
        time=mv.Time(step=100, end=500),
        method=mv.Method(degree=1),
    )
    assert final(problem.replace(changes)).arrays()["species.cells"] == pytest.approx(200, 1e-6)


def reacting(changes, **tables):
    return species.slab(
        4, 1, mv.Species(), {f"species.{n}": t for n, t in tables.items()} | changes
    )


@SOLVERS
def test_stiff_reactions_between_far_apart_sizes(solver):
    """c ⇌ d at a rate of 1e9, with d in a unit that is 1e12 times as large. e wakes up last."""
    c = {"initial": 1e4, "reaction": "-1e9 * (c - 3e12 * d)"}
    d = {"reaction": "1e-3 * (c - 3e12 * d)", "diffusion": 1}
    rows = history(reacting({"method.solver": solver}, c=c, d=d, e={"reaction": "1e25 * d"}))
    assert [rows[f"total.{n}"][1] for n in "cde"] == pytest.approx([7500, 2.5e-9, 2.5e16], 1e-6)


@pytest.mark.parametrize("seed", [0, 1e-12])
def test_a_root_as_a_source(seed):
    """c′ = √c + seed: it stays at zero without one, and otherwise grows as t²/4."""
    grown = {"parameters.seed": seed, "time.step": 0.01, "time.end": 2}
    total = final(reacting(grown, c={"reaction": "sqrt(c) + seed"})).measures["total.c"]
    assert total == pytest.approx(float(seed > 0), rel=0.05, abs=0)


@pytest.mark.parametrize(("exponent", "gain"), [(2, 4), (3, -8), (0.5, 0)])
def test_powers_of_a_negative_species(exponent, gain):
    problem = reacting({"parameters.n": exponent}, c={"reaction": "d^n"}, d={"initial": -2})
    assert final(problem).measures["total.c"] == pytest.approx(gain)


def test_a_long_step_does_not_turn_the_sign_of_what_grows(caplog):
    logistic = {"initial": 1e-8, "reaction": "c * (1 - c)"}
    assert history(reacting({"time.step": 3, "time.end": 30}, c=logistic))["min.c"].min() > 0
    assert "c grows too fast for the step" in caplog.text
    rows = history(reacting({"time.tolerance": 1e-2, "time.end": 30}, c=logistic))
    assert abs(rows["total.c"] - 1 / (1 + 1e8 * np.exp(-rows["t"]))).max() < 0.1


def test_a_species_that_a_sink_takes_below_zero_is_told(caplog):
    problem = reacting({"time.end": 3}, c={"initial": 1.5, "reaction": -1})
    assert final(problem).measures["min.c"] == pytest.approx(-1.5)
    assert caplog.text.count("species.c: it has fallen to -0.5 at t = 2") == 1


def test_regions_replace_terms_and_functions_of_the_fields_stand_for_them():
    """Two layers in series, between the values 0 and 1."""
    layers = {"regions.tight.where": "x < 0.5", "regions.tight.species.c.diffusion": 1}
    held = {"boundary.left.species.c": 0, "boundary.right.species.c": 1, "time.step": 1e9}
    held |= {"time.end": 1e9, "probes.middle": [0.5]}
    problem = reacting(layers | held, c={"diffusion": lambda f: 3 * f.volume_ratio})
    assert final(problem).measures["middle.c"] == pytest.approx(0.75)


KEYS = ["parameters.D", "parameters.chi", "parameters.k", "parameters.power", "species.b.drift"]


@SOLVERS
def test_gradients_with_roots_of_zero(solver):
    problem = carrying()
    keys = [*KEYS, "boundary.left.species.b", "material.mu1"]
    found = mv.sensitivity(problem.replace({"method.solver": solver}), "total.a", keys, snapshots=2)
    for key in keys:
        slope = central_difference(problem, key, lambda p: final(p).measures["total.a"])
        assert found.gradient[key] == pytest.approx(slope, rel=1e-4), key


def test_the_species_solve_does_not_age():
    """Their diffusion grows a thousandfold, so factors from the first step would not do."""
    changes = {"mesh.cells": [24, 24], "parameters.rise": 3, "parameters.D": 0.1}
    problem = carrying(changes | {"time.end": 1, "method.solver": "iterative"} | PLAIN_STEPS)
    driver = driver_of(problem)
    solver, counts = driver.stepper.newton, []
    for _ in driver.run():
        counts.append((solver.linear.block.iterations, solver._snes.getLinearSolveIterations()))
    assert (counts[-1][0] - counts[-2][0]) / counts[-1][1] < 8


def test_multigrid_for_the_species_gives_the_direct_solvers_result():
    problem = carrying({"mesh.cells": [24, 24], "parameters.D": 100, "time.end": 0.1})
    driver = driver_of(problem.replace({"method.solver": "iterative"}))
    found = mv.State(driver.model, list(driver.run())[-1]).arrays()["a"]
    assert not driver.stepper.scaling.block_is_local
    assert found == pytest.approx(final(problem).arrays()["a"], rel=1e-6)


def test_oxygen_in_a_slab_of_degree_2():
    assert species.oxygen_in_a_slab(80, {"method.degree": 2}) < 1e-4


@pytest.mark.slow
def test_multigrid_solves_stiff_species_with_taxis():
    """Diffusion crosses fifty cells in a step, as it would on a very fine mesh."""
    faster = {"parameters.D_F": 1.2e-3, "parameters.D_c": 3.25, "parameters.chi": 2}
    driver = driver_of(burn_problem(64, True).replace(faster | {"time.end": 2}))
    solver = driver.stepper.newton
    outer = sum(solver._snes.getLinearSolveIterations() for _ in driver.run())
    assert not driver.stepper.scaling.block_is_local
    assert solver.linear.block.iterations / outer < 10


def test_a_map_a_sweep_and_a_fit(tmp_path):
    slab = species.slab(10, 1, mv.Species(diffusion=2, reaction="-9 * c"), {"time.end": 2})
    problem, key = slab.replace({"boundary.right.species.c": 1}), "species.c.diffusion"
    result = mv.sensitivity(problem, "total.c", key, maps=key)
    assert result.maps[key].dat.data_ro.mean() == pytest.approx(result.gradient[key])
    data = {name: history(problem)[name] for name in ("t", "total.c")}
    (tmp_path / "case.toml").write_text(case_text(problem, {}))
    flags = ["--of", "total.c", "--over", key, 1, 2, "--out", tmp_path, "--no-plots"]
    assert mvpe("sweep", tmp_path / "case.toml", *flags) == 0
    swept = read_csv(tmp_path / "sweep.csv")
    assert swept["total.c"][1] == pytest.approx(data["total.c"][-1])
    assert swept["dtotal.c"][1] == pytest.approx(result.gradient[key])
    assert mv.fit(problem.replace({key: 1}), data, key).parameters[key] == pytest.approx(2, 1e-5)


def test_results_pictures_and_restart(tmp_path):
    problem = carrying({"time.end": 0.4})
    mv.run(problem.replace({"time.end": 0.2}), tmp_path, plots=False)
    with pytest.raises(mv.InputError, match="species.b.drift has changed"):
        mv.run(problem.replace({"species.b.drift": 2}), tmp_path, resume=True)
    stored = mv.load_case(tmp_path / "resolved.toml", {"time.end": 0.4})
    state = mv.run(stored, tmp_path, resume=True)
    for name, values in history(problem).items():
        assert read_csv(tmp_path / "history.csv")[name].tolist() == values.tolist(), name
    assert np.load(tmp_path / "final.npz")["b"].min() == state.measures["min.b"]
    assert 'Name="a"' in (tmp_path / "fields/step_000004.vtu").read_text()
    total = state.evaluate(lambda f: f.species["a"] * f.volume_ratio * ufl.dx)
    assert state.measures["total.a"] == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species.N.taxis.C": 1}, "species.N.taxis.C: unknown species 'C'. Did you mean 'c'"),
        ({"boundary.edge.species.n": 1}, "boundary.edge.species.n: unknown species"),
        ({"regions.wound.species.O.initial": 1}, "regions.wound.species.O: unknown species"),
        ({"regions.wound.species.c.difusion": 1}, "difusion: unknown key"),
        ({"species.c.reaction": "NN"}, "species.c.reaction: unknown name 'NN'"),
        ({"species.c.diffusion": -1}, "species.c.diffusion: must be zero or positive"),
        ({"parameters.D_F": -1}, "species.N.diffusion: must be zero or positive"),
        ({"species.c.initial": "N"}, "species.c.initial: cannot depend on N"),
        ({"species.c.taxis": 1}, "species.c.taxis: must be a table"),
        *(({f"species.{n}.initial": 1}, f"species.{n}: this name clashes") for n in "pxuE"),
        ({"parameters.s": "room", "parameters.room": "2 * s"}, "circular: (s|room) uses"),
        ({"parameters.A": "mean_stress", "material.young": "A"}, "cannot depend on mean_stress"),
        ({"parameters.A": "1 + cc"}, "parameters.A: unknown name 'cc'"),
        ({"regions.wound.where": "s > 0"}, "regions.wound.where: cannot depend on c"),
        (
            {"boundary.edge.species_inflow.c": 1},
            "species.c conflicts with boundary.edge.species_inflow.c",
        ),
    ],
)
def test_mistakes_are_refused_by_name(changes, message):
    with pytest.raises(mv.InputError, match=message):
        mv.Simulation(mv.load_case("burn", changes))


def plug(cells, outlet):
    """Fluid with a dye is pressed through a stiff plug, in which the dye is 1 in the end."""
    problem = mv.Problem(
        mesh=mv.Box(cells),
        material=mv.Material(mu=1e6, lambda_=0, kappa=1),
        species={"dye": mv.Species(diffusion=0.05, drift=1)},
        boundary={
            "left": mv.Boundary(velocity=[0] * len(cells), pressure=2, species={"dye": 1}),
            "right": mv.Boundary(),
        },
        time=mv.Time(step=20, end=200),
        method=mv.Method(degree=1),
    )
    return problem.replace(outlet)


POROUS = {"shape": "plane", "tip": [1, 0], "direction": [-1, 0], "touches": "right", "porous": True}


@pytest.mark.parametrize(
    ("cells", "outlet"),
    [
        ([10], {"boundary.right.pressure": 0}),
        ([10], {"boundary.right.inflow": -2}),
        ([6, 6], {"boundary.right.pressure": 0, "boundary.right.where": "y > 0.5"}),
        (
            [6, 6],
            {"boundary.right": None, "boundary.edge": {"where": "x - y > 0.6", "pressure": 0}},
        ),
        ([6, 6], {"tools.plate": POROUS | {"displacement": 1e-5}}),
    ],
)
def test_a_species_that_drifts_leaves_with_the_fluid(cells, outlet):
    assert final(plug(cells, outlet)).arrays()["dye"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "supply"),
    [
        ([4], {"load.fluid_source": 1, "species.dye.reaction": 1}),
        ([4, 4], {"boundary.top": {"inflow": 1, "species_inflow": {"dye": 1}}}),
    ],
)
def test_a_drain_also_lets_out_what_reaches_its_own_vertices(cells, supply):
    sealed = {"boundary.left.pressure": None, "boundary.left.species": None}
    problem = plug(cells, sealed | supply | {"boundary.right.pressure": 0})
    assert final(problem).arrays()["dye"] == pytest.approx(1, abs=1e-3)


def test_fluid_that_enters_brings_no_species_and_a_filter_keeps_them():
    start = {"boundary.right.pressure": 0, "boundary.left.species": None, "species.dye.initial": 1}
    assert final(plug([10], start)).measures["total.dye"] == pytest.approx(0, abs=1e-8)
    filtered = plug([10], start | {"boundary.right.species_inflow.dye": 0})
    assert final(filtered).measures["total.dye"] == pytest.approx(1, rel=1e-8)


def still_bar(cells, species, changes):
    problem = mv.Problem(
        mesh=mv.Box([cells]),
        material=mv.Material(young=3, poisson=0.3, kappa=1),
        species={"c": species},
        boundary={"left": mv.Boundary(velocity=[0]), "right": mv.Boundary(pressure=0)},
        time=mv.Time(step=1, end=2),
    )
    return problem.replace(changes)


@pytest.mark.parametrize("half", [0.05, 1e-4])
def test_an_uptake_that_saturates_stays_before_its_pole(half):
    """As the half-saturation vanishes, it reaches √(2 D/k) into the tissue."""
    oxygen = {"initial": 1, "diffusion": 1, "reaction": f"-100 * c / ({half} + c)"}
    rows = history(still_bar(100, oxygen, {"boundary.right.species.c": 1}))
    assert rows["min.c"].min() >= 0
    assert rows["total.c"][-1] == pytest.approx(0.02**0.5 / 3, rel=0.02 + 5 * half)


def test_a_dose_that_starts_from_next_to_nothing():
    dose = {"reaction": "exp(-((t - 6)/0.2)^2)"}
    total = final(still_bar(4, dose, {"time.step": 0.1, "time.end": 8})).measures["total.c"]
    assert total == pytest.approx(0.2 * np.pi**0.5)


@pytest.mark.parametrize(("cells", "is_warned"), [(50, True), (400, False)])
def test_a_front_that_is_narrower_than_the_cells_is_told(cells, is_warned, caplog):
    """Its speed tends to 2 √(D r) = 0.1 from below."""
    colony = {"initial": "x < 5", "diffusion": 0.025, "reaction": "0.1 * c * (1 - c)"}
    changes = {"mesh.size": [100], "time.step": 1, "time.order": 2, "time.end": 600}
    totals = history(still_bar(cells, colony, changes))["total.c"]
    excess = (totals[600] - totals[400]) / 20 - 1
    assert (excess > 0.03) == is_warned == ("Use cells of 0.25 there" in caplog.text)
    if is_warned:
        stated = float(caplog.text.split("travels about ")[1].split("%")[0]) / 100
        assert stated == pytest.approx(excess, rel=0.3)
