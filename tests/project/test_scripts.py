"""The long scripts under experiments/, run small. Other tests run the short ones."""

import benchmark
import cartilage
import drains
import elements
import embedded
import memory
import nanoindentation
import numpy as np
import pytest
import solid_laws
import stops
import strain_law
import time_steps
import verify
from helpers import ENVIRONMENT, ROOT


def table_row(text, start):
    line = next(line for line in text.splitlines() if line.startswith(f"| {start}"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


@pytest.mark.slow
def test_the_benchmark_prints_one_part(capsys):
    benchmark.main(["--only", "assembly"])
    assert float(table_row(capsys.readouterr().out, "40")[-1]) < 1e-12  # the two results agree


def made_and_bundled(name, made_in):
    folders = made_in, ROOT / "mvpe_fd/cases"
    return [np.loadtxt(folder / name, delimiter=",", skiprows=2) for folder in folders]


@pytest.mark.slow
def test_the_bundled_compression_is_that_which_its_script_makes(tmp_path):
    cartilage.main(tmp_path)
    made, bundled = made_and_bundled("cartilage.csv", tmp_path)
    assert made == pytest.approx(bundled, abs=0.1 * cartilage.NOISE)


@pytest.mark.slow
def test_the_bundled_sweep_is_that_which_its_script_makes(tmp_path):
    cartilage.sweep(tmp_path)
    made, bundled = made_and_bundled("dynamic.csv", tmp_path)
    assert made == pytest.approx(bundled, abs=0.002)


@pytest.mark.slow
def test_the_bundled_indentation_is_that_which_its_script_makes(tmp_path):
    nanoindentation.main(tmp_path)
    for name in ("nanoindentation.csv", "cantilever.csv"):
        made, bundled = made_and_bundled(name, tmp_path)
        assert made == pytest.approx(bundled, abs=0.1 * nanoindentation.NOISE / 1000)


@pytest.mark.slow
def test_degree_2_bends_more_accurately_on_the_same_cells(tmp_path):
    errors = elements.main(tmp_path, finest=8)
    for strip in ("the strip, ν = 0.3", "the strip, ν = 0.49"):
        assert errors[strip][2][2] < errors[strip][1][2] / 10
    assert (tmp_path / "elements.png").exists()


@pytest.mark.slow
def test_the_comparison_of_time_steps(tmp_path, capsys):
    time_steps.main(tmp_path, cells=4)
    text = capsys.readouterr().out
    first, second = (float(table_row(text, f"order {n}, fixed, 0.025")[1][:-1]) for n in (1, 2))
    assert second < first and (tmp_path / "time_steps.png").exists()


@pytest.mark.slow
def test_the_study_of_the_memory(tmp_path, capsys):
    memory.main(tmp_path, dimensions=[1])
    assert set(table_row(capsys.readouterr().out, "1D, structured | DG0")[1:]) == {"0.0%"}


@pytest.mark.slow
def test_the_verification_page(tmp_path, capsys):
    verify.main(tmp_path, levels=2)
    assert float(table_row(capsys.readouterr().out, "Terzaghi")[3]) > 1.9
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_runs_that_are_stopped_at_random(tmp_path):
    counts = stops.main(tmp_path, stops=2, end=1, environment=ENVIRONMENT)
    assert counts["runs equal to the unbroken one"] == counts["runs"] > 0 == counts["tracebacks"]


@pytest.mark.slow
def test_the_figure_of_the_strain_law(tmp_path):
    errors = strain_law.main(tmp_path)
    assert max(errors.values()) < 4 * 0.005  # first order, in steps of 0.005 to t = 2
    assert (tmp_path / "strain_law.png").exists()


@pytest.mark.slow
def test_the_figure_of_the_solid_laws(tmp_path):
    left = solid_laws.main(tmp_path, steps=10)
    assert left.pop("linear") > 0.1 and max(left.values()) < 1e-6
    assert (tmp_path / "solid_laws.png").exists()


@pytest.mark.slow
def test_a_stiffer_gel_holds_the_spheroid_back(tmp_path):
    radii = embedded.main(tmp_path, {"time.step": 2, "time.end": 16})
    assert 100 < radii[2] < radii[0.5] < radii[0] < 100 * np.exp(0.06 * 16)


@pytest.mark.slow
def test_the_comparison_of_drains(tmp_path, capsys):
    drains.main(tmp_path, dimensions=[1], cases=[])
    strong, weak, _ = (
        float(cell.split("%")[0]) for cell in table_row(capsys.readouterr().out, "1D")
    )
    assert weak < strong / 4 and (tmp_path / "drains.png").exists()
