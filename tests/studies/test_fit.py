import json
import re

import numpy as np
import pytest
from helpers import SMALL_FLAGS, history, mvpe, small
from verification import creep

import mvpe_fd as mv
from mvpe_fd.case.history_columns import history_columns
from mvpe_fd.data.measurements import read_measurements
from mvpe_fd.studies.least_squares import Trial, search

TIP = {"probes.tip": [1, 1], "time.end": 0.6, "material.kappa": 0.01}


def read(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_measurements(tmp_path / "data.csv", history_columns(small(TIP), 2), 10)


@pytest.mark.parametrize(
    "content",
    [
        "t,tip.uy\n0.5,1.25\n1,\n2,-3e-2\n",
        ",t,tip.uy\n0,0.5,1.25\n1,1.0,\n2,2.0,-0.03\n",
        "# t (s)  tip.uy\n5.0e-01 1.25e+00\n1.0e+00 nan\n2.0e+00 -3.0e-02\n",
        "# t,tip.uy\n5.0e-01 1.25e+00\n1.0e+00 nan\n2.0e+00 -3.0e-02\n",
        "t,tip.uy,Remarks\n0.5,1.25,\n1,,\n2,-3e-2,\n",
        "t,tip.uy\n-1,0\n0.5,1.25\n1,\n2,-3e-2\n",
        "# t,tip.uy,Remarks\ns,mm,\n0.5,1.25,fine\n# a pause\n1,,lost\n2,-3e-2\n",
        "\ufeffT , Tip.UY\r\n\r\n0.5 , 1.25\r\n1,NA\r\n,\r\n2,-0.03",
        "t\ttip.uy\r\n0,5\t1,25\r\n1\t\r\n2\t-0,03\r\n".encode("utf-16"),
        "Creep test; week 3\n\nTime (s);tip.uy [mm];\n0,5;1,25;\n1;#N/A;\n2;-3,0E-02;\n",
        'sep=,\nload, time, and more\n"t","tip.uy"\n"0,5","1,25"\n1,\n2,"\N{MINUS SIGN}0,03"\n',
    ],
)
def test_files_as_spreadsheets_save_them(content, tmp_path):
    data = read(tmp_path, content)
    assert data.t.tolist() == [0.5, 1, 2]
    assert np.array_equal(data.values["tip.uy"], [1.25, np.nan, -0.03], equal_nan=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,tv\n0,5,1,25\n", "line 2.*under no heading.*decimal commas"),
        ("t;tv\n0,5;1.25\n", "line 2.*one decimal mark"),
        ('t,tv\n1,"1,250"\n', "line 2.*thousands"),
        ("t,tv\n5 s,0.263 MPa\n6,0.3\n", "line 2: t = '5 s'"),
        ("t,tv\ns,Pa\n1,2\nt,tv\n2,3\n", "line 5.*units differ"),
        ("t tv volume\n1 2\n", "line 2: a value is missing"),
        (",t,tv\n0.5,1,2\n", "line 2.*under no heading"),
        ("t,tv\n1,2 mm\n", "line 2: tv = '2 mm', in column 2"),
        ("t,tip.yu\n1,2\n", "Did you mean 'tip.uy'"),
        ("t,tv,TV\n1,2,3\n", "appears twice"),
        ("t,tv\n1,2\n11,2\n", "line 3.*after the end"),
        ("t,tv\n1,2\n#DIV/0!,2\n", "line 3: t is missing"),
        ("t,tv\n,2\n", "line 2: t is missing"),
        ("t,tv,tv.sd\n1,2,0\n", "line 2: tv.sd must be positive"),
        ("t,tv,tv.sd,volume\n1,2,1,1\n", "volume.sd is missing"),
        ("t,newton\n1,2\n", "newton cannot be differentiated"),
        ("day,tv\n1,2\n", "column 't'"),
    ],
)
def test_doubtful_files_name_the_cause(content, message, tmp_path):
    with pytest.raises(mv.InputError, match=message):
        read(tmp_path, content)


def test_what_is_left_out_is_told(tmp_path):
    notes = read(tmp_path, "t,tv,volume,remark\n-1,0,1,baseline\n1,2,,\n").notes
    assert "remark, volume" in notes[0] and "line 2: 1 row(s) before t = 0" in notes[1]


def test_a_short_row_is_told_and_a_masked_value_is_missing(tmp_path):
    assert "line 3: the row ends early" in read(tmp_path, "t,tv,volume\n1,2,3\n2,3\n").notes[0]
    masked = {"t": [1, 2], "tv": np.ma.array([5, 99], mask=[0, 1])}
    values = read_measurements(masked, history_columns(small(), 2), 10).values["tv"]
    assert np.array_equal(values, [5, np.nan], equal_nan=True)


def test_two_parameters_from_a_file_with_gaps_and_times_between_steps(tmp_path):
    truth, times = (
        history(small(TIP | {"material.mu1": 0.4, "material.rho": 2})),
        [0.05, 0.22, 0.37, 0.6],
    )
    rows = [
        [t, *(np.interp(t, truth["t"], truth[name]) for name in ("tip.uy", "tv"))] for t in times
    ]
    rows[1][2] = ""
    (tmp_path / "data.csv").write_text(
        "t,tip.uy,tv\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows)
    )
    flags = [
        *SMALL_FLAGS,
        *(f"--set={key}={value}" for key, value in TIP.items()),
        "--out",
        tmp_path,
    ]
    assert (
        mvpe(
            "fit",
            "paper",
            *flags,
            "--data",
            tmp_path / "data.csv",
            "--for",
            "material.mu1",
            "material.rho",
        )
        == 0
    )
    stored = json.loads((tmp_path / "fit.json").read_text())
    assert stored["parameters"] == pytest.approx({"material.mu1": 0.4, "material.rho": 2}, rel=1e-4)
    assert stored["runs"] <= 10
    assert stored["converged"] and (tmp_path / "fit.png").exists()
    assert all(re.search("A run of the fit has|the time steps", own) for own in stored["warnings"])


def test_the_standard_error_of_a_linear_parameter_and_a_bound():
    def tip(force):
        return history(small(TIP | {"load.body_force": [0, force]}))["tip.uy"][1:]

    problem, per_force = small(TIP | {"load.body_force": [0, 1e-6]}), tip(1e-6) / 1e-6
    measured = tip(3e-6) + np.random.default_rng(0).normal(0, 1e-8, 6)
    data = {"t": np.arange(1, 7) / 10, "tip.uy": measured, "tip.uy.sd": [1e-8] * 6}
    fit, key = mv.fit(problem, data, "load.body_force.1"), "load.body_force.1"
    assert fit.parameters[key] == pytest.approx(
        per_force @ measured / (per_force @ per_force), rel=1e-5
    )
    assert fit.standard_errors[key] == pytest.approx(1e-8 / np.linalg.norm(per_force), rel=1e-5)
    bounded = mv.fit(problem, data, key, bounds={key: (0, 2e-6)})
    assert bounded.parameters[key] == pytest.approx(2e-6) and "at a bound" in bounded.warnings[0]


def test_a_fit_repeats_the_warnings_of_its_runs():
    problem = small(TIP | {"method.beta": 0, "material.kappa": 1e-6})
    data = {name: values for name, values in history(problem).items() if name in ("t", "tip.uy")}
    told = mv.fit(problem, data, "material.rho").warnings
    assert any("A run of the fit has warned: method.beta = 0 is too small" in w for w in told)


def test_parameters_that_act_as_one_are_reported():
    problem = small(TIP | {"parameters.a": 1, "parameters.b": 1, "load.body_force": [0, "a*b"]})
    problem = problem.replace({"method.steps": "plain"})
    truth = history(problem.replace({"parameters.a": 0.5}))
    fit = mv.fit(
        problem, {name: truth[name] for name in ("t", "tip.uy")}, ["parameters.a", "parameters.b"]
    )
    assert np.prod(list(fit.parameters.values())) == pytest.approx(0.5, rel=1e-4)
    assert "cannot tell parameters.a from parameters.b" in fit.warnings[0]


def test_the_search_survives_points_where_the_solver_fails():
    failures, free = [], (np.full(2, -np.inf), np.full(2, np.inf))

    def valley(x):
        if x[0] > 1.1:
            failures.append(x)
            return Trial(x.tolist(), 0, np.inf, [], "failed")
        slopes = np.diag([1 / (1 + (x[0] - 1) ** 2), 1])
        return Trial.of(x, 0, np.array([np.arctan(x[0] - 1), x[1]]), slopes)

    best = search(valley, np.array([-3.5, 1]), free, lambda trial: trial.misfit < 1e-12, 1e-10)
    assert failures and best.x == pytest.approx([1, 0], abs=1e-5)


def test_a_fit_converges_although_its_steps_adapt():
    truth, t = creep.plug({"mesh.cells": [20]}), np.geomspace(3, 3000, 12)
    start = truth.replace({"material.kappa": 1e-2, "material.mu": 0.1, "time.tolerance": 3e-3})
    fit = mv.fit(start, {"t": t, **creep.exact(truth, t, 20)}, ["material.kappa", "material.mu"])
    assert fit.converged and fit.runs <= 12
    assert fit.parameters == pytest.approx({"material.kappa": 2e-3, "material.mu": 0.2}, rel=9e-3)
