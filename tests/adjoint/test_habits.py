"""Any Function or Constant is a control, and any result that pyadjoint can tape is a result."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
    taylor_test,
)
from helpers import central_difference, final, mvpe, small
from ufl import dx, exp

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text


@pytest.fixture(scope="module")
def mesh():
    return mv.make_mesh(mv.Box([6]))


def column(mesh, changes=None):
    sides = {"left": mv.Boundary(velocity=[0]), "right": mv.Boundary(traction=[-0.02], pressure=0)}
    problem = mv.Problem(
        mesh=mesh,
        material=mv.Material(mu=0.5, lambda_=1, kappa=0.1),
        boundary=sides,
        time=mv.Time(step=0.1, end=0.3),
        method=mv.Method(beta=0.01),
    )
    return problem.replace(changes or {})


def slope(problem, key, of="volume"):
    return central_difference(problem, key, lambda own: final(own).measures[of])


def test_a_function_within_an_expression_and_constants(mesh):
    m, beta, load = (
        fd.Function(fd.FunctionSpace(mesh, "CG", 1)),
        fd.Constant(0.01),
        fd.Constant([-0.02]),
    )
    changes = {"material.kappa": 0.1 * exp(m), "method.beta": beta, "boundary.right.traction": load}
    result = mv.sensitivity(column(mesh, changes), "volume", [m, "method.beta", load], verify=True)
    found = [
        fd.assemble(result.gradient[m] * dx) / 0.1,
        result.gradient["method.beta"],
        *result.gradient[load],
    ]
    keys = ["material.kappa", "method.beta", "boundary.right.traction.0"]
    assert found == pytest.approx([slope(column(mesh), key) for key in keys], rel=1e-6)
    assert min(result.taylor.values()) > 1.9 and float(beta) == 0.01
    with pytest.raises(mv.InputError, match="nothing in the problem uses it"):
        mv.sensitivity(column(mesh), "volume", m)


def test_a_ratio_and_a_misfit_at_points_on_the_users_tape(mesh):
    m, beta = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Constant(0.01)
    at_points = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.3], [0.8]]), "DG", 0)

    def cost():
        state = final(column(mesh, {"material.kappa": 0.1 * exp(m), "method.beta": beta}))
        misses = fd.assemble(fd.interpolate(state.pressure, at_points)) - 0.01
        ratio = fd.assemble(state.pressure**2 * dx) / fd.assemble(state.pressure * dx)
        return ratio + 100 * fd.assemble(misses**2 * dx)

    with set_working_tape(), stop_annotating():
        continue_annotation()
        value = cost()
        by_field, by_constant = (ReducedFunctional(value, Control(own)) for own in (m, beta))
    found = float(by_constant.derivative())
    assert taylor_test(by_field, m, fd.Function(m).assign(1.0)) > 1.9
    up, down = (beta.assign(0.01 + h) and cost() for h in (1e-6, -1e-6))
    assert found == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_beta_may_vary_in_space(mesh, caplog):
    """As an expression, a region's value and a Function, each 0.02 where x > 1/2."""
    (x,) = fd.SpatialCoordinate(mesh)
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(x > 0.5, 0.02, 0.01)
    )
    regional = column(mesh, {"regions.end": {"where": "x > 0.5", "beta": 0.02}})
    ways = [
        regional,
        *(column(mesh, {"method.beta": b}) for b in ("0.01 + 0.01 * (x > 0.5)", function)),
    ]
    values = [final(problem).measures["tv"] for problem in ways]
    assert values == pytest.approx([values[0]] * 3, rel=1e-9)
    result = mv.sensitivity(regional, "volume", "regions.end.beta", maps=["beta"])
    in_region = fd.assemble(fd.conditional(x > 0.5, result.maps["beta"], 0) * dx)
    assert [result.gradient["regions.end.beta"], in_region] == pytest.approx(
        [slope(regional, "regions.end.beta")] * 2, rel=1e-6
    )
    assert not caplog.messages or "too small" not in caplog.text
    final(regional.replace({"material.kappa": 1e-6, "regions.end.beta": 0}))
    assert "method.beta is too small" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method.beta": "atuo"}, "Did you mean 'auto'"),
        ({"method.beta": "x - 0.5"}, "method.beta: must be zero or positive"),
        ({"method.beta": "1e-3 * J"}, "cannot depend on J"),
        ({"regions.a": {"where": "x < 0.5", "beta": 0.1}}, "Give it a number too"),
        ({"load.fluid_source": "nx"}, "only a side can use it"),
        ({"measures.a.mean": "ny"}, "only a side can use it"),
        ({"measures.a.mean": "wz"}, "unknown name 'wz'"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(mv.InputError, match=message):
        mv.Simulation(small(changes))


def test_the_map_of_beta_from_the_command(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(
        case_text(column(mv.Box([6]), {"method.beta": "0.01 + 0.01 * x"}), {})
    )
    command = ["sensitivity", tmp_path / "a.toml", "--of", "tv", "--map", "beta", "--out", tmp_path]
    assert (
        mvpe(*command, "--set=method.beta=auto") == 2
        and "Give it a number" in capsys.readouterr().err
    )
    assert mvpe(*command) == 0 and (tmp_path / "maps.png").exists()


def test_the_chosen_beta_is_not_warned_of(caplog):
    problem = column(mv.Box([8], grading=[3]), {"material.kappa": 1e-6, "time.end": 0.1})
    final(problem.replace({"method.beta": mv.choose_beta(problem, threshold=5)}))
    assert "too small" not in caplog.text


def test_a_derivative_by_a_diffusion_that_is_zero():
    """A cosine decays at the rate π² D."""
    dye = {"initial": "1 + cos(pi*x)", "diffusion": 0, "drift": 1}
    changes = {
        "species.c": dye,
        "probes.a": [0],
        "boundary.right.traction": [0],
        "method.beta": "auto",
    }
    result = mv.sensitivity(column(mv.Box([40]), changes), "a.c", "species.c.diffusion")
    assert result.gradient["species.c.diffusion"] == pytest.approx(-0.3 * np.pi**2, rel=1e-3)


def test_curves_of_terzaghis_column():
    """Its settlement is a function of κt, and so κ d/dκ = t d/dt."""
    changes = {"time.step": None, "time.end": 1, "method.beta": "auto", "material.kappa": 0.5}
    changes |= {"boundary.right.traction": [-1e-6], "probes.base": [0], "probes.top": [1]}
    keys = ["material.kappa", "boundary.right.traction"]
    rows = mv.sensitivity_over_time(
        column(mv.Box([60], grading=[0.1]), changes), ["base.p", "top.ux"], keys
    )
    t, k = rows["t"][1:, None], np.pi * (np.arange(4000) + 0.5)
    decays = t * np.exp(-(k**2) * t)
    exact = {"base.p": -2e-6 * decays @ (k * np.sin(k)), "top.ux": -1e-6 * decays.sum(axis=1)}
    for name, curve in exact.items():
        assert 0.5 * rows[f"d{name}/dmaterial.kappa"][1:] == pytest.approx(
            curve, abs=0.01 * np.ptp(curve)
        )
        by_load = rows[f"d{name}/dboundary.right.traction.0"]
        assert -1e-6 * by_load == pytest.approx(rows[name], abs=0.01 * np.ptp(rows[name]))
