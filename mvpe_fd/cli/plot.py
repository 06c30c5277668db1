"""`mvpe plot`"""

import contextlib
import math
from argparse import Namespace

from ..errors import InputError
from .console import is_first_rank, say


def main(options: Namespace) -> None:
    from ..results.plotting.run_figures import Choices, draw_run
    from ..results.plotting.stored_run import StoredRun

    if not is_first_rank():
        return
    run, out = StoredRun(options.folder), options.out or options.folder
    # A region's name, and so a column's, may itself hold "=".
    x, *columns = (
        (text, "") if text in run.history else text.partition("=")[::2]
        for text in (options.x, *options.columns)
    )
    choices = Choices(
        fields=dict(text.partition("=")[::2] for text in options.fields),
        times=options.times,
        limits={name: _limits(name, low, high) for name, low, high in options.limits},
        window=options.window,
        region=options.region,
        smooth=options.smooth,
        columns=[name for name, _ in columns],
        x=x[0],
        renamed={name: label for name, label in (x, *columns) if label},
    )
    for path in draw_run(run, out, options.format, choices, options.overwrite):
        say(f"Drew {path}")


def _limits(name: str, low: str, high: str) -> tuple[float, float]:
    with contextlib.suppress(ValueError):
        if 0 < float(high) - float(low) < math.inf:
            return float(low), float(high)
    raise InputError(f"--limits {name}: give two numbers, the lower one first.")
