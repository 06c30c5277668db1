"""`mvpe plot`"""

import contextlib
import math
from argparse import Namespace

from ..errors import InputError
from ..storage import folder
from .console import is_first_rank, say


def main(options: Namespace) -> None:
    from ..plotting.run_figures import Choices, draw_run
    from ..plotting.stored_run import StoredRun

    if not is_first_rank():
        return
    run, out = StoredRun(options.folder), options.out or options.folder
    choices = Choices(
        fields=dict(text.partition("=")[::2] for text in options.fields),
        times=options.times,
        limits={name: _limits(name, low, high) for name, low, high in options.limits},
        window=options.window,
        region=options.region,
        columns=options.columns,
        x=options.x,
    )
    folder.claim(out, "run", overwrite=True)
    for path in draw_run(run, out, options.format, choices):
        say(f"Drew {path}")


def _limits(name: str, low: str, high: str) -> tuple[float, float]:
    with contextlib.suppress(ValueError):
        if 0 < float(high) - float(low) < math.inf:
            return float(low), float(high)
    raise InputError(f"--limits {name}: give two numbers, the lower one first.")
