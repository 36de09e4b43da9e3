"""Whatever has labels is aligned by them or refused, and so is a prior that would be misread."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import seqdesign as sd
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.returned import read_value

NAMES, TIMES = ["a", "b", "c"], [0.5, 1.0, 2.0]
MATRIX = np.array([[1.0, 0.1, 0.2], [0.1, 4.0, 0.3], [0.2, 0.3, 9.0]])
FIELD = pd.DataFrame({"t": TIMES, "y": [10.0, 20.0, 30.0], "name": NAMES, "day": pd.date_range("2024", periods=3)})
ORDER = [2, 0, 1]


def posed(field=FIELD, **more):
    return sd.Problem({"k": (0, 1)}, field=field, **{"inputs": "t", "curve": "t", "outputs": "y", "noise": 1} | more)


def used(covariance, field=FIELD):
    """The covariance that the likelihood uses, for the measurements in the order of their values."""
    observations = posed(field, noise=sd.Normal(covariance=covariance))._observations
    rows = observations.field.outputs["y"].rows
    index = rows.given["covariance"][rows.z.argsort()]
    return observations.errors["y"].model.covariance[np.ix_(index, index)]


def labelled(labels):
    return pd.DataFrame(MATRIX, labels, labels)


@pytest.mark.parametrize(
    "covariance",
    [
        labelled(NAMES).iloc[ORDER, ORDER],
        labelled(NAMES).iloc[ORDER, ::-1],
        labelled(TIMES).iloc[ORDER, ORDER],
        labelled(["2024-01-01", "2 Jan 2024", "2024-01-03 00:00"]).iloc[ORDER, ORDER],
        labelled(range(3)).iloc[ORDER, ORDER],
        labelled(NAMES).iloc[ORDER, ORDER].reset_index(drop=True),
        xr.DataArray(labelled(NAMES).iloc[ORDER, ORDER]),
    ],
)
def test_a_covariance_goes_by_its_labels(covariance):
    np.testing.assert_array_equal(used(covariance), MATRIX)
    np.testing.assert_array_equal(used(covariance, FIELD.iloc[[2, 0]]), MATRIX[::2, ::2])


@pytest.mark.parametrize("labels", [NAMES, TIMES])
@pytest.mark.parametrize("index", [True, False])
def test_so_does_one_from_a_file(tmp_path, labels, index):
    labelled(labels).iloc[ORDER, ORDER].to_csv(tmp_path / "matrix.csv", index=index, index_label="row")
    if labels is TIMES and not index:
        with pytest.raises(sd.InputError, match="no header"):
            sd.read_table(tmp_path / "matrix.csv")
    else:
        np.testing.assert_array_equal(used(sd.read_table(tmp_path / "matrix.csv")), MATRIX)


def test_a_covariance_that_only_counts_its_rows_goes_by_position():
    for covariance in MATRIX, labelled(range(3)), labelled([1, 2, 3]):
        np.testing.assert_array_equal(used(covariance, FIELD.iloc[::-1]), MATRIX[::-1, ::-1])


def test_labels_that_cannot_be_followed_are_named():
    with pytest.warns(sd.InputWarning, match='labels "p", "q" and "r", and no column of the field holds them'):
        np.testing.assert_array_equal(used(labelled(list("pqr"))), MATRIX)
    for covariance, field, message in [
        (labelled(list("abd")), FIELD, 'labelled by "name", but has no row for "c"'),
        (labelled(list("aab")), FIELD, 'label "a" twice'),
        (pd.DataFrame(MATRIX, list("pqr"), NAMES), FIELD, "give both the same labels"),
        (labelled(NAMES), FIELD.assign(pair=list("bca")), '"name" and "pair" of the field, in different orders'),
    ]:
        with pytest.raises(sd.InputError, match=message):
            used(covariance, field)


def test_series_with_the_same_rows_in_different_orders_are_refused():
    with pytest.raises(sd.InputError, match='"t" and "y" have the same rows in different orders'):
        posed({"t": FIELD["t"], "y": FIELD["y"][::-1]})
    posed({"t": FIELD["t"], "y": FIELD["y"].set_axis([7, 8, 9])})


def test_declared_names_along_a_curve_stay_as_they_are_written(tmp_path):
    Path(path := tmp_path / "wells.csv").write_text("Well,y\n007,1\n7,2\nna,3\n1.10,4\n1.1,5\n2020-01-01,6\n")
    problem = posed(path, columns={"t": "Well"}, categories="t")
    field, names = problem._observations.field, problem._interface.grid.given["t"]
    measured = dict(zip(names[field.outputs["y"].position], field.outputs["y"].mean, strict=True))
    assert measured == {"007": 1, "7": 2, "na": 3, "1.10": 4, "1.1": 5, "2020-01-01": 6}
    assert problem._interface.table(path, "x").numbers("t").tolist() == [
        names.tolist().index(one) for one in ["007", "7", "na", "1.10", "1.1", "2020-01-01"]
    ]


@pytest.mark.parametrize("value", [{7: 2, 101: 1}, pd.Series([1, 2], [101, 7]), {"t": [101.0, 7.0], "y": [1, 2]}])
def test_a_result_may_give_such_names_as_numbers(value):
    problem = posed({"t": ["101", "007"], "y": [1, 2]}, categories="t")
    assert read_value(problem._interface.all_experiments, value).tolist() == [[2, 1]]


def test_a_name_that_a_spreadsheet_has_shortened_is_found_if_it_is_the_only_such_number():
    interface = posed({"t": ["101", "007", "1.1", "1.10"], "y": [1, 2, 3, 4]}, categories="t")._interface
    assert interface.table({"t": ["7", "1.10"]}, "x").numbers("t").tolist() == [0, 2]
    with pytest.raises(sd.InputError, match="the measured categories are"):
        interface.table({"t": ["1.100"]}, "x").numbers("t")


def test_a_von_mises_prior_is_one_period_about_its_centre():
    prior = ParameterSpace({"phase": stats.vonmises(2.0, loc=3.0)})
    assert (prior.low[0], prior.high[0]) == pytest.approx((3 - np.pi, 3 + np.pi))
    density = np.exp(prior.log_density(np.array([[3.5], [3.5 - 2 * np.pi]])))
    assert density == pytest.approx([np.exp(2 * np.cos(0.5)) / (2 * np.pi * special.i0(2.0)), 0])


class Cardioid(stats.rv_continuous):
    def _pdf(self, x):
        return (1 + np.cos(x) / 2) / (2 * np.pi)

    def _cdf(self, x):
        return 0.5 + (x + np.sin(x) / 2) / (2 * np.pi)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": Cardioid()()}, "as a periodic one's do"),
        ({"a": pd.Series({"mean": 1.0, "std": 2.0})}, '"mean" and "std", which are not bounds'),
        ({("a", "b"): stats.vonmises_fisher([0, 1], 5)}, "not a density over 2 free numbers"),
        ({("a", "b"): stats.normal_inverse_gamma()}, "not a density over 2 free numbers"),
        ({tuple("abcd"): stats.wishart(3, np.eye(2))}, "not a density over 4 free numbers"),
    ],
)
def test_a_prior_that_would_be_misread_is_refused(parameters, message):
    with pytest.raises(sd.InputError, match=message):
        ParameterSpace(parameters)


@pytest.mark.parametrize("noise", [sd.LogNormal(0.1), sd.Normal(0.05, transform="sqrt")])
@pytest.mark.parametrize("below", [-1e-12, -1e-3])
def test_a_negative_value_at_a_limit_of_detection_is_below_that_limit(noise, below):
    problem = posed({"t": TIMES, "y": ["<0.01", 0.3, 0.6]}, noise=noise)

    def estimate(first):
        return sd.calibrate(problem, lambda t, k: np.r_[first, k * t[1:]], seed=0, draws=200, method="map").estimate

    assert estimate(below) == estimate(0.0)
    assert estimate(below)["k"] == pytest.approx(0.3, abs=1e-4)


def test_a_negative_value_elsewhere_is_named_as_the_cause():
    with pytest.raises(sd.InputError, match="negative ones on a log scale"):
        sd.calibrate(posed(noise=sd.LogNormal(0.1)), lambda t, k: k * t - 5, seed=0, draws=200)
