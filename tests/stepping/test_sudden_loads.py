"""With a tolerance, the whole history is held to it: across jumps, and between the rows."""

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import assert_right_gradients, final, history, python
from scipy.integrate import solve_ivp
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text

# These tests take the linear law to large strains on purpose.
PLAIN = {"law": "linear", "rho": 0, "mu1": 0, "mu2": 0, "alpha": 0}


def disc(changes=None):
    """A sealed disc between frictionless plates."""
    problem = mv.Problem(
        mesh=mv.Box([2, 1], axisymmetric=True),
        material=mv.Material(mu=1, lambda_=0, kappa=1e-3, **PLAIN),
        parameters={"depth": 0.2, "on": -1},
        boundary={
            "bottom": mv.Boundary(displacement_y=0),
            "top": mv.Boundary(displacement_y="-depth * (t > on)"),
        },
        time=mv.Time(end=1, tolerance=1e-4),
        method=mv.Method(degree=1),
    )
    return problem.replace(changes or {})


def force_on_the_disc(depth):
    return 3 * np.log(1 - depth) * np.pi / (1 - depth)


@pytest.mark.parametrize(
    ("depth", "on", "changes"),
    [
        (0.2, -1, {}),
        (0.5, 0.4, {}),
        (-0.3, 0.4, {"time.tolerance": 1e-2}),
        (0.2, 0.4, {"method.solver": "iterative", "time.tolerance": 1e-3}),
    ],
)
def test_a_step_strain_meets_the_tolerance_from_its_first_row(depth, on, changes, caplog):
    problem = disc({"parameters.depth": depth, "parameters.on": on} | changes)
    rows, share = history(problem), 3 * problem.time.tolerance
    after = rows["t"] > max(on, 0)
    assert rows["t"][after][0] < max(on, 0) + 1e-4 and not caplog.messages
    assert rows["volume"] == pytest.approx(np.pi, rel=share)
    assert rows["force.top.y"][after] == pytest.approx(force_on_the_disc(depth), rel=share)


def test_a_sudden_traction_is_eased_in_too(caplog):
    pressed = {"boundary.top.displacement_y": None, "boundary.top.normal_traction": -1.2}
    end = final(disc(pressed)).measures
    height = np.exp(-1.2 / 3)
    assert end["volume"] == pytest.approx(np.pi, rel=3e-4) and not caplog.messages
    assert end["force.top.y"] == pytest.approx(-1.2 * np.pi / height, rel=3e-4)


def test_the_gradient_through_a_step_strain():
    result = mv.sensitivity(disc(), "force.top.y", "parameters.depth", snapshots=5)
    slope = (force_on_the_disc(0.2 + 1e-6) - force_on_the_disc(0.2 - 1e-6)) / 2e-6
    assert result.gradient["parameters.depth"] == pytest.approx(slope, rel=1e-3)


def test_a_run_resumes_just_after_a_jump(tmp_path, monkeypatch):
    monkeypatch.setattr("mvpe_fd.results.writer._SHORTEST_PAUSE", -1)
    monkeypatch.setattr("mvpe_fd.results.writer._PAUSE_PER_COST", -1)
    problem = disc({"time.tolerance": 1e-2})

    def stop(state):
        if state.step == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mv.run(problem, tmp_path, plots=False, fields=False, progress=stop)
    mv.run(problem, tmp_path, plots=False, fields=False, resume=True)
    resumed, whole = mv.Results(tmp_path).history, history(problem)
    assert all(np.array_equal(resumed[name], whole[name]) for name in ("t", "force.top.y"))


def test_a_large_jump_that_a_script_makes_is_told(caplog):
    depth = fd.Constant(0.0)
    for state in mv.Simulation(disc({"boundary.top.displacement_y": depth})):
        depth.assign(-0.1 if state.step else 0)
    assert "a jump that could not be foreseen" in caplog.text


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("depth", "step", "on"), [(0.2, 1, -1), (0.2, 0.25, 0.6), ("0.5 * t", 0.25, -1), (-0.4, 1, -1)]
)
def test_fixed_steps_take_a_large_strain_in_parts(depth, step, on, order):
    steps = {"time.tolerance": None, "time.step": step, "time.order": order, "parameters.on": on}
    rows = history(disc({"parameters.depth": depth} | steps))
    exact = force_on_the_disc(0.5 if depth == "0.5 * t" else depth)
    assert rows["force.top.y"][-1] == pytest.approx(exact, rel=0.01)
    assert len(rows["t"]) == 1 + 1 / step + (on > 0)


def test_the_gradient_through_a_split_step():
    problem = disc({"time.tolerance": None, "time.step": 0.5})
    assert_right_gradients(problem, "force.top.y", ["parameters.depth"])


def maxwell(changes=None):
    """A drained bar with 2μ + λ = 1 under a small load, which is given in units of 1e-6."""
    load = "-1e-6 * (t > 2) * (t <= 6)"
    problem = uniform.bar(load, 10, 10, mu=0.5, lambda_=0, mu1=0, mu2=0, alpha=0.2, kappa=1e8)
    steps = {"time.step": None, "time.tolerance": 1e-3, "probes.base": [0]}
    return problem.replace(steps | (changes or {}))


def creep(t):
    return -1e-6 * ((t > 2) * (t <= 6) + 0.2 * np.clip(t - 2, 0, 4))


def test_the_history_has_the_undrained_pressure():
    assert history(maxwell({"material.kappa": 1e3}))["base.p"].max() == pytest.approx(
        1e-6, rel=3e-3
    )


def test_a_fit_to_a_dense_record_across_jumps():
    t = (np.arange(500) + 0.5) / 50
    start = maxwell({"material.mu": 0.7, "material.alpha": 0.1})
    fit = mv.fit(start, {"t": t, "tip.ux": creep(t)}, ["material.mu", "material.alpha"])
    assert list(fit.parameters.values()) == pytest.approx([0.5, 0.2], rel=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_an_integral_over_time_across_a_jump(order):
    problem = maxwell({"time.end": 6, "time.order": order})
    result = mv.sensitivity(problem, "tip.ux", "material.alpha", integrate=True, snapshots=3)
    assert result.value == pytest.approx(-1e-6 * (4 + 0.2 * 8), rel=1e-3)
    assert result.gradient["material.alpha"] == pytest.approx(-8e-6, rel=1e-3)


def drawn_history(random):
    """A sum of jumps, ramps and pulses in t from 0 to 1, as text and as a function."""
    texts, moments = [], []
    for _ in range(random.integers(1, 5)):
        size = float(random.choice([-1, 1]) * 10 ** random.uniform(-2, 0))
        on, width = (
            float(random.choice([0, random.uniform(0, 0.9)], p=[0.2, 0.8])),
            10 ** random.uniform(-3, -0.5),
        )
        text = random.choice([
            f"(t > {on})",
            f"min(1, max(0, (t - {on})/{width}))",
            f"(t > {on}) * (t <= {on + width})",
            f"exp(-((t - {on + 3 * width})/{width})**2)",
        ])  # fmt: skip
        texts.append(f"{size} * {text}")
        moments += [on, on + width]
    text = " + ".join(texts)
    names = {"min": np.minimum, "max": np.maximum, "exp": np.exp}
    return text, lambda t: eval(text, names | {"t": t}) + 0 * t, moments


def fine_times(moments):
    """Dense times, and which of them are not in the instant after a jump."""
    near = [moment + np.geomspace(1e-9, 0.1, 400) for moment in (0, *moments)]
    t = np.unique(np.concatenate([np.linspace(0, 1, 40001), *near]).clip(0, 1))
    return t, ~np.any([(t - m >= 0) & (t - m < 1e-4) for m in (0, *moments)], axis=0)


def relaxed(t, rate, source):
    """y′ = source − rate × y from y = 0, exact for a source that is constant between the times."""
    decays, y = np.exp(-rate * np.diff(t)), np.zeros(len(t))
    gains = (1 - decays) / rate * source
    for index, (decay, gain) in enumerate(zip(decays, gains, strict=True)):
        y[index + 1] = decay * y[index] + gain
    return y


@pytest.mark.parametrize("seed", range(12))
def test_drawn_loads_on_a_viscous_bar(seed, caplog):
    random = np.random.default_rng(seed)
    (text, load, moments), tolerance = drawn_history(random), random.choice([1e-2, 1e-3])
    (t, counts), delay = fine_times(moments), 10 ** random.uniform(-3, 0)
    changes = {
        "material.mu1": delay,
        "material.alpha": 0,
        "time.tolerance": tolerance,
        "time.end": 1,
    }
    rows = history(maxwell(changes | {"boundary.right.normal_traction": f"1e-6 * ({text})"}))
    exact = {
        "tip.ux": relaxed(t, 1 / delay, 1e-6 * load((t[1:] + t[:-1]) / 2) / delay),
        "force.left.x": -1e-6 * load(t),
    }
    for name, values in exact.items():
        error = abs(np.interp(t, rows["t"], rows[name]) - values)[counts].max()
        assert error < 3 * tolerance * np.ptp(values), name
    assert not caplog.messages


@pytest.mark.parametrize("seed", range(12, 20))
def test_drawn_large_strains_of_a_disc_that_relaxes(seed, caplog):
    random = np.random.default_rng(seed)
    (text, depth, moments), tolerance = drawn_history(random), random.choice([1e-2, 1e-3])
    (t, counts), alpha = fine_times(moments), 10 ** random.uniform(-1, 1.5)
    size = random.choice([1e-3, 0.4]) / abs(depth(t)).max()
    changes = {"material.alpha": alpha, "time.tolerance": tolerance}
    rows = history(disc(changes | {"boundary.top.displacement_y": f"{size} * ({text})"}))
    height = np.where(t > 0, 1 + size * depth(t), 1)
    force = 3 * np.pi * relaxed(t, alpha, np.diff(np.log(height)) / np.diff(t)) / height
    error = abs(np.interp(t, rows["t"], rows["force.top.y"]) - force)[counts].max()
    assert error < 3 * tolerance * np.ptp(force) and not caplog.messages


def column(changes):
    """Sealed and all but impermeable, and so rigid."""
    problem = mv.Problem(
        mesh=mv.Box([10]),
        material=mv.Material(mu=1000, lambda_=0, kappa=1e-9, **PLAIN | {"rho": 1}),
        boundary={"left": mv.Boundary(displacement=["a * (1 - cos(2*pi*t))"])},
        load=mv.Load(body_force=[0]),
        parameters={"a": 1e-3},
        time=mv.Time(end=2, tolerance=1e-2),
        probes={"base": [0]},
    )
    return problem.replace(changes)


@pytest.mark.parametrize("viscosity", [0, 100])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_the_force_that_shakes_a_column(tolerance, viscosity, caplog):
    rows = history(column({"material.mu1": viscosity, "time.tolerance": tolerance}))
    t, peak = np.linspace(0.002, 2, 1000), 1e-3 * (2 * np.pi) ** 2
    force = np.interp(t, rows["t"], rows["force.left.x"]) / peak
    assert force == pytest.approx(np.cos(2 * np.pi * t), abs=3 * tolerance * 2)  # of its range
    assert abs(rows["force.left.x"]).max() < (1 + 3 * tolerance * 2) * peak and not caplog.messages
    motion = 1e-3 * (1 - np.cos(2 * np.pi * rows["t"]))
    assert rows["base.ux"] == pytest.approx(motion, abs=3e-3 * tolerance)
    assert abs(rows["base.ux"][-1]) < 1e-15


def test_the_gradient_of_a_force_of_inertia():
    problem = column({"time.end": 0.4})
    result = mv.sensitivity(problem, "force.left.x", "parameters.a")
    error = abs(result.gradient["parameters.a"] - (2 * np.pi) ** 2 * np.cos(0.8 * np.pi))
    assert error < min(3 * result.error["parameters.a"], 1e-2 * 32)


@pytest.mark.parametrize(
    "steps", [{}, {"time.tolerance": None, "time.step": 2e-4, "time.order": 2}], ids=str
)
def test_a_sudden_weight_does_not_make_the_stabilisation_ring(steps):
    changes = {"parameters.a": 0, "load.body_force": [-1], "time.end": 0.02}
    assert history(column(changes | steps))["base.p"][1:] == pytest.approx(1, abs=1e-3)


def regrowth(kill, changes=None):
    problem = uniform.bar(0, 10, 40, mu1=0, mu2=0, kappa=1)
    cells = {"initial": 1, "reaction": "c * (1 - c) - kill * (t < 10) * c"}
    steps = {"time.step": None, "time.tolerance": 1e-3, "mesh.cells": [2]}
    return problem.replace({"species.c": cells, "parameters.kill": kill} | steps | (changes or {}))


@pytest.mark.parametrize("kill", [3, 4.5])
def test_cells_that_were_all_but_killed_return_in_time(kill, caplog):
    """1/c obeys a linear equation."""
    excess = (1 + 1 / (kill - 1)) * np.exp(10 * (kill - 1)) - 1 / (kill - 1) - 1
    half_way = 10 + np.log(excess)
    rows = history(regrowth(kill, {"time.end": half_way + 5}))
    late = rows["t"] > 10
    assert np.interp(0.5, rows["total.c"][late], rows["t"][late]) == pytest.approx(
        half_way, rel=3e-3
    )
    assert not caplog.messages


def test_a_derivative_that_the_steps_do_not_feel_is_resolved(caplog):
    result = mv.sensitivity(regrowth(0, {"time.end": 14}), "total.c", "parameters.kill")
    assert result.gradient["parameters.kill"] == pytest.approx(np.exp(-14) - np.exp(-4), rel=5e-3)
    assert not caplog.messages


def test_a_negative_initial_species_is_told(caplog):
    final(regrowth(0, {"species.c.initial": -0.01, "time.end": 0.1}))
    assert "species.c: its initial value is negative" in caplog.text


@pytest.mark.parametrize(
    ("initial", "reaction", "end"),
    [
        (1, "c * (1 - c) - kill * (x > 0.6) * (t < 7) * c", 16),
        ("where(x < 0.3, 1, 1e-6)", "c * (1 - c)", 16),
        (0, "c * (1 - c) + 1e-4", 16),  # a trial step of length 1 is singular
    ],
)
def test_cells_that_are_few_in_one_place_grow_in_time(initial, reaction, end, caplog):
    cells = {"species.c": {"initial": initial, "reaction": reaction}, "time.end": end}
    rows = history(regrowth(2, cells))

    def rate(t, c):
        return eval(reaction, {"c": c, "t": t, "x": 1, "kill": 2})

    exact = solve_ivp(rate, (0, end), rows["tip.c"][:1], t_eval=rows["t"], rtol=1e-10, atol=1e-20)
    # The errors of 14 e-folds of growth add up.
    assert rows["tip.c"] == pytest.approx(exact.y[0], abs=14 * 1e-3) and not caplog.messages


def test_errors_do_not_add_up_over_many_cycles(caplog):
    cycles = [[t / 80, 0.3 * (t % 2)] for t in range(81)]
    changes = {"tables.g": cycles, "boundary.top.displacement_y": "-g(t)", "time.tolerance": 1e-2}
    drift = abs(final(disc(changes)).measures["volume"] / np.pi - 1)
    assert drift < 1e-2 and not caplog.messages


def test_the_impulse_of_a_kink_does_not_linger_in_the_force():
    kinked = {"tables.g": [[1, 0], [2, 0.1]], "boundary.left.displacement": ["g(t)"]}
    assert abs(history(column(kinked | {"material.mu1": 1}))["force.left.x"]).max() < 1e-2


def test_a_checkpoint_without_the_stabilisations_velocity_resumes(tmp_path):
    problem = column({"parameters.a": 0, "load.body_force": [-1], "time.end": 0.01})
    mv.run(problem, tmp_path, plots=False, fields=False)
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as file:
        del file["mvpe_fd/trail/b"]
    end = mv.run(
        problem.replace({"time.end": 0.02}), tmp_path, plots=False, fields=False, resume=True
    )
    assert end.t == 0.02 and end.measures["base.p"] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"method.degree": 2}, {"method.solver": "iterative"}], ids=str
)
def test_a_sealed_box_without_viscosity_takes_a_sudden_weight_on_two_ranks(changes, tmp_path):
    walls = {"boundary.left.displacement": [0, 0], "boundary.bottom.displacement_y": 0}
    box = {"mesh.cells": [6, 3], "boundary.top.displacement_y": 0, "probes.base": [0, 0.5]}
    problem = column(walls | box | {"load.body_force": [-1, 0], "time.end": 0.02} | changes)
    (tmp_path / "a.toml").write_text(case_text(problem, {}))
    assert history(problem)["base.p"][1:] == pytest.approx(1, abs=1e-3)
    result = python("-m", "mvpe_fd", "run", tmp_path / "a.toml", "--out", tmp_path, ranks=2)
    assert result.returncode == 0 and "warning" not in result.stderr, result.stderr
    assert mv.Results(tmp_path).history["base.p"][1:] == pytest.approx(1, abs=1e-3)
