"""Integrals over cells, sides and interior facets have the right gradients, on any ranks."""

import json

import firedrake as fd
import pytest
from helpers import ROOT, central_difference, final, python
from ufl import avg, dot, dS, ds, dx, grad, jump

import mvpe_fd as mv

KEYS = ["material.kappa", "material.mu"]
FUNCTIONALS = {
    "cells": lambda f: f.material.mu * f.pressure**2 * dx,
    "a side": lambda f: f.material.mu * dot(f.displacement, f.displacement) * ds(2),
    "interior facets": lambda f: avg(f.material.mu * f.pressure**2) * dS,
    "jumps": lambda f: (jump(grad(f.pressure)) ** 2 + jump(f.strain) ** 2) * dS + f.pressure * ds,
}


def problem():
    return mv.Problem(
        mesh=fd.UnitSquareMesh(4, 4),
        material=mv.Material(mu=1, lambda_=1, kappa=0.1),
        load=mv.Load(body_force=[0.02, 0.01]),
        boundary={1: mv.Boundary(velocity=[0, 0]), 2: mv.Boundary(pressure=0)},
        time=mv.Time(step=0.1, end=0.2),
        method=mv.Method(degree=1),
    )


def gradients():
    return {name: mv.sensitivity(problem(), of, KEYS).gradient for name, of in FUNCTIONALS.items()}


def test_each_measure_against_differences_on_one_rank_and_two():
    on_one = gradients()
    script = "import json; from test_measures import *; found = gradients()\n"
    script += "if fd.COMM_WORLD.rank == 0: print(json.dumps(found))"
    folders = [str(ROOT / "tests"), str(ROOT / "tests/adjoint")]
    result = python("-c", f"import sys; sys.path += {folders}\n{script}", ranks=2)
    assert result.returncode == 0, result.stderr
    for name, of in FUNCTIONALS.items():
        wanted = {
            key: central_difference(problem(), key, lambda p, of=of: final(p).evaluate(of))
            for key in KEYS
        }
        assert on_one[name] == pytest.approx(wanted, rel=1e-6), name
        assert json.loads(result.stdout)[name] == pytest.approx(wanted, rel=1e-6), name
