"""`mvpe run`"""

from argparse import Namespace

from ..storage import folder
from .common import checked, claim, read_problem
from .console import clock, say


def main(options: Namespace) -> None:
    meshed = checked(read_problem(options))
    folder.check_flags(options.resume, options.overwrite, options.fields, options.animate)
    out = claim(options)
    for note in meshed.geometry.notes:
        say(f"Mesh file: {note}")
    from ..model.model import Model
    from ..runs.running import run_model

    names = ("resume", "overwrite", "plots", "fields", "animate")
    flags, problem = {name: getattr(options, name) for name in names}, meshed.problem
    with clock(problem.time.end, problem.units.time) as show:
        state = run_model(Model(meshed), out, **flags, progress=lambda state: show(state.t))
    unit = problem.units.time
    say(f"Reached t = {state.t:g}{f' {unit}' if unit else ''}. The results are in {out}")
