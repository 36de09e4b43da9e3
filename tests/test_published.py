"""Published figures, and a short version of the coverage study."""

import os
from pathlib import Path

import pytest
from scipy import stats

from experiments import ball_drop, coverage, imperfect, spot_weld
from simulators import rational


@pytest.mark.slow
def test_the_ball_drop():
    """Maximum likelihood on the formula gives g = 8.151 and a score of 3.984; with a discrepancy, 7.75 and 4.20."""
    table = ball_drop.table()
    without, biased = table.loc["without"], table.loc["with discrepancy"]
    assert without.g["formula"] == pytest.approx(8.151, abs=0.002)
    assert without.score["formula"] == pytest.approx(3.984, abs=0.002)
    assert 7.2 < biased.g["formula"] < 8.05
    assert biased.score["formula"] > 4.15
    for rows in without, biased:
        assert rows.g["21 runs"] == pytest.approx(rows.g["formula"], abs=0.2)
        assert rows.score["21 runs"] == pytest.approx(rows.score["formula"], abs=0.03)


def test_misra1a_with_unknown_noise_matches_nist():
    found = imperfect.against_nist(seed=0)
    assert found["error"] < 0.5
    assert 1 / 1.5 < found["least"] <= found["most"] < 1.5


def test_the_spot_weld():
    if not (folder := os.environ.get("SEQDESIGN_DATA")):
        pytest.skip("the spot weld's tables are under the GPL; set SEQDESIGN_DATA to a folder that holds them")
    found = spot_weld.figures(*spot_weld.calibrated(Path(folder)))
    assert found["noise"] == pytest.approx(0.448, abs=0.05)
    assert 0.85 <= found["coverage"] <= 0.96
    assert found["corrected tolerance"] < found["pure-model tolerance"]


@pytest.mark.slow
def test_intervals_cover_the_truth():
    """Sixty data sets cannot show 90% closely; each share must pass the binomial test at 0.1%."""
    least = stats.binom(60, 0.9).ppf(0.001) / 60
    assert coverage.study(30, draws=400).mean().between(least, 59.5 / 60).all()


def test_the_rational_example_has_the_bias_of_the_exercise():
    assert rational.reality(0.5, 0.5) - rational.simulator(0.5, 0.5, 0.2, 0.1) == pytest.approx(3.5 / 22.5)
