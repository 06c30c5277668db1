"""The `mvpe` command. Firedrake is imported only after the input has been checked."""

import gc
import logging
import sys
from collections.abc import Sequence

from ..errors import InputError, SimulationError
from .arguments import make_parser
from .console import Notices, abort, complain


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 1 failed simulation, 2 bad input."""
    options = make_parser().parse_args(arguments)
    if arguments is None:
        del sys.argv[1:]  # PETSc would read them as its own options
        gc.set_threshold(20_000)  # Firedrake and UFL make millions of objects that all stay alive
    from . import commands

    logger, notices = logging.getLogger("mvpe_fd"), Notices()
    logger.addHandler(notices)
    try:
        getattr(commands, options.command)(options)
    except InputError as error:
        return complain(str(error), 2)
    except SimulationError as error:
        return complain(str(error), 1)
    except BrokenPipeError:  # whoever read the output has left
        return 1
    except OSError as error:
        return abort(f"cannot write the results: {error}")
    except MemoryError:
        return abort("out of memory. Use fewer cells, or more machines.")
    except KeyboardInterrupt:
        return complain("interrupted." + " Go on with --resume." * (options.command == "run"), 130)
    finally:
        logger.removeHandler(notices)
    return 0
