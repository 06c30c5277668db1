"""`mvpe sensitivity`"""

import itertools
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..case.differentiable_keys import control_keys, keys_of_numbers, map_name
from ..case.problem import Problem
from ..case.quantities import components
from ..case.sections import Output
from ..case.summaries import Result, require_curves, require_derivatives
from ..errors import InputError, SimulationError
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import Rows, on_root
from ..results import folder
from ..results.csv_tables import csv_text
from ..results.plotting.labels import Labels
from ..results.vtu_writer import Grid
from .common import checked, claim, draw, occupying, read_problem, world, write_resolved
from .console import clock, say

_TAYLOR_PASS = 1.8


def main(options: Namespace) -> None:
    meshed = checked(read_problem(options))
    if options.over_time:
        _over_time(options, meshed)
    else:
        _gradient(options, meshed)
    say(f"The results are in {options.out}")


def _gradient(options: Namespace, meshed: MeshedProblem) -> None:
    problem, geometry, (of, *others) = meshed.problem, meshed.geometry, options.of
    if others:
        raise InputError(
            "--of: name one result, in quotes if it is a formula. Several need --over-time."
        )
    (wanted,) = require_derivatives([of], meshed, "--of")
    map_names = [map_name(problem, name) for name in options.map]
    entries = {key: control_keys(problem, key) for key in options.wrt}
    if not entries and not map_names:
        raise InputError("--wrt: name at least one key, or a coefficient after --map.")
    out = claim(options, problem)
    from ..model.protocol import Protocol
    from ..studies.sensitivities import differentiate

    with occupying(options):
        with clock(meshed.time.end, problem.units.time) as show:
            protocol = Protocol(meshed, maps=map_names, wrt=options.wrt)
            result = differentiate(
                protocol, of, options.wrt, snapshots=options.snapshots, verify=options.verify,
                progress=show,
            )  # fmt: skip
        _print(wanted, meshed, result)  # first, so that a full disk cannot lose it
        maps = {
            name: protocol.models[0].domain.gather(function)
            for name, function in result.maps.items()
        }

        def write() -> None:
            folder.clear(out, "sensitivity")
            content = {name: value for name, value in vars(result).items() if name != "maps"}
            write_resolved(options, problem)
            folder.write_json(out / "sensitivity.json", {"of": of, **content})
            if maps:
                rows = {name: Rows(np.arange(len(v)), v) for name, v in maps.items()}
                Grid(geometry, None, Output(), np.zeros(len(geometry.cells), int)).write(
                    out / "maps.vtu", {}, rows
                )

        on_root(protocol.comm, write)
        if result.relative:
            bars = {
                key + " (which is 0)" * (problem[key] == 0): own
                for key, own in result.relative.items()
            }
            draw(options, "sensitivity.png", lambda c: c.sensitivity_figure(of, bars))
        if maps:
            draw(options, "maps.png", lambda charts: charts.maps_figure(of, meshed, maps))
    if failed := [key for key, order in result.taylor.items() if not order >= _TAYLOR_PASS]:
        raise SimulationError(
            f"the Taylor order is under {_TAYLOR_PASS} for {', '.join(failed)}. Either the result "
            "has a kink near these values (tv has many), or method.tolerance is too loose."
        )


def _over_time(options: Namespace, meshed: MeshedProblem) -> None:
    for flag in ("map", "verify", "snapshots"):
        if getattr(options, flag):
            raise InputError(
                f"--{flag}: it is for the gradient of one result, without --over-time."
            )
    problem, names = meshed.problem, list(dict.fromkeys(options.of))
    require_curves(names, meshed, "--of")
    values = {key: problem[key] for key in keys_of_numbers(problem, options.wrt, "--wrt")}
    out = claim(options, problem)
    from ..studies.over_time import curves

    with occupying(options):
        with clock(meshed.time.end, problem.units.time) as show:
            table, errors = curves(meshed, names, list(values), progress=show)
        say(f"{'derivative':<48} {'largest':>14} {'at t':>12} {'time error':>12}")
        for name, key in itertools.product(names, values):
            slopes = table[heading := f"d{name}/d{key}"]
            row = np.nan_to_num(abs(slopes)).argmax()
            place = f"{slopes[row]:14.6g} {table['t'][row]:12.4g}"
            say(f"{heading:<48} {place} {errors[name][key]:12.2g}")

        def write() -> None:
            folder.clear(out, "sensitivity")
            write_resolved(options, problem)
            rows = np.transpose(list(table.values())).tolist()
            folder.write_text(out / "sensitivity.csv", csv_text([list(table), *rows]))
            folder.write_json(out / "sensitivity.json", {"of": names, "error": errors})

        on_root(world(), write)
        labels = Labels.of(meshed)
        draw(options, "sensitivity.png", lambda c: c.curves_figure(table, names, values, labels))


def _print(of: Result, meshed: MeshedProblem, result: Any) -> None:
    problem = meshed.problem
    is_final = all(own.when in ("start", "end") and own.stage is None for own in of.summaries)
    say(f"{of.name} = {result.value:.10g}" + is_final * f" at t = {meshed.time.end:g}")
    slopes, errors = (
        _by_entry(problem, own, result.gradient) for own in (result.gradient, result.error)
    )
    is_adaptive = bool(meshed.time.tolerance)
    if slopes:
        say(f"{'key':<36} {'gradient':>16} {'relative':>12}" + is_adaptive * f" {'time error':>12}")
    for key, relative in result.relative.items():
        say(
            f"{key:<36} {slopes[key]:16.8g} {relative:12.4g}"
            + is_adaptive * f" {errors[key]:12.2g}"
        )
    for key, order in result.taylor.items():
        verdict = f"order {order:.2f}" if np.isfinite(order) else "linear to the solver's tolerance"
        say(f"Taylor test of {key}: {verdict}")


def _by_entry(problem: Problem, numbers: dict[str, Any], keys: Iterable[str]) -> dict[str, float]:
    """Return the numbers of the keys, with those of a vector under the keys of its entries."""
    found: dict[str, float] = {}
    for key in keys:
        entries = control_keys(problem, key)
        found.update(
            zip(entries, (number for _, number in components(key, numbers[key])), strict=True)
        )
    return found
