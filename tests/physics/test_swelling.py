"""Osmotic pressures, pores that close, and dispersed fibres."""

import math

import numpy as np
import pytest
from helpers import final, history, mvpe
from scipy.optimize import brentq
from verification import swelling
from verification.swelling import GEL_MATERIAL, donnan, flory_huggins, gel_layer, plug

import mvpe_fd as mv
from mvpe_fd.cli.common import checked

REST, TOP = {"kind": "equilibrium"}, "boundary.top.displacement_y"


def fibres(modulus=10, dispersion=0.2):
    return {"fibres.net": {"direction": [0, 1], "modulus": modulus, "dispersion": dispersion}}


@pytest.mark.parametrize(("modulus", "dispersion"), [(0, 0), (10, 1 / 3), (10, 0.2)])
def test_a_charged_plug_swells_and_is_squeezed(modulus, dispersion):
    across, along, wide, stress = swelling.uniform_plug(modulus, dispersion)
    stages = {"swell": REST, "squeeze": REST | {"set": {TOP: -0.1 * along}}}
    rows = history(plug(stages, fibres(modulus, dispersion)))
    assert rows["rim.ux"][1:] == pytest.approx([across - 1, wide - 1], rel=1e-4)
    assert rows["rim.uy"][1] == pytest.approx(along - 1, rel=1e-4)
    assert rows["force.top.y"][2] == pytest.approx(math.pi * stress, rel=1e-4)


def test_the_gels_layer_in_time(caplog):
    rows, times = history(gel_layer()), [1, 10, 100, 1000]
    exact = swelling.thickness_of_the_layer(times) - 1
    assert np.interp(times, rows["t"], rows["top.ux"]) == pytest.approx(exact, rel=0.01)
    assert rows["p_min"][1] == pytest.approx(-flory_huggins(1.0), rel=0.015)
    assert not caplog.messages


@pytest.mark.parametrize("stages", [None, {"swell": REST}])
def test_a_free_gel_swells_to_nine_times_its_volume(stages):
    stretch = brentq(lambda s: 0.04 * (s**2 - 1) / s**3 - flory_huggins(s**3), 1, 3)
    defaults = {"method.degree": None, "mesh.cells": [4, 4], "boundary.top.pressure": 0}
    state = final(plug(stages, GEL_MATERIAL | defaults | ({} if stages else {"time.end": 3e4})))
    assert state.measures["volume"] == pytest.approx(math.pi * stretch**3, rel=1e-3)
    assert state.arrays()["porosity"] == pytest.approx(1 - 0.5 / stretch**3, rel=1e-3)
    assert state.arrays()["osmotic_pressure"] == pytest.approx(flory_huggins(stretch**3), rel=3e-3)


def test_a_dispersion_of_zero_gives_parallel_fibres():
    steps = {"time.step": 0.25, "fibres.net.direction": [1, 2], "fibres.net.stiffening": 3}
    problem = plug(changes=fibres(dispersion=0) | steps)
    spread, parallel = history(problem), history(problem.replace({"fibres.net.dispersion": None}))
    for name in ("rim.ux", "rim.uy", "p_min", "strain_energy"):
        assert spread[name] == pytest.approx(parallel[name], rel=1e-7, abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({}, ["swelling.own.charge", "fibres.net.dispersion", "material.solid_fraction"]),
        pytest.param(GEL_MATERIAL, ["swelling.own.chi"], marks=pytest.mark.slow),
    ],
)
def test_gradients(changes, keys):
    problem = plug(changes=fibres() | {"time.step": 0.25} | changes)
    assert min(mv.sensitivity(problem, "volume", keys, verify=True).taylor.values()) > 1.9


@pytest.mark.parametrize("cells", [[12], [2, 12]])
def test_the_pressure_does_not_overshoot_where_osmosis_is_a_hundred_times_as_stiff(cells):
    """A confined column, whose swelling is held by a piston, and which then bears a little more."""
    side, axis = ("right", "x") if len(cells) == 1 else ("top", "y")
    walls = {"left": mv.Boundary(displacement_x=0), "right": mv.Boundary(displacement_x=0)}
    walls |= {"bottom": mv.Boundary(displacement_y=0)} if axis == "y" else {}
    problem = mv.Problem(
        mesh=mv.Box(cells),
        material=mv.Material(law="neo-hookean", mu=0.005, lambda_=0, kappa=1e-5),
        swelling={"own": {"pressure": "1 / J"}},
        boundary=walls | {side: mv.Boundary(normal_traction=-1.001, pressure=0)},
        time=mv.Time(step=10, end=200, estimate=False),
    )
    rows = history(problem)
    assert rows["p_max"][1:] == pytest.approx(0.001, rel=0.015)
    assert rows["p_min"].min() > -0.015 * 0.001


def test_growth_and_a_species_and_the_linear_law():
    """The laws count per grown volume, and the bath is a species that has reached 150."""
    changes = {
        "material.kappa": math.inf,
        "species.salt": {"initial": 300, "reaction": "1e4 * (150 - salt)"},
    }
    changes |= {"swelling.own.bath": "salt", "load.growth": "0.3 * (t > 0.5)", "time.end": 1.5}
    free = brentq(lambda J: 0.1 * (J - 1 / J) - donnan(J, bath=150), 1, 9)
    column = {"swelling.own": swelling.DONNAN, "material.solid_fraction": 0.2, "material.mu": 0.1}
    column |= {"mesh.cells": [2], "time.stops": None}
    length = 1 + final(gel_layer(column | changes)).measures["top.ux"]
    assert length == pytest.approx(free * math.exp(0.3), rel=2e-3)
    linear = changes | {"material.law": "linear", "load.growth": 0, "material.mu": 1}
    free = brentq(lambda J: 2 * (1 - 1 / J) - donnan(J, bath=150), 1, 9)
    assert final(gel_layer(column | linear)).measures["top.ux"] == pytest.approx(free - 1, rel=1e-3)


def pressed(law, load):
    changes = {"swelling.own": None, "material.law": law, "material.lambda": 0.1, "mesh.cells": [4]}
    steps = {"time.end": None, "time.stops": None, "stages.press": REST}
    return gel_layer(changes | steps | {"boundary.right.normal_traction": -load})


def test_pores_close_unless_the_law_resists_that():
    with pytest.raises(mv.SimulationError, match=r"pores have closed in the cell that started at"):
        final(pressed("neo-hookean", 1))
    exact = brentq(lambda J: 0.04 * (J - 1 / J) + 0.05 * (J - 1) / (J - 0.5) + 1, 0.501, 1)
    assert final(pressed("ehlers-eipper", 1)).measures["volume"] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material.solid_fraction": None}, "solid_fraction: swelling.own needs it to be stated"),
        ({"material.solid_fraction": 1}, "must be from 0 to below 1"),
        ({"swelling.own.law": None}, 'charge: it can only stand with law = "donnan"'),
        ({"swelling.own.law": "Donan"}, "Did you mean 'donnan'"),
        ({"swelling.own.pressure": 1}, "pressure: it can only stand without a law"),
        ({"swelling.own.RT": None}, 'RT: the law "donnan" needs this key'),
        ({"swelling.own.charge": "mean_stress"}, "cannot depend on mean_stress"),
        (fibres(dispersion=0.4), "dispersion: must be from 0 to 1/3"),
        (
            {"swelling.own": None, "material.solid_fraction": None, "material.kappa": "porosity"},
            "kappa: porosity needs material.solid_fraction",
        ),
        (
            {"material.law": "ehlers-eipper", "material.solid_fraction": None},
            "solid_fraction: the law 'ehlers-eipper' needs this key",
        ),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(mv.InputError, match=message):
        checked(plug(changes=changes))


def test_parameters_keep_the_names_of_the_new_values():
    names = {"parameters.porosity": 0.7, "parameters.osmotic_pressure": 0.01}
    own = {
        "material.solid_fraction": "1 - porosity",
        "swelling.own": {"pressure": "osmotic_pressure"},
    }
    arrays = next(iter(mv.Simulation(gel_layer(names | own)))).arrays()
    assert (arrays["porosity"], arrays["osmotic_pressure"]) == (
        pytest.approx(0.7),
        pytest.approx(0.01),
    )


def column(swelling, changes):
    solid = mv.Material(law="neo-hookean", mu=0.04, lambda_=0, kappa=0.01, solid_fraction=0.5)
    held = {"left": mv.Boundary(displacement=[0]), "right": mv.Boundary(pressure=0)}
    problem = mv.Problem(
        mesh=mv.Box([8]),
        material=solid,
        swelling={"own": swelling},
        boundary=held,
        time=mv.Time(end=1),
    )
    return problem.replace(changes)


AT_REST = {"time.end": None, "stages.rest": REST}
PLATEN = {"shape": "plane", "tip": [1], "direction": [-1], "touches": "right", "porous": True}
GEL = {"law": "flory-huggins", "chi": 0.4, "modulus": 40}


@pytest.mark.parametrize("power", [1, 2])
def test_no_step_jumps_over_the_pole_of_a_users_pressure(power):
    own = {"pressure": f"1e-4 / (J - 0.6)^{power}"}
    state = final(column(own, AT_REST | {"boundary.right.normal_traction": -5}))
    exact = brentq(lambda J: 0.04 * (J - 1 / J) - 1e-4 / (J - 0.6) ** power + 5, 0.6 + 1e-9, 1)
    assert state.measures["volume"] == pytest.approx(exact, rel=1e-6)


def test_a_gel_lifts_a_light_platen_and_presses_on_a_fixed_one(caplog):
    lifted = final(column(GEL, AT_REST | {"tools.lid": PLATEN | {"force": 0.01}}))
    exact = brentq(lambda J: 0.04 * (J - 1 / J) - flory_huggins(J) + 0.01, 1, 9)
    assert lifted.measures["volume"] == pytest.approx(exact, rel=1e-4)
    held = final(column(GEL, AT_REST | {"tools.lid": PLATEN | {"displacement": 0}}))
    assert held.measures["force.lid"] == pytest.approx(flory_huggins(1.0), rel=1e-3)
    assert not caplog.messages


def test_a_gel_that_would_separate_into_phases_is_stopped():
    with pytest.raises(mv.SimulationError, match="wet and dry spots"):
        final(column(GEL | {"chi": 1.5}, {"time.step": 0.5}))


def test_the_material_of_a_protocol_is_drawn(tmp_path):
    assert mvpe("check", "baths", "--plot", "--out", tmp_path) == 0
    assert (tmp_path / "material.png").exists()
