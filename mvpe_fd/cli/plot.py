"""`mvpe plot`"""

from argparse import Namespace

from ..storage import folder
from .console import is_first_rank, say


def main(options: Namespace) -> None:
    from ..plotting.run_figures import draw_run
    from ..plotting.stored_run import StoredRun

    if not is_first_rank():
        return
    run, out = StoredRun(options.folder), options.out or options.folder
    folder.claim(out, "run", overwrite=True)
    for path in draw_run(run, out, options.format, options.fields, options.columns, options.times):
        say(f"Drew {path}")
