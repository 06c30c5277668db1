"""What the solver's own strain law does to a strain that is not symmetric."""

import numpy as np

from ..case.output_times import TimeGrid
from ..case.problem import Problem
from ..case.sections import Box, Load, Material, Method, Time
from ..errors import InputError


def skew_norms(
    velocity_gradient: np.ndarray,
    strain: np.ndarray,
    time: Time,
    *,
    alpha: float = 0.0,
    growth: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Return |skw ε| at each step, for a full tensor ε in a homogeneous flow.

    In the model it is |skw ε(0)| exp(−αt). The steps add an error of first order.

    Parameters
    ----------
    velocity_gradient, strain : array
        L in w = L x, and ε at t = 0.
    time : Time
        With only a step and an end.
    alpha, growth : float, float or array
        They give G = α ε + growth.

    Examples
    --------
    >>> import numpy as np
    >>> shear = np.array([[0, 1.0], [0, 0]])
    >>> bool(mv.theory.skew_norms(shear, np.zeros((2, 2)), mv.Time(step=0.1, end=1)).max() < 1e-12)
    True
    """
    # Here, so that the rest of the theory needs no Firedrake.
    import firedrake as fd
    from pyadjoint import stop_annotating

    from ..fem.assembly import set_values
    from ..fem.domain import mesh_problem
    from ..model.protocol import Protocol
    from ..model.tangent import owners
    from ..model.workspace import Step, TimeLevel

    if time != Time(step=time.step, end=time.end):
        raise InputError("time: skew_norms takes equal steps of order 1; give only step and end.")
    dimension = len(strain)
    problem = Problem(
        mesh=Box([1] * dimension),
        time=time,
        material=Material(alpha=alpha),
        load=Load(growth=growth),
        method=Method(degree=1),
    )
    with stop_annotating():
        (model,) = Protocol(mesh_problem(problem), fd.COMM_SELF).models
        tensors = fd.TensorFunctionSpace(model.domain.mesh, "DG", 0)
        new, old = fd.Function(tensors), fd.Function(tensors)
        f = model.forms.new
        f = f.replace(strain=new, state={**f.state, "strain": new})
        rate = model.forms.rate._replace(new=f, past=[model.old.replace(strain=old)])
        solid = owners(f, ["strain"])["strain"]
        law = solid.residual(f, {"strain": fd.TestFunction(tensors)}, rate)
        options = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(law, new), solver_parameters=options
        )
        old.dat.data[:] = strain
        history, spaces = [np.asarray(strain)], model.spaces
        state, start = np.zeros(spaces.size), model.geometry.points[model.domain.ids(spaces["u"])]
        u, w = spaces.at_nodes("u", state), spaces.at_nodes("w", state)
        grid = TimeGrid.of(time)
        for step in range(1, grid.steps + 1):
            dt = grid.length(step)
            model.work.load(TimeLevel(state))
            model.work.load_step(Step(grid.at(step), dt))
            # w = L x at the new position x = x° + Δt w
            flow = np.linalg.solve(np.eye(dimension) - dt * velocity_gradient, velocity_gradient)
            w[:] = (start + u) @ flow.T
            set_values(model.work.unknown, state[spaces.solved])
            solver.solve()
            u += dt * w
            old.assign(new)
            history.append(new.dat.data_ro[0].copy())
    return np.array([np.linalg.norm(e - e.T) / 2 for e in history])
