"""Rates of change over one implicit step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from . import lazy_ufl as ufl

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from .fields import Fields


class Rates(NamedTuple):
    """The rates of change in a step, for backward Euler and BDF2 alike. A `Term` is given one.

    Its methods take a quantity y as a function of the `Fields`, and apply that to several states.

    Attributes
    ----------
    new, past : Fields, list of Fields
        The fields after the step, and those before it, the latest first.
    dt, extrapolation, retardation
        BDF2 is a backward Euler step of length `dt` from y° + `extrapolation` (y° − y°°). The
        `retardation` time is that of the extra viscosity with which a large jump is taken. In an
        equilibrium, `dt` is so long that all fast processes end, and growth uses `slow_dt`.
    corrects_turns : bool
        Whether the rate of the strain is corrected for the rotation within a step.

    Examples
    --------
    >>> def decay(f, test, rate):  # the weak form of dc/dt = −c
    ...     return rate.slow(lambda f: f.state["c"] * test["c"], -f.state["c"] * test["c"])
    """

    new: Fields
    past: Sequence[Fields]
    dt: Expr
    extrapolation: Expr
    retardation: Expr
    corrects_turns: bool = False

    @property
    def slow_dt(self) -> Expr:
        """The length of the step on the clock. It equals `dt`, except in an equilibrium."""
        return self.new.pace * self.dt

    def before(self, y: Callable[[Fields], Expr]) -> Expr:
        """The value y° from which a backward Euler step of length `dt` starts."""
        latest, *older = map(y, self.past)
        return latest + self.extrapolation * (latest - older[0]) if older else latest

    def start_of(self, field: str) -> Expr:
        """That value y° for a field of the state, given by its name."""
        return self.before(lambda f: f.state[field])

    def fast(self, y: Callable[[Fields], Expr]) -> Expr:
        """dy/dt in a process that comes to rest, such as viscosity, storage or conduction."""
        before = self.before(y)
        return (y(self.new) - before) / self.dt

    def objective(self) -> Fields:
        """The `new` fields, with a D that stays zero in a body that only turns.

        A step that turns it by θ has Δt sym ∇w = θ²/2, which is as much as the strain of a slender
        body. To take off the rate of θ²/2 leaves 3θ⁴/8. A simple shear turns too, but has no such
        error, so the correction fades as the step's strain nears its turn.
        """
        new = self.new

        def half_the_square(f: Fields) -> Expr:
            step = f.deformation_gradient * ufl.inv(new.deformation_gradient)
            turn, strain = ufl.skew(step), ufl.sym(step) - ufl.Identity(f.dimension)
            turned, strained = ufl.inner(turn, turn), ufl.inner(strain, strain)
            share = ufl.conditional(turned > strained + 1e-30, (1 - strained / turned) ** 2, 0)
            return share * turn.T * turn / 2

        if not self.corrects_turns:
            return new
        return new.replace(turning=-self.before(half_the_square) / self.dt)

    def slow(self, y: Callable[[Fields], Expr], rate: Expr) -> Expr:
        """The residual of dy/dt = `rate` in a process that follows the clock, such as growth."""
        return self.fast(y) - self.new.pace * rate
