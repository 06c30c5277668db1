"""The `mvpe` command. Firedrake is imported only after the input has been checked."""

import gc
import importlib
import logging
import sys
from collections.abc import Sequence

from ..compiling import collect_garbage_rarely
from ..errors import NO_FIREDRAKE, InputError, SimulationError, WriteError, lacks_firedrake
from ..results import RESUMABLE
from .arguments import make_parser
from .console import WarningPrinter, abort, complain, stop_at_signals

_NO_MEMORY = ("out of memory", "cannot allocate memory", "failed to map segment", "bad_alloc")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 done, 1 failed simulation, 2 bad input."""
    options = make_parser().parse_args(arguments)
    advice = " Go on with --resume." if options.command in RESUMABLE else ""
    if arguments is None:  # run from the shell, so the process's settings may be changed
        stop_at_signals(advice)
        sys.argv[1:] = ["-no_signal_handler"]  # PETSc reads them as its own options
        collect_garbage_rarely()

    logger, printer = logging.getLogger("mvpe_fd"), WarningPrinter()
    logger.addHandler(printer)
    try:
        importlib.import_module(f".{options.command}", __name__).main(options)
    except InputError as error:
        return complain(str(error), 2)
    except (SimulationError, WriteError) as error:
        return complain(str(error), 1)
    except BrokenPipeError:  # whoever read the output has left
        return 1
    except KeyboardInterrupt:
        return complain(f"interrupted.{advice}", 130)
    except Exception as error:
        if lacks_firedrake(error):
            return complain(NO_FIREDRAKE, 1)
        if isinstance(error, MemoryError) or any(text in str(error).lower() for text in _NO_MEMORY):
            hint = "Use fewer cells, or more machines; mvpe check estimates it."
            return abort(f"out of memory. {hint}")
        if isinstance(error, OSError):
            return abort(f"cannot write: {error}")
        raise
    finally:
        logger.removeHandler(printer)
        if arguments is None:
            gc.freeze()  # or Python spends seconds on taking Firedrake's objects apart at its exit
    return 0
