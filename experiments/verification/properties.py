"""What must hold for any of the `random_problems`. None of it needs a known solution.

Each property raises AssertionError if it fails. A problem may be refused, or stop with a message.
"""

import contextlib
import dataclasses
import itertools
import logging
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.case.history_columns import history_columns
from mvpe_fd.case.quantities import given

from .protocols import cycles_in_time, response
from .random_problems import HELD, STOPS, Choose, Draft, Units

History = dict[str, np.ndarray]
_MOST_ROWS = {1: 1500, 2: 600, 3: 200}  # by dimension
_KEYS = ["material.young", "parameters.size", "parameters.pace", "material.mu1", "material.alpha"]
SOLVER = 1e-4  # the share of a column's size that two solutions of the same steps may differ by


class Run(NamedTuple):
    history: History
    errors: dict[str, float]  # as it states them
    warnings: list[str]


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    logger, collector = logging.getLogger("mvpe_fd"), _Collector()
    logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)


def run(problem: mv.Problem) -> Run:
    with collecting_warnings() as warnings:
        simulation = mv.Simulation(problem)
        limit = _MOST_ROWS[simulation.mesh.geometric_dimension]
        states = list(itertools.islice(simulation, limit))
    if len(states) == limit:
        raise mv.SimulationError("It takes too long, as when a wave rings in the cells.")
    history = {name: np.array([s.measures[name] for s in states]) for name in states[0].measures}
    return Run(history, states[-1].time_errors, warnings)


def sizes(draft: Draft, history: History) -> dict[str, float]:
    """The size by which to judge each column: its range, or a part of what the loads could give."""
    columns = history_columns(draft.problem(), draft.layout.dimension)
    kinds = {name: c.kind for name, c in columns.items() if c.kind and not c.is_rough}
    ranges = {name: np.ptp(np.nan_to_num(history[name])) for name in kinds}
    found = {}
    for name, kind in kinds.items():
        alike = max(ranges[other] for other in kinds if kinds[other] == kind)
        typical = draft.strain if any(kind.unit) else 1e-2
        if name == "strain_energy":  # under a law in F, it has the round-off of 1
            typical = max(typical, 1e-4 * (draft.layout.law != "linear")) ** 2
        found[name] = max(ranges[name], 0.2 * alike, 0.2 * typical)
    return found


def differences(one: History, other: History) -> dict[str, float]:
    """The largest difference of each column, at the times that both runs have."""
    times = [own["t"].round(9) for own in (one, other)]
    _, rows, others = np.intersect1d(*times, return_indices=True)
    return {name: np.nan_to_num(abs(one[name][rows] - other[name][others])).max() for name in one}


def assert_alike(draft: Draft, plain: Run, other: History, what: str, but: str = "") -> None:
    """Steps that adapt, or are taken in parts, may fall differently after a tiny change.

    `but` is a pattern for the columns that are not compared.
    """
    same_steps = len(other["t"]) == len(plain.history["t"]) and np.allclose(
        other["t"], plain.history["t"], rtol=1e-6, atol=0
    )
    may_differ = not same_steps or "retried in parts" in str(plain.warnings)
    found, tolerance = differences(plain.history, other), draft.problem().time.tolerance or 0
    for name, size in sizes(draft, plain.history).items():
        allowed = SOLVER * size + 3 * may_differ * max(tolerance * size, plain.errors.get(name, 0))
        is_alike = found[name] <= allowed or re.fullmatch(but, name)
        assert is_alike, f"{what}: {name} by {found[name] / size:.2g}"


def _result(draft: Draft) -> str:
    """A column that the drive leaves free."""
    is_held = draft.layout.drive in HELD
    base = ["left", "bottom", "back"][draft.layout.dimension - 1]
    return f"force.{base}.{draft.axis}" if is_held else f"tip.u{draft.axis}"


def a_sweep_agrees(draft: Draft, choose: Choose) -> None:
    key = choose(["material.rho", "material.mu1", "material.alpha", "parameters.size"])
    problem, name = draft.problem(), _result(draft)
    other = choose([0, 2 * problem[key] or 0.1])
    plain, swept = run(problem).history, mv.sweep(problem, key, [other, problem[key]], of=name)
    difference = abs(swept[name][1] - plain[name][-1]) / sizes(draft, plain)[name]
    assert difference <= SOLVER, f"after {key} = {other}: {name} by {difference:.2g}"


def a_fit_and_a_replay_agree(draft: Draft, choose: Choose) -> None:
    problem, name, key = draft.problem(), _result(draft), "material.young"
    plain = run(problem).history
    size = sizes(draft, plain)[name]
    fit = mv.fit(problem, {"t": [1], name: plain[name][-1:], f"{name}.sd": [size]}, key, max_runs=1)
    assert math.sqrt(2 * fit.misfit) <= SOLVER, f"a fit: {name} by {math.sqrt(2 * fit.misfit):.2g}"
    reduced = mv.reduced_functional(problem, name, key)
    replayed = reduced([fd.Function(reduced.controls[0].function_space(), val=problem[key])])
    allowed = max(SOLVER, 3 * (problem.time.tolerance or 0))  # its steps are halved
    assert abs(replayed - plain[name][-1]) <= allowed * size, f"a replay: {name}"


def a_resumed_run_and_its_record_agree(draft: Draft, choose: Choose) -> None:
    problem, moment = draft.problem(), choose([0.5, 0.05, 0.8])

    def interrupt(state: mv.State) -> None:
        if state.t > moment:
            raise mv.SimulationError("stopped on purpose")

    plain, quiet = run(problem), {"plots": False, "fields": False}
    with tempfile.TemporaryDirectory() as out:
        with contextlib.suppress(mv.SimulationError):
            mv.run(problem, out, progress=interrupt, **quiet)
        recorded = mv.load_case(Path(out) / "resolved.toml")
        end = mv.run(recorded, out, resume=True, **quiet)
        resumed = mv.Results(out).history
    assert len(resumed["t"]) == len(plain.history["t"]), "resumed, it takes other steps"
    assert_alike(draft, plain, resumed, "resumed")
    for name, size in sizes(draft, resumed).items():
        miss = abs(end.time_errors.get(name, 0) - plain.errors.get(name, 0))
        assert miss <= SOLVER * size, f"resumed, it states another error of {name}"


def other_units_change_nothing(draft: Draft, choose: Choose) -> None:
    units = Units(choose([1e-3, 1e4]), choose([1e9, 1e-5]), choose([1e5, 1e-4]))
    plain, other = run(draft.problem()), run(draft.problem(units)).history
    volume = units.length ** (3 if draft.layout.shape == "ring" else draft.layout.dimension)
    for name, column in history_columns(draft.problem(), draft.layout.dimension).items():
        powers = column.kind.unit if column.kind else (0, 0, name == "t", 0)
        unit = np.power([units.stress, units.length, units.time, volume], powers).prod()
        other[name] = other[name] / (volume if name.startswith("total.") else unit)
    assert_alike(draft, plain, other, str(units))


def a_turned_or_shifted_mesh_changes_nothing(draft: Draft, choose: Choose) -> None:
    """It turns about the axis of the load in 3D, and in 2D if the load follows the surface."""
    problem, layout, d = draft.problem(), draft.layout, draft.layout.dimension
    placed_in_space = {"region", "layer", "skin", "fibres", "dispersed fibres", "cells", "dye"}
    if placed_in_space & set(layout.features):
        return
    may_turn = layout.shape == "block" or (layout.shape, layout.drive) == ("plane", "traction")
    turn, shift, angle = np.eye(d), np.eye(d)[-1] * choose([1, -300]), choose([0.4, 2.0])
    if may_turn:
        turn[:2, :2] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    mesh = mv.make_mesh(problem.mesh)
    points = mesh.coordinates.dat.data.reshape(-1, d)
    points[:] = points @ turn.T + shift
    numbers = {"left": 1, "right": 2, "bottom": 3, "top": 4, "back": 5, "front": 6}
    placed = {
        "probes": {name: turn @ point + shift for name, point in problem.probes.items()},
        "boundary": {numbers[side]: own for side, own in problem.boundary.items()},
        "tools": {
            name: dataclasses.replace(own, tip=own.tip + shift, touches=numbers[own.touches])
            for name, own in problem.tools.items()
        },
    }
    parts = {entry.name: getattr(problem, entry.name) for entry in dataclasses.fields(problem)}
    del parts["inherited"]
    plain, moved = run(problem), run(mv.Problem(**parts | placed | {"mesh": mesh})).history
    renamed = dict(zip(plain.history, moved.values(), strict=True))
    along_axes = r"tv|.*\.u?[xyz]" if may_turn else ""
    assert_alike(draft, plain, renamed, f"turned by {angle * may_turn} and shifted", along_axes)


def the_other_solver_changes_nothing(draft: Draft, choose: Choose) -> None:
    other = run(draft.problem().replace({"method.solver": "iterative"}))
    plain = run(draft.problem())
    assert_alike(
        draft, plain._replace(warnings=plain.warnings + other.warnings), other.history, "iterative"
    )


def two_ranks_change_nothing(draft: Draft, choose: Choose) -> None:
    plain = run(draft.problem())
    # Without the variables of this process's own MPI, so that the child can start its own.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("OMPI_", "PMIX_", "ORTE_")) or name.startswith("OMPI_ALLOW")
    }
    with tempfile.TemporaryDirectory() as out:
        (case := Path(out) / "case.toml").write_text(case_text(draft.problem(), {}))
        command = ["mpiexec", "--oversubscribe", "-n", "2", sys.executable, "-m", "mvpe_fd", "run"]
        command += [str(case), "--out", out, "--no-plots", "--no-fields"]
        child = subprocess.run(command, env=environment, capture_output=True, timeout=900)
        assert child.returncode == 0, f"on two ranks: {child.stderr.decode()[-500:]}"
        assert_alike(draft, plain, mv.Results(out).history, "on two ranks")


def _finer(problem: mv.Problem, factor: int) -> mv.Problem:
    time = problem.time
    if time.tolerance:
        return problem.replace(
            {"time.tolerance": time.tolerance / factor**2, "time.estimate": False}
        )
    return problem.replace({"time.step": time.step / factor, "time.estimate": False})


def _damps_a_vibration(draft: Draft) -> bool:
    """Whether fixed steps are too long for the body's period. The estimate does not see that."""
    period = 4 * math.sqrt(draft.numbers["rho"])
    return draft.layout.steps != "adaptive" and 0 < period * draft.numbers["steps"] < 20


def finer_steps_stay_within_the_stated_error(draft: Draft, choose: Choose) -> None:
    """Where no step resolves a column, as just after a jump, the run must warn instead."""
    if _damps_a_vibration(draft):
        return
    problem, plain = draft.problem(), run(draft.problem())
    found = differences(plain.history, run(_finer(problem, 4)).history)
    is_warned = any(text.startswith("time.") for text in plain.warnings)
    for name, size in sizes(draft, plain.history).items():
        stated = plain.errors.get(name, 0) if is_warned or not problem.time.tolerance else 0
        allowed = 3 * max((problem.time.tolerance or 3e-3) * size, stated)
        is_unresolved = is_warned and stated > 0.1 * size
        assert found[name] <= allowed or is_unresolved, (
            f"{name} changes by {found[name] / size:.2g}, and {stated / size:.2g} is stated"
        )


def the_advice_on_steps_helps(draft: Draft, choose: Choose) -> None:
    if _damps_a_vibration(draft):
        return
    problem, plain = draft.problem(), run(draft.problem())
    pattern = r"(time\.\w+): .* in (\S+)\. (?:For 1%, shorten|Lower) it to ([\d.e-]*\d)"
    for key, name, value in (
        m.groups() for text in plain.warnings if (m := re.match(pattern, text))
    ):
        # Whole fractions of the step, so that the runs share their times.
        factor = math.ceil((problem[key] / float(value)) ** (1 if key == "time.step" else 0.5))
        if factor > 12:  # it would take too long
            continue
        advised, finest = (run(_finer(problem, n * factor)).history for n in (1, 3))
        is_shared = np.isin(finest["t"].round(9), plain.history["t"].round(9))
        common = {column: values[is_shared] for column, values in finest.items()}
        before, after = (differences(own, common)[name] for own in (plain.history, advised))
        assert after <= before, f"{key} = {value} takes {name} from {before:.2g} to {after:.2g} off"


def a_gradient_equals_differences(draft: Draft, choose: Choose) -> None:
    """One-sided, so that a key may be zero. A kink between the runs makes the two differ."""
    key, name = choose(_KEYS), choose(["", "integral."]) + _result(draft)
    problem = draft.problem().replace({"parameters.pace": 0.973})  # no switch lies on a stop then
    if problem.time.tolerance:  # other steps would swamp the differences
        problem = problem.replace({"time.tolerance": None, "time.step": 0.1, "time.order": 2})
    value, unit = problem[key], problem[key] or 1e-3
    values = [value + n * 1e-3 * unit for n in range(3)]
    first, second = np.diff([_value(problem.replace({key: own}), name) for own in values]) / 1e-3
    slope = unit * mv.sensitivity(problem, name, key).gradient[key]
    size = sizes(draft, run(problem).history)[_result(draft)]
    allowed = 2 * abs(second - first) + 1e-3 * (abs(first) + size)
    assert abs(slope - first) <= allowed, f"d {name}/d {key} is {slope:.6g}, and not {first:.6g}"


def _value(problem: mv.Problem, name: str) -> float:
    return mv.sweep(problem, "time.end", [problem.time.end], of=name)[name][0]


def a_gradient_stays_within_its_error(draft: Draft, choose: Choose) -> None:
    """The adjoint's, against the tangent's at a finer tolerance."""
    key, name = choose(_KEYS), choose(["", "integral."]) + _result(draft)
    problem = draft.problem().replace({"parameters.pace": 0.973})
    if not problem.time.tolerance or len(run(problem).history["t"]) > 200:
        return
    with collecting_warnings() as warnings:
        result = mv.sensitivity(problem, name, key)
        finer = mv.sweep(_finer(problem, 3), key, [problem[key]], of=name)
    miss = abs(result.gradient[key] - finer[f"d{name}"][0])
    allowed = 3 * (result.error[key] + finer[f"d{name}.error"][0])
    is_told = "time.tolerance" in str(warnings)
    assert not miss > allowed or is_told, (
        f"d {name}/d {key} is off by {miss:.2g}, for {allowed / 3:.2g}"
    )


def volume_and_species_balance(draft: Draft, choose: Choose) -> None:
    problem, (rows, errors, _) = draft.problem(), run(draft.problem())
    share = 3 * (problem.time.tolerance or 1e-2)
    if draft.numbers["is_sealed"] and "no fluid" not in draft.layout.features:
        exact = rows["volume"][0] * np.exp(problem["load.fluid_source"] * rows["t"])
        miss = abs(rows["volume"] - exact).max()
        allowed = share * sizes(draft, rows)["volume"] + 3 * errors.get("volume", 0)
        assert miss <= allowed + 1e-12, f"a sealed body's volume is off by {miss:.2g}"
        if "total.dye" in rows:
            assert np.ptp(rows["total.dye"]) <= 1e-6 * rows["total.dye"][0], "dye is lost"
    for name in problem.species:  # BDF2 may undershoot by its error
        least, is_exact = rows[f"min.{name}"].min(), draft.layout.steps == "order 1"
        allowed = 1e-6 if is_exact else share + 3 * errors.get(f"min.{name}", 0)
        assert least >= -allowed, f"{name} falls to {least:.2g}"


def no_peak_exceeds_the_load(draft: Draft, choose: Choose) -> None:
    layout, size = draft.layout, draft.numbers["size"]
    names = {"displacement": f"tip.u{draft.axis}", "platen": "displacement.platen"}
    names |= {"traction": "force.right.x"} if layout.shape == "bar" else {}
    if name := names.get(layout.drive):
        table = mv.sweep(draft.problem(), "parameters.size", [size], of=f"peak.{name}")
        peak = abs(table[f"peak.{name}"][0]) / size
        assert not peak > 1 + 3e-3, f"peak.{name} is {peak:.4g} times the load"


def halving_the_cells_changes_little(draft: Draft, choose: Choose) -> None:
    """On 8 cells at the default degree, unless the run says that they are too coarse."""
    if draft.layout.dimension == 3 or draft.numbers["rho"]:  # a wave needs more
        return
    changes = {"mesh.cells": [8] * draft.layout.dimension, "method.degree": None}
    problem, name = draft.problem().replace(changes), _result(draft)
    plain, finer = run(problem), run(problem.replace({"mesh.refine": 1}))
    size = sizes(draft, plain.history)[name]
    # Not at the instant after a switch, when the layer that has drained is thinner than any cell.
    is_later = np.diff(finer.history["t"], prepend=0) > 1e-4
    later = {column: values[is_later] for column, values in finer.history.items()}
    change = differences(plain.history, later)[name] / size
    allowed = 0.05 + 3 * (problem.time.tolerance or 0)
    assert change <= allowed or "cells" in str(plain.warnings), f"{name} changes by {change:.2g}"


def _in_stages(problem: mv.Problem, **stages: mv.Stage) -> mv.Problem:
    changes = {f"stages.{name}": given(stage) for name, stage in stages.items()}
    return problem.replace(changes | {"time.end": None})


def stages_change_nothing(draft: Draft, choose: Choose) -> None:
    """The run is cut in two where a step ends anyway."""
    problem = draft.problem()
    cut = choose(STOPS) if problem.time.tolerance else choose([1, 2, 3]) * problem.time.step
    stages = {"a": mv.Stage(duration=cut), "b": mv.Stage(duration=1 - cut)}
    plain, other = run(problem), run(_in_stages(problem, **stages))
    found = differences(plain.history, other.history)
    for name, size in sizes(draft, plain.history).items():
        stated = sum(own.errors.get(name, 0) for own in (plain, other))
        allowed = 3 * max((problem.time.tolerance or 3e-3) * size, stated)
        assert found[name] <= allowed, f"cut at {cut}: {name} by {found[name] / size:.2g}"


def _without_slow_processes(draft: Draft) -> mv.Problem:
    """Return its problem under a load that stays."""
    changes = {"material.alpha": 0, "load.growth": 0, "material.rho": 0, "parameters.course": "1"}
    if draft.numbers["is_sealed"] and "no fluid" not in draft.layout.features:
        changes["load.fluid_source"] = 0
    if "skin" in draft.layout.features:
        changes["regions.skin.growth"] = 0
    problem = draft.problem()
    steps = {"time.step": None, "time.stops": None, "time.order": None, "time.tolerance": 3e-3}
    return problem.replace(changes | steps)


def an_equilibrium_ends_a_long_transient(draft: Draft, choose: Choose) -> None:
    if draft.layout.drive == "velocity" or draft.problem().species:
        return
    problem, name, n = _without_slow_processes(draft), _result(draft), draft.numbers
    end = 1e4 * max(1 / n["kappa"], n["viscosity"], 100 * n["delay"])
    ramp = {"time.end": end, "parameters.course": f"min(t / {end / 2}, 1)"}
    slow = run(problem.replace(ramp)).history
    found = run(_in_stages(problem, rest=mv.Stage(kind="equilibrium"))).history[name][-1]
    miss = abs(found - slow[name][-1]) / sizes(draft, slow)[name]
    assert miss <= 1e-2, f"{name} is {found:.6g}, and in the long run {slow[name][-1]:.6g}"


def an_oscillation_equals_small_cycles(draft: Draft, choose: Choose) -> None:
    """About a loaded state, and after so many cycles that those in time repeat."""
    if draft.layout.drive == "velocity" or draft.problem().species or draft.numbers["size"] < 1e-3:
        return
    problem, name, frequency = _without_slow_processes(draft), _result(draft), choose([1, 0.03, 30])
    problem = problem.replace({"parameters.course": "1 + wiggle", "parameters.wiggle": 0})
    steps = {"time.step": 1 / (40 * frequency), "time.order": 2, "time.estimate": False}
    steps["parameters.wiggle"] = f"1e-3 * sin(2 * pi * {frequency} * stage_time)"
    stages = {
        "rest": mv.Stage(kind="equilibrium"),
        "shake": mv.Stage(kind="oscillation", frequencies=[frequency], drive="parameters.wiggle"),
        "cycles": mv.Stage(duration=6 / frequency, set=steps, remove=["time.tolerance"]),
    }
    states = list(mv.Simulation(_in_stages(problem, **stages)))
    rows = {own: np.array([state.measures[own] for state in states]) for own in ("t", name)}
    found, in_time = response(states[-1], name)[0], 1e3 * cycles_in_time(rows, name, frequency)
    allowed = 0.02 * abs(in_time) + 1e-3 * abs(rows[name][1])
    assert abs(found - in_time) <= allowed, f"at {frequency}: {name} {found:.4g}, for {in_time:.4g}"


Property = Callable[[Draft, Choose], None]
QUICK: list[Property] = [
    finer_steps_stay_within_the_stated_error,
    volume_and_species_balance,
    other_units_change_nothing,
    a_resumed_run_and_its_record_agree,
    the_advice_on_steps_helps,
    halving_the_cells_changes_little,
    a_turned_or_shifted_mesh_changes_nothing,
]
# These compile further forms.
OTHERS: list[Property] = [
    no_peak_exceeds_the_load,
    a_sweep_agrees,
    the_other_solver_changes_nothing,
    a_gradient_equals_differences,
    a_gradient_stays_within_its_error,
    a_fit_and_a_replay_agree,
    stages_change_nothing,
    an_equilibrium_ends_a_long_transient,
    an_oscillation_equals_small_cycles,
]


def check(holds: Property, draft: Draft, choose: Choose) -> bool:
    """Test a property. Return False if the problem was refused or stopped, with a message."""
    try:
        with collecting_warnings():
            holds(draft, choose)
    except (mv.InputError, mv.SimulationError):
        return False
    return True
