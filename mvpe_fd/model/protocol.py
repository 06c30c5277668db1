"""The models of all stages of a problem, and the numbers that they share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
from pyadjoint import no_annotations
from ufl import Form

from ..case import dotted_keys
from ..case.differentiable_keys import control_keys, keys_that_share
from ..case.problem import Problem, varied
from ..case.quantities import is_number
from ..case.sections import Box, MeshFile
from ..case.solid_laws import grows, has_hyperelastic_law
from ..case.stages import is_a_duration
from ..compiling import rare_collections
from ..errors import InputError
from ..fem.domain import distribute
from ..mesh.meshed_problem import MeshedProblem
from .model import Model

if TYPE_CHECKING:
    from ..parallel import Comm


class Protocol:
    """Builds a `Model` for each stage, on one mesh. A problem without stages has one.

    `maps` and `wrt` are the coefficients and the keys that will be differentiated by. `changing`
    are any further keys whose numbers may change. It takes the mesh of a model that comes `before`
    it. `by_key` has the Function of each number, whose value all stages that inherit it share.
    """

    @no_annotations
    @rare_collections()
    def __init__(
        self,
        meshed: MeshedProblem,
        comm: Comm | None = None,
        maps: Sequence[str] = (),
        wrt: Sequence[str] = (),
        changing: Sequence[str] = (),
        before: Model | None = None,
    ) -> None:
        self.meshed, problem, keys = meshed, meshed.problem, [*wrt, *changing]
        mesh = before.domain.mesh if before else problem.mesh
        if isinstance(mesh, Box | MeshFile):
            mesh = distribute(meshed.geometry, comm or fd.COMM_WORLD)
        self._durations_vary = any(is_a_duration(problem, key) for key in keys)
        stages, has_grown = self._stages_of(meshed), before and "inelastic" in before.spaces.fields
        varying = [*maps, *keys, *(own.drive for own in problem.stages.values() if own.drive)]
        self._may_grow = bool(has_grown) or any(grows(own.problem, varying) for own in stages)
        self.models: list[Model] = []
        apart, shared = keys_that_share(problem, wrt), dict[str, fd.Function]()
        for stage in stages:
            with stage.problem.stage.naming_it_in_errors():
                self.models.append(Model(stage, mesh, self._may_grow, maps, apart, shared))
        self.mesh, self.comm = mesh, mesh.comm
        self.by_key: dict[str, Any] = {}
        for model in self.models:
            for key, function in model.coefficients.by_key.items():
                self.by_key.setdefault(model.problem.stage.source_of(key)[1], function)

    @property
    def problem(self) -> Problem:
        return self.meshed.problem

    def user_inputs(self, more: Sequence[Form] = ()) -> list[Any]:
        """Return the user's Functions and Constants, in the forms of any stage and in `more`."""
        own = {item for model in self.models for item in model.own_functions()}
        forms = [form for model in self.models for form in model.all_forms()]
        return self.models[0].user_inputs([*forms, *more], own)

    def was_read(self, function: Any) -> bool:
        """Whether a user's code has taken one of `by_key` for a plain number."""
        return any(getattr(m.coefficients.own(function), "was_read", False) for m in self.models)

    def can_vary(self, keys: Sequence[str]) -> bool:
        """False if these keys would make a hyperelastic solid grow, for which it has no field."""
        needs_field = has_hyperelastic_law(self.problem) and grows(self.problem, keys)
        return self._may_grow or not needs_field

    def change_numbers(self, numbers: Mapping[str, float]) -> None:
        """Give keys of `by_key` new values. No `where` may depend on them."""
        self._set_numbers(numbers)
        self.follow_numbers(numbers)

    def follow_numbers(self, numbers: Mapping[str, float]) -> None:
        """Note new numbers in the problem, but not in the forms. Raise InputError if illegal."""
        meshed = MeshedProblem(varied(self.problem, numbers), self.meshed.geometry)
        self._adopt(meshed, self._stages_of(meshed))

    def take_numbers(self, numbers: Mapping[str, float]) -> bool:
        """Do as `change_numbers` if new models for these numbers would be built alike.

        Return whether they would. A zero leaves terms out, as an infinite kappa does.
        """
        try:
            keys = {control_keys(self.problem, key)[0]: value for key, value in numbers.items()}
        except InputError:  # such as a size of the mesh, or a parameter in a `where`
            return False
        for key, value in keys.items():
            before = self.problem[key] if key in self.by_key else None
            if not is_number(before) or self.was_read(self.by_key[key]):
                return False
            if before != value and {before, value} & {0, math.inf}:
                return False
        meshed = MeshedProblem(varied(self.problem, keys), self.meshed.geometry)
        stages = self._stages_of(meshed)
        if not (self.can_vary(list(keys)) and all(map(Model.is_built_like, self.models, stages))):
            return False
        self._set_numbers(keys)
        self._adopt(meshed, stages)
        return True

    def _stages_of(self, meshed: MeshedProblem) -> list[MeshedProblem]:
        return meshed.stages_with(durations_vary=True) if self._durations_vary else meshed.stages

    def _set_numbers(self, numbers: Mapping[str, float]) -> None:
        assert self.can_vary(list(numbers))
        for key, value in numbers.items():
            self.by_key[dotted_keys.normal(key)].dat.data[0] = value

    def _adopt(self, meshed: MeshedProblem, stages: Sequence[MeshedProblem]) -> None:
        for model, stage in zip(self.models, stages, strict=True):
            with stage.problem.stage.naming_it_in_errors():
                model.adopt(stage)
        self.meshed = meshed
