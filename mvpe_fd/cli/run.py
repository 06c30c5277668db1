"""`mvpe run`"""

from argparse import Namespace
from typing import Any

from ..results import folder
from .cases import checked, claim, read_problem
from .console import progress_bar, say


def main(options: Namespace) -> None:
    layout = checked(read_problem(options))
    folder.check_flags(options.resume, options.overwrite, options.fields, options.animate)
    out = claim(options)
    from ..model.model import Model
    from ..results.runs import run_model

    names = ("resume", "overwrite", "plots", "fields", "animate")
    with progress_bar(layout.problem.time.steps, "step") as bar:

        def show(state: Any) -> None:
            bar.update(state.step - bar.n)

        flags = {name: getattr(options, name) for name in names}
        state = run_model(Model(layout), out, **flags, progress=show)
    say(f"Reached t = {state.t:g}. The results are in {out}")
