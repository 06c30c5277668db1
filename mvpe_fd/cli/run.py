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

    flags = {n: getattr(options, n) for n in ("resume", "overwrite", "plots", "fields", "animate")}
    unit = meshed.problem.units.time
    with clock(meshed.problem.time.end, unit) as show:
        state = run_model(Model(meshed), out, **flags, progress=lambda state: show(state.t))
    say(f"Reached t = {state.t:g}{f' {unit}' if unit else ''}. The results are in {out}")
