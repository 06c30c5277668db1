"""`mvpe sensitivity`"""

from argparse import Namespace
from typing import Any

import numpy as np

from ..case.differentiable_keys import control_keys, map_name, why_no_gradient
from ..case.history_columns import differentiable_column
from ..case.problem import Problem
from ..case.quantities import components
from ..case.summaries import Summary
from ..errors import InputError, SimulationError
from ..parallel import Rows, on_root
from ..results import folder
from ..results.vtu_writer import Grid
from .common import checked, claim, draw, occupying, read_problem, write_resolved
from .console import clock, say

_TAYLOR_PASS = 1.8


def main(options: Namespace) -> None:
    meshed, of = checked(read_problem(options)), options.of
    problem, geometry = meshed.problem, meshed.geometry
    summary = Summary.named(of, meshed.columns)
    differentiable_column(meshed.columns, summary.column, "--of")
    map_names = [map_name(problem, name) for name in options.map]
    entries = {key: control_keys(problem, key) for key in options.wrt}
    if not entries and not map_names:
        raise InputError("--wrt: name at least one key, or a coefficient after --map.")
    if reason := why_no_gradient(problem):
        raise InputError(reason)
    out = claim(options, problem)
    from ..model.model import Model
    from ..studies.sensitivities import differentiate

    with occupying(options):
        with clock(problem.time.end, problem.units.time) as show:
            model = Model(meshed, maps=map_names, wrt=options.wrt)
            result = differentiate(
                model, of, options.wrt, snapshots=options.snapshots, verify=options.verify,
                progress=show,
            )  # fmt: skip
        _print(of, summary, problem, result)  # first, so that a full disk cannot lose it
        maps = {name: model.domain.gather(function) for name, function in result.maps.items()}

        def write() -> None:
            folder.clear(out, "sensitivity")
            content = {n: getattr(result, n) for n in ("value", "gradient", "relative", "taylor")}
            write_resolved(options, problem)
            folder.write_json(out / "sensitivity.json", {"of": of, **content})
            if maps:
                rows = {name: Rows(np.arange(len(v)), v) for name, v in maps.items()}
                Grid(geometry, None, is_packed=False).write(out / "maps.vtu", {}, rows)

        on_root(model.comm, write)
        if result.relative:
            draw(options, "sensitivity.png", lambda c: c.sensitivity_figure(of, result.relative))
        if maps:
            draw(options, "maps.png", lambda charts: charts.maps_figure(of, meshed, maps))
    if failed := [key for key, order in result.taylor.items() if not order >= _TAYLOR_PASS]:
        raise SimulationError(
            f"the Taylor order is under {_TAYLOR_PASS} for {', '.join(failed)}. Either the result "
            "has a kink near these values (tv has many), or method.tolerance is too loose."
        )
    say(f"The results are in {out}")


def _print(of: str, summary: Summary, problem: Problem, result: Any) -> None:
    say(
        f"{of} = {result.value:.10g}" + ("" if summary.is_peak else f" at t = {problem.time.end:g}")
    )
    slopes: dict[str, float] = {}
    for key, gradient in result.gradient.items():
        values = (slope for _, slope in components(key, gradient))
        slopes.update(zip(control_keys(problem, key), values, strict=True))
    if slopes:
        say(f"{'key':<36} {'gradient':>16} {'relative':>12}")
    for key, relative in result.relative.items():
        say(f"{key:<36} {slopes[key]:16.8g} {relative:12.4g}")
    for key, order in result.taylor.items():
        verdict = f"order {order:.2f}" if np.isfinite(order) else "linear to the solver's tolerance"
        say(f"Taylor test of {key}: {verdict}")
