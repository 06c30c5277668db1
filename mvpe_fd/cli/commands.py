"""Each command: check the input, call the Python API, write and print the result."""

import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..checks.layout import Layout
from ..checks.sampling import Samples
from ..errors import InputError, SimulationError, unknown
from ..inputs import keys
from ..inputs.case import case_text, load_case, parse_value
from ..inputs.columns import differentiable_column
from ..inputs.differentiable import control_keys, map_name
from ..inputs.measurements import read_measurements
from ..inputs.problem import Problem
from ..inputs.schema import components
from ..inputs.unknowns import Unknowns
from ..meshes.reading import read_geometry
from ..meshes.simplices import Geometry
from ..parallel import on_root
from ..results import folder, paraview
from ..results.tables import csv_text
from .console import progress_bar, say
from .report import report

_TAYLOR_PASS = 1.8


def check(options: Namespace) -> None:
    say(report(_checked(_problem(options))))


def run(options: Namespace) -> None:
    layout = _checked(_problem(options)).layout
    folder.check_flags(options.resume, options.overwrite, options.fields, options.animate)
    out = _claim(options)
    from ..model.model import Model
    from ..results import runs

    flags = {
        name: getattr(options, name)
        for name in ("resume", "overwrite", "plots", "fields", "animate")
    }
    with progress_bar(layout.problem.time.steps, "step") as bar:
        state = runs.run_model(
            Model(layout), out, **flags, progress=lambda s: bar.update(s.step - bar.n)
        )
    say(f"Reached t = {state.t:g}. The results are in {out}")


def sweep(options: Namespace) -> None:
    key, *texts = options.over
    if not texts:
        raise InputError(f"--over: give the values after the key, as in --over {key} 1 2 3.")
    values = [parse_value(text) for text in texts]
    problem = _problem(options, {key: values[0]})
    geometry = None if keys.split(key)[0] == "mesh" else read_geometry(problem.mesh)
    layouts = [_checked(problem.replace({key: value}), geometry).layout for value in values]
    out = _claim(options)
    from ..studies import sweeps

    with progress_bar(math.ceil(len(values) / _world().size), "run") as bar:
        points = sweeps.sweep_layouts(
            layouts.__getitem__, problem.mesh, key, values, progress=bar.update
        )

    def write() -> None:
        rows = [(key, "tv", "dtv"), *(point[:3] for point in points)]
        folder.write_text(out / "sweep.csv", csv_text(rows))
        if options.plots:
            _charts().sweep_figure(key, points).savefig(out / "sweep.png")

    _write(options, problem, write)
    say(f"{key:>20} {'tv':>16} {'dtv':>16}")
    for point in points:
        say(f"{point.value!s:>20} {point.tv:16.10g} {point.dtv:16.10g}")
    if failed := [str(point.value) for point in points if point.failure]:
        raise SimulationError(f"{key} = {', '.join(failed)} failed. The other results are in {out}")
    say(f"The results are in {out}")


def sensitivity(options: Namespace) -> None:
    layout = _checked(_problem(options)).layout
    problem, geometry = layout.problem, layout.geometry
    differentiable_column(layout.columns, options.of, "--of")
    map_names = [map_name(name) for name in options.map]
    if not [control_keys(problem, key) for key in options.wrt] + map_names:
        raise InputError("--wrt: name at least one key, or a coefficient after --map.")
    out = _claim(options)
    from ..model.model import Model
    from ..studies import sensitivities

    with progress_bar(problem.time.steps, "step") as bar:
        model = Model(layout, maps=map_names)
        result = sensitivities.differentiate(
            model, options.of, options.wrt, snapshots=options.snapshots, verify=options.verify,
            progress=bar.update,
        )  # fmt: skip
    maps = {name: model.domain.gather(function) for name, function in result.maps.items()}

    def write() -> None:
        content = {
            name: getattr(result, name) for name in ("value", "gradient", "relative", "taylor")
        }
        folder.write_json(out / "sensitivity.json", {"of": options.of, **content})
        if maps:
            paraview.write_vtu(out / "maps.vtu", geometry.points, geometry.cells, {}, maps)
        if options.plots and result.relative:
            _charts().sensitivity_figure(options.of, result.relative).savefig(
                out / "sensitivity.png"
            )
        if options.plots and maps:
            _charts().maps_figure(options.of, geometry, maps).savefig(out / "maps.png")

    _write(options, problem, write)
    say(f"{options.of} = {result.value:.10g} at t = {problem.time.end:g}")
    slopes = {
        entry: slope
        for key, gradient in result.gradient.items()
        for entry, (_, slope) in zip(
            control_keys(problem, key), components(key, gradient), strict=True
        )
    }
    if slopes:
        say(f"{'key':<36} {'gradient':>16} {'relative':>12}")
    for key, relative in result.relative.items():
        say(f"{key:<36} {slopes[key]:16.8g} {relative:12.4g}")
    for key, order in result.taylor.items():
        verdict = (
            f"order {order:.2f}" if math.isfinite(order) else "linear to the solver's tolerance"
        )
        say(f"Taylor test of {key}: {verdict}")
    if failed := [key for key, order in result.taylor.items() if not order >= _TAYLOR_PASS]:
        raise SimulationError(
            f"the Taylor order is under {_TAYLOR_PASS} for {', '.join(failed)}. Either the result "
            "has a kink near these values (tv has many), or method.tolerance is too loose."
        )
    say(f"The results are in {out}")


def fit(options: Namespace) -> None:
    layout = _checked(_problem(options)).layout
    problem = layout.problem
    try:
        bounds = {key: (float(low), float(high)) for key, low, high in options.bounds}
    except ValueError as error:
        raise InputError(f"--bounds: {error}.") from None
    unknowns = Unknowns(problem, options.keys, bounds)
    data = read_measurements(options.data, layout.columns, problem.time.end)
    out = _claim(options)
    from ..evolution import Evolution
    from ..model.model import Model
    from ..studies import fitting

    with progress_bar(None, "run") as bar:

        def show(misfit: float) -> None:
            bar.set_postfix(misfit=f"{misfit:.4g}", refresh=False)
            bar.update()

        model = Model(layout)
        result = fitting.calibrate(model, data, unknowns, options.max_runs, show)
    content = {name: value for name, value in vars(result).items() if name != "problem"}
    _write(options, result.problem, lambda: folder.write_json(out / "fit.json", content))
    say(f"{'key':<36} {'value':>14} {'standard error':>16}   correlations")
    for key, value in result.parameters.items():
        correlations = " ".join(f"{c:7.3f}" for c in result.correlations[key].values())
        say(f"{key:<36} {value:14.7g} {result.standard_errors[key]:16.3g}  {correlations}")
    say(f"misfit = {result.misfit:.6g} after {result.runs} runs. The results are in {out}")
    if options.plots:
        rows = []
        for snapshot in Evolution(model):
            rows.append(snapshot.measures)
            if snapshot.frame.t >= data.t.max():
                break
        history = {name: [row[name] for row in rows] for name in layout.columns}
        on_root(_world(), lambda: _charts().fit_figure(history, data).savefig(out / "fit.png"))


def _problem(options: Namespace, more: dict[str, Any] | None = None) -> Problem:
    changes = {}
    for setting in options.set:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: write it as KEY=VALUE.")
        changes[key.strip()] = parse_value(text)
    changes |= more or {}
    problem = load_case(options.case, changes)
    used = problem.used_parameters()
    for section, name, *_ in map(keys.split, changes):
        if section == "parameters" and name not in used:
            raise unknown(f"parameters.{name} is in no expression", "parameter", name, used)
    return problem


def _checked(problem: Problem, geometry: Geometry | None = None) -> Samples:
    samples = Samples(Layout(problem, geometry or read_geometry(problem.mesh)))
    samples.check_start()
    return samples


def _claim(options: Namespace) -> Path:
    """Fails before Firedrake is imported. No rank writes results until all have started MPI."""
    options.out = options.out or Path("results") / Path(options.case).stem
    folder.claim(
        options.out, options.command, options.overwrite or getattr(options, "resume", False)
    )
    return options.out


def _write(options: Namespace, problem: Problem, write: Callable[[], None]) -> None:
    def replace() -> None:
        folder.clear(options.out, options.command)
        resolved = options.out / f"{options.command}.resolved.toml"
        folder.write_text(resolved, case_text(problem, folder.versions()))
        write()

    on_root(_world(), replace)


def _world() -> Any:
    from firedrake import COMM_WORLD

    return COMM_WORLD


def _charts() -> Any:
    from ..results import charts

    return charts
