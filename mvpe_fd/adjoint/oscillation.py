"""The response to a small oscillation about a state. See docs/explanation/stages.md."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ..case import dotted_keys
from ..case.columns import RESPONSE_PARTS
from ..case.history_columns import response_columns
from ..case.no_fluid import has_fluid
from ..errors import InputError
from ..fem.assembly import get_values, temporarily
from ..model.measures import UnknownEnergy, measure_of
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import largest, total
from ..physics.state_fields import STEP
from ..solver.failure import StepFailure
from ..stepping.driver import Accepted
from ..stepping.protocol_driver import ProtocolDriver
from ..stepping.transfer import Transfer
from .controls import Wanted, in_comparisons, used_by
from .differentiable_model import DifferentiableModel, forms_by_quantity, joined
from .shifted_gmres import solve_shifted

Response = dict[str, np.ndarray]  # by column: a complex amplitude for each frequency
_MOVING = 0.01  # of the deformation so far
_THICKEST = 0.7  # of the layer that drains in a cycle; such a cell lets out 4% too much
_CHANGE = 1e-5  # of a key, for a difference


class Oscillation:
    """The stage `index` of a run. It finds the response of some `columns`; by default of all."""

    @no_annotations
    def __init__(
        self, driver: ProtocolDriver, index: int, columns: Collection[str] | None = None
    ) -> None:
        self._driver, self._index = driver, index
        self._stepper = driver.drivers[index].stepper
        self._model = model = self._stepper.model
        self.name, known = model.problem.stage.name, model.meshed.columns
        stated = driver.protocol.problem.stages[self.name]
        self.frequencies = np.array(stated.frequencies, dtype=float)
        if columns is None:
            columns = {own.arguments[0]: None for own in response_columns(known).values()}
            columns = [name for name in columns if _has_a_derivative(model, name)]
        parts, key = forms_by_quantity(model, columns), dotted_keys.normal(str(stated.drive))
        self._drive = model.coefficients.by_key[key]
        with model.problem.stage.naming_it_in_errors():
            if self._drive not in used_by(model, {key: self._drive}, joined(parts)):
                raise InputError(f"drive: nothing in this stage uses {key}, so nothing would move.")
        self._differentiable = DifferentiableModel(self._stepper, parts, {key: self._drive})

    @no_annotations
    def about(self, accepted: Accepted) -> Response:
        """Return the response about a state of the run, and warn of any reason to doubt it."""
        with self._model.problem.stage.naming_it_in_errors():
            level = self._at_rest(self._transfer(accepted), accepted.level.state)
            self._warn_of_motion(level, max(accepted.t, 1 / self.frequencies.min()))
            self._warn_of_a_kink(level)
            return self._response(level)

    @no_annotations
    def slopes(
        self,
        accepted: Accepted,
        response: Response,
        controls: Mapping[Wanted, Any],
        of_the_state: Mapping[Wanted, np.ndarray],
    ) -> list[Response]:
        """Return its derivative by each control, as a difference along that of the state."""
        found, relative = [], max(_CHANGE, self._stepper.newton.tolerance**0.5)
        transfer = self._transfer(accepted)
        for key, control in controls.items():
            value = get_values(control)
            change = relative * (abs(value[0]) or 1.0)
            # A key that is zero has no size, so it takes the one at which it has an effect.
            for _ in range(1 if value[0] else 4):
                with temporarily({control: value + change}):
                    state = accepted.level.state + change * of_the_state[key]
                    moved = self._response(self._at_rest(transfer, state))
                slopes = {name: (moved[name] - own) / change for name, own in response.items()}
                effects = [
                    abs(slopes[n]).max() / (abs(own).max() or np.inf) for n, own in response.items()
                ]
                if relative / 30 < (effect := change * max(effects)) < 30 * relative:
                    break
                change *= min(relative / (effect or 1e-300), 1e5)
            found.append(slopes)
        return found

    def table(self, response: Response) -> dict[str, np.ndarray]:
        """Return the columns of oscillation.STAGE.csv."""
        table = {"frequency": self.frequencies}
        for name, own in response.items():
            table |= {f"{part}.{name}": part_of(part, own, [])[:, 0] for part in RESPONSE_PARTS}
        return table

    def _transfer(self, accepted: Accepted) -> Transfer:
        return self._driver.transfer(self._driver.drivers[accepted.stage].model, self._index)

    def _at_rest(self, transfer: Transfer, state: np.ndarray) -> TimeLevel:
        level = transfer(TimeLevel(state))
        level.state[self._model.spaces.slices["w"]] = 0
        return level

    def _response(self, level: TimeLevel) -> Response:
        """A step maps x° to x = A x° + b, and x° = (1 − iωΔt) x makes its rates exactly iω x."""
        model, differentiable = self._model, self._differentiable
        work, switches, omegas = model.work, differentiable.switches(), 2 * np.pi * self.frequencies
        response = {str(n): np.zeros(len(omegas), complex) for n in differentiable.functionals}
        # Any Δt would do, but one near 1/ω takes the fewest iterations. So each decade has one.
        steps = 10.0 ** -np.log10(omegas).round()
        for dt in np.unique(steps)[::-1]:
            if STEP in model.spaces.slices:
                level.state[model.spaces.slices[STEP]] = dt
            work.load(level)
            gradients = {
                name: differentiable.observation(name, level, switches)
                .linearise(None)
                .adjoint(1.0, [work.state, self._drive])
                for name in response
            }
            work.load_past((level,))
            step = differentiable.transition(Step(dt, dt), switches).linearise(level.state)
            rows = np.flatnonzero(steps == dt)
            states = solve_shifted(
                lambda x, step=step: step.tangent({work.state: x}),  # type: ignore[misc]
                step.tangent({self._drive: np.ones(1)}),
                1 - 1j * omegas[rows] * dt,
                self._weights(dt),
                max(1e-11, 10 * self._stepper.newton.tolerance),
                model.comm,
            )
            for name, own in gradients.items():
                parts = np.array([own[work.state] @ x for x in states])
                response[name][rows] = total(model.comm, parts) + own[self._drive][0]
            self._warn_of_thin_layers(omegas[rows], dt)
        return response

    def _weights(self, dt: float) -> np.ndarray:
        """Return the solver's scales for the fields that it solves for, and like ones for u."""
        spaces, scales = self._model.spaces, self._stepper.scaling.columns
        weights = np.append(scales, np.zeros(spaces.size - len(scales)))
        weights[spaces.slices["u"]] = scales[spaces.slices["w"]] / dt
        return weights

    def _warn_of_motion(self, level: TimeLevel, time: float) -> None:
        """See how far the state would move in so much time, if the loads stayed as they are."""
        model, spaces = self._model, self._model.spaces
        try:
            later = self._stepper.solve((level,), Step(time, time), is_tentative=True).state
        except StepFailure:
            later = np.inf + level.state

        def size(state: np.ndarray, scales: Mapping[str, float]) -> float:
            return max(
                largest(model.comm, abs(state[spaces.slices[n]])) / scales[n] for n in scales
            )

        # The displacement and the strains are judged together, and each species by itself.
        strains = dict.fromkeys(["strain", *spaces.eliminated], 1.0) | {"u": model.geometry.extent}
        for scales, round_off in [(strains, 1e-9), *(({n: 1.0}, 0.0) for n in spaces.in_block)]:
            if size(later - level.state, scales) > _MOVING * size(level.state, scales) + round_off:
                self._stepper.warnings(
                    f"moving {self.name}",
                    "it oscillates about a state that is still moving, so its response holds only "
                    "for this moment. Put an equilibrium before it, and let it change no load "
                    "itself.",
                )

    def _warn_of_a_kink(self, level: TimeLevel) -> None:
        model = self._model
        if largest(model.comm, abs(level.state[model.spaces.slices["strain"]])) > 1e-9:
            return
        for table in (term.table for term in model.terms if term.has_a_kink_at_rest):
            self._stepper.warnings(
                f"kink {self.name}",
                f"without a load, the {table} act in only one half of each cycle, so the tissue "
                "has no linear response. Put a stage before it that loads the tissue.",
            )

    def _warn_of_thin_layers(self, omegas: np.ndarray, dt: float) -> None:
        model, geometry, cells = self._model, self._model.geometry, self._stepper.scaling.cells
        if not has_fluid(model.problem):
            return
        heights, is_open = np.zeros(len(geometry.cells)), model.meshed.drained_facets
        heights[geometry.facet_owners[0][is_open]] = geometry.facet_heights[is_open]
        diffusivity = cells["least kappa"] * cells["mu_eff"] / dt
        slowest = largest(
            model.comm,
            (heights[model.domain.own_cells] ** 2 / diffusivity.clip(min=1e-300))[diffusivity > 0],
        )
        if omegas.max() * slowest > _THICKEST**2:
            factor = (2 * np.pi * self.frequencies.max() * slowest) ** 0.5 / _THICKEST
            self._stepper.warnings(
                f"layer {self.name}",
                f"above the frequency {_THICKEST**2 / (2 * np.pi * slowest):.2g}, the cells on the "
                "drained sides are thicker than the layer that drains in a cycle. Phases and "
                "outflows may be far off there, and in a confined sample all results. Grade the "
                f"mesh, to cells that are {np.ceil(factor):.0f} times as thin.",
            )


def _has_a_derivative(model: Model, column: str) -> bool:
    if isinstance(measure_of(model, model.meshed.columns[column]), UnknownEnergy):
        return False
    return model.work.state not in in_comparisons(model, forms_by_quantity(model, [column])[column])


def part_of(part: str, response: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
    """Return one of `RESPONSE_PARTS` of a response, with a row for each frequency.

    The value is followed by its derivatives, from those of the response.
    """
    rows = np.column_stack([response, *slopes])
    if part in ("in_phase", "out_of_phase"):
        return rows.real if part == "in_phase" else rows.imag
    relative = rows[:, 1:] / np.where(response != 0, response, np.inf)[:, None]
    if part == "amplitude":
        return abs(response)[:, None] * np.column_stack([np.ones(len(rows)), relative.real])
    return np.degrees(np.column_stack([np.angle(response), relative.imag]))
