import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import seqdesign as sd
from seqdesign.parameters.space import ParameterSpace

FIELD = {"x": [3.0, 1.0, 2.0, 1.0], "y": [6.0, 2.2, 4.0, 1.8], "sd": [0.1, 0.1, 0.2, 0.3]}


def stated(**changes):
    usual = {"parameters": {"a": (0, 5)}, "field": FIELD, "inputs": ["x"], "outputs": ["y"], "noise": 0.1}
    return sd.Problem(**usual | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"a": (5, 0)}}, '"a" has its bounds reversed'),
        ({"parameters": {"a": (2, 2)}}, '"a" has equal bounds'),
        ({"parameters": {"a": (0, np.inf)}}, "must be finite"),
        ({"parameters": {"a": (0, np.nan)}}, "must be finite"),
        ({"parameters": {"a": (0, 1, 2)}}, "two numbers"),
        ({"parameters": {"a": "3"}}, r"give \(low, high\)"),
        ({"parameters": {}}, "at least one name"),
        ({"parameters": {"a": stats.norm}}, "freeze it"),
        ({"parameters": {"a": stats.poisson(-3)}}, "discrete"),
        ({"parameters": {"a": stats.norm(0, -1)}}, "not valid"),
        ({"parameters": {"a": stats.norm([0, 1], 1)}}, "a prior of its own"),
        ({"parameters": {"a": stats.multivariate_normal([0, 0])}}, "of one variable"),
        ({"parameters": {"x": (0, 1)}}, '"x" is used twice, as a parameter and as an input'),
        ({"parameters": {"run_id": (0, 1)}}, '"run_id" is used twice'),
        ({"outputs": ["x"]}, '"x" is used twice'),
        ({"inputs": ["x", "x"]}, '"x" is used twice in inputs'),
        ({"outputs": []}, "outputs is empty"),
        ({"outputs": ["yy"]}, 'no column "yy"; it has "x", "y" and "sd". Did you mean "y"'),
        ({"curve": ["t"]}, '"t", which is not among the inputs'),
        ({"inputs": {"x": (0, 2)}}, "must cover the measurements"),
        ({"field": FIELD | {"y": [1, "n/a?", 2, 3]}}, "'n/a\\?' in column \"y\", row 1, which is not a number"),
        ({"field": FIELD | {"x": pd.date_range("2020", periods=4)}}, "not a number"),
        ({"field": FIELD | {"y": [None] * 4}}, 'no measurement of "y"'),
        ({"field": FIELD | {"x": [1, 2, np.inf, 3]}}, 'infinite in column "x"'),
        ({"field": FIELD | {"y": [1, 2]}}, "differ in length"),
        ({"field": {"x": [], "y": []}}, "no rows"),
        ({"field": np.ones((3, 2))}, "a path, a DataFrame or a dict"),
        ({"field": "absent.csv"}, "absent.csv"),
        ({"field": None}, "there is no field"),
        ({"noise": 0}, "must be positive"),
        ({"noise": -1.0}, "must be positive"),
        ({"noise": np.nan}, "must be positive"),
        ({"noise": [0.1] * 4}, "put the values in a column"),
        ({"noise": "sigma"}, 'no column "sigma"'),
        ({"noise": {"z": 1}}, '"z", which is not among the outputs'),
        ({"noise": "sd", "field": FIELD | {"sd": [1, 0, 1, 1]}}, 'noise column "sd", row 1'),
        ({"curve": {"x": [0, 1, 2]}}, "does not reach x = 3"),
        ({"curve": {"x": [0, 1, 1, 4]}}, "repeats a point"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(sd.InputError, match=message):
        stated(**changes)


def test_an_error_in_a_file_names_the_file_and_line(tmp_path):
    (tmp_path / "drops.csv").write_text("x,y,note\n1,2,fine\n2,4.O,typo\n")
    with pytest.raises(sd.InputError, match=r'drops\.csv has .4\.O. in column "y", line 3'):
        stated(field=tmp_path / "drops.csv")


def test_a_file_a_frame_and_a_shuffled_dict_are_the_same_field(tmp_path):
    frame = pd.DataFrame(FIELD)
    frame.to_csv(tmp_path / "field.csv", index=False)
    for field in str(tmp_path / "field.csv"), frame, frame.iloc[::-1].to_dict("list"):
        problem = stated(field=field, noise="sd")
        measured = problem._observations.field.outputs["y"]
        assert problem._observations.field.conditions.tolist() == [[1], [2], [3]]
        # Weights of 100 and 100/9 on 2.2 and 1.8.
        np.testing.assert_allclose(measured.mean, [2.16, 4, 6])
        np.testing.assert_allclose(measured.variance, [0.009, 0.04, 0.01])
        assert measured.scatter == pytest.approx(0.4**2 + 1.2**2)
        assert measured.noise == pytest.approx(np.sqrt(0.15 / 4))


def test_without_inputs_every_row_is_a_replicate():
    measured = stated(inputs=[])._observations.field.outputs["y"]
    np.testing.assert_allclose([*measured.mean, *measured.variance], [3.5, 0.01 / 4])


def test_a_curve_has_the_sorted_distinct_rows_for_its_grid():
    problem = stated(curve=["x"])
    assert problem._interface.grid.rows.ravel().tolist() == [1, 2, 3]
    assert problem.arguments == ("a",)


def test_an_own_grid_is_interpolated_to_the_field():
    grid = np.array([4.0, 0.0, 1.0, 2.5])
    values = stated(curve={"x": grid})._interface.grid.at_field(grid[None] ** 2)
    np.testing.assert_allclose(values[0], np.interp([1, 2, 3], np.sort(grid), np.sort(grid) ** 2))


def test_an_own_grid_in_two_inputs_reproduces_a_plane():
    s, t = (axis.ravel() for axis in np.meshgrid([0.0, 1, 2], [0.0, 10]))
    field = {"s": [0.3, 1.0, 1.9], "t": [2.0, 10.0, 7.5], "y": [0, 0, 0]}
    problem = stated(field=field, inputs=["s", "t"], curve={"s": s, "t": t})
    np.testing.assert_allclose(problem._interface.grid.at_field((2 * s - t)[None])[0], [-1.4, -8, -3.7])


@pytest.mark.parametrize(
    "margin", [(2, 7), stats.norm(3, 2), stats.lognorm(2), stats.loguniform(1e-6, 1), stats.gamma(2)]
)
def test_a_prior_integrates_to_one_in_unit_coordinates(margin):
    prior = ParameterSpace({"a": margin})
    u = np.linspace(-1.5, 3.5, 200_001)[:, None]
    density = np.exp(prior.log_density(prior.scale.from_unit(u)) + prior.scale.log_jacobian(u))
    assert integrate.trapezoid(density, u[:, 0]) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(prior.scale.to_unit(prior.scale.from_unit(u)), u, atol=1e-12)


def test_priors_over_decades_are_put_on_a_log_scale():
    prior = ParameterSpace(
        {"a": stats.loguniform(1e-6, 1), "b": stats.lognorm(1), "c": (1e-6, 1), "d": stats.norm(9, 1)}
    )
    assert prior.scale.logged.tolist() == [True, True, False, False]


def test_stating_a_problem_does_not_import_torch():
    code = "import sys, seqdesign as sd; sd.Problem({'a': (0, 1)}, field={'y': [1]}, outputs=['y'], noise=1); "
    assert subprocess.run([sys.executable, "-c", code + "sys.exit('torch' in sys.modules)"]).returncode == 0


HISTOGRAM = stats.rv_histogram(([1.0, 3.0, 0.5], [0.0, 1.0, 2.0, 4.0]), density=True)


@pytest.mark.parametrize(
    ("stated", "classic"),
    [
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.Uniform(a=2, b=5), stats.uniform(2, 3)),
        (HISTOGRAM, HISTOGRAM),
    ],
)
def test_scipys_newer_distributions_and_histograms_are_priors(stated, classic):
    prior, levels = ParameterSpace({"a": stated}), np.array([[0.05], [0.4], [0.9]])
    theta = prior.quantile(levels)
    np.testing.assert_allclose(theta, classic.ppf(levels))
    np.testing.assert_allclose(prior.cdf(theta), levels)
    np.testing.assert_allclose(prior.log_density(theta), classic.logpdf(theta[:, 0]))
    assert (prior.low[0], prior.high[0]) == classic.support()
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(prior)).quantile(levels), theta)


@pytest.mark.parametrize("stated", [stats.Normal, stats.Normal(mu=[0, 1]), stats.Binomial(n=[4, 5], p=0.5)])
def test_newer_distributions_that_are_no_prior_are_refused(stated):
    with pytest.raises(sd.InputError, match='"a" has'):
        ParameterSpace({"a": stated})
