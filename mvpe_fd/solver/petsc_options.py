"""The solver's PETSc options, with the user's changes. One that has no effect is reported."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake import PETSc
from petsctools import OptionsManager

from ..errors import InputError, SimulationError
from ..parallel import Comm, warn

_PRINTS = re.compile("monitor|view|converged_reason|converged_rate")
_OUT_OF_MEMORY = 55  # PETSc's error code


class Options:
    def __init__(
        self, defaults: Mapping[str, Any], overrides: Mapping[str, Any], comm: Comm
    ) -> None:
        # Monitors would take "true" and "false" for viewers. A bare flag is on, and none is off.
        overrides = {n: v for n, v in overrides.items() if v is not False or not _PRINTS.search(n)}
        flags = {name: None if value is True else value for name, value in overrides.items()}
        self._manager, self._comm = OptionsManager({**defaults, **flags}, None), comm
        self._is_in_use = False
        self.prefix = self._manager.options_prefix
        self._unconfirmed = list(overrides)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Put the options into PETSc's database, for any work with the solver."""
        if self._is_in_use:
            yield
            return
        self._is_in_use = True
        try:
            with self._manager.inserted_options():
                yield
        except PETSc.Error as error:
            # PETSc wraps what a callback raises, and Ctrl-C must stay what it is.
            if isinstance(
                error.__cause__, KeyboardInterrupt | MemoryError | SystemExit | SimulationError
            ):
                raise error.__cause__ from None
            if error.ierr == _OUT_OF_MEMORY:
                raise MemoryError from None
            raise
        finally:
            self._is_in_use = False

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Do as `in_use`, and report an error of PETSc's as one in the user's options."""
        try:
            with self.in_use():
                yield
                self._drop_used()
        except PETSc.Error as error:
            reason = str(error).splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"method.petsc: PETSc refuses these options: {reason}") from None

    def report_unused(self) -> None:
        """Warn of options that PETSc has ignored. It reads some only during the first solve."""
        self._drop_used()
        if unused := ", ".join(self._unconfirmed):
            warn(self._comm, f"method.petsc: the solver did not use {unused}.")
        self._unconfirmed = []

    def _drop_used(self) -> None:
        used = PETSc.Options().used
        self._unconfirmed = [name for name in self._unconfirmed if not used(self.prefix + name)]
