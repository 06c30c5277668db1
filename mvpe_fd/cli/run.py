"""`mvpe run`"""

from argparse import Namespace

import numpy as np

from ..case.summaries import peak_index
from ..mesh.checks.resources import saving_of_degree_1
from ..mesh.meshed_problem import MeshedProblem
from ..results import folder
from ..results.csv_tables import read_history
from ..results.round_off import RoundOff, is_constant, scales_of
from .common import checked, claim, read_problem
from .console import clock, is_first_rank, say

_MOST_LINES = 20
History = dict[str, list[float]]


def main(options: Namespace) -> None:
    meshed = checked(read_problem(options))
    folder.check_flags(options.resume, options.overwrite, options.fields, options.animate)
    out = claim(options, meshed.problem)
    if saving := saving_of_degree_1(meshed):
        say(saving)
    for note in meshed.geometry.notes:
        say(f"Mesh file: {note}")
    from ..model.protocol import Protocol
    from ..results.running import run_protocol

    flags = {n: getattr(options, n) for n in ("resume", "overwrite", "plots", "fields", "animate")}
    unit = meshed.problem.units.time
    with clock(meshed.time.end, unit) as show:
        protocol = Protocol(meshed)
        state = run_protocol(protocol, out, **flags, progress=lambda state: show(state.t))
    scales = scales_of(protocol)
    if is_first_rank():
        history = read_history(out / "history.csv")
        report = _ends_of_stages if meshed.problem.stages else _main_results
        say(report(meshed, history, _changing(meshed, history, scales), state.time_errors))
        for name, table in state.oscillations.items():
            say(
                f"oscillation.{name}.csv has the response at {len(table['frequency'])} frequencies."
            )
        for onset in folder.read_onsets(out):
            say(_onset(onset))
    say(f"Reached t = {state.t:g}{f' {unit}' if unit else ''}. The results are in {out}")


def _changing(meshed: MeshedProblem, history: History, scales: dict[str, float]) -> list[str]:
    """Return the columns that change by more than round-off, with the user's own measures first."""
    kinds = {name: own.kind for name, own in meshed.columns.items() if own.kind and name in history}
    names = [*(name for name in meshed.problem.measures if name in kinds), *kinds]
    round_off = RoundOff(history, kinds, scales).columns
    changing = (name for name in names if not is_constant(np.nan_to_num(history[name])))
    return [name for name in dict.fromkeys(changing) if name not in round_off]


def _main_results(
    _meshed: MeshedProblem, history: History, names: list[str], errors: dict[str, float]
) -> str:
    """Return a table of some columns, at the start, at the end and at their peaks."""
    lines = []
    for name in names:
        values = np.array(history[name])
        index = peak_index(values)
        peak = f"{values[index]:14.6g}{history['t'][index]:12.4g}"
        error = f"{errors[name]:14.2g}" if name in errors else ""
        lines.append(f"{name:<32}{values[0]:14.6g}{values[-1]:14.6g}{peak}{error}")
    if not lines:
        return "Nothing changes in this run."
    more = (
        [f"and {len(lines) - _MOST_LINES} more in history.csv"] if len(lines) > _MOST_LINES else []
    )
    head = f"{'':<32}{'start':>14}{'end':>14}{'peak':>14}{'at t':>12}"
    head += f"{'time error':>14}" if errors else ""
    return "\n".join([head, *lines[:_MOST_LINES], *more])


def _ends_of_stages(
    meshed: MeshedProblem, history: History, names: list[str], errors: dict[str, float]
) -> str:
    """Return a table of some columns, at the start, at the end of each stage and at their peaks."""
    stages = list(meshed.problem.stages)
    rows = {"start": 0} | {stages[int(n) - 1]: row for row, n in enumerate(history["stage"]) if row}
    heads = [*rows, "peak", *["time error"] * bool(errors)]
    lines = [f"{'':<32}" + "".join(f"{name:>14}" for name in heads)]
    for name in ("t", *names[:_MOST_LINES]):
        peak = np.nan if name == "t" else history[name][peak_index(np.array(history[name]))]
        values = [*(history[name][row] for row in rows.values()), peak]
        cells = (f"{value:14.6g}".replace("nan", "   ") for value in values)
        lines.append(
            f"{name:<32}{''.join(cells)}" + (f"{errors[name]:14.2g}" if name in errors else "")
        )
    return "\n".join(lines) if names else "The state does not change in this run."


def _onset(onset: dict) -> str:
    stage = f", in the stage {onset['stage']}" if "stage" in onset else ""
    margin = onset["margin"]
    what = f"comes within {margin:.1%} of buckling" if margin > 0.01 else "buckles or snaps"
    return f"The tissue {what} at t = {onset['t']:.4g}{stage}."
