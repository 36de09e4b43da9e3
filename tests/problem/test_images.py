"""Measurements that come as images, and simulators that return them."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seqdesign as sd
from seqdesign.simulator.returned import read_value
from seqdesign.simulator.runs import read_runs

XS, YS = np.linspace(0, 2, 5), np.array([3.0, 2.0, 0.5])  # the top row comes first, as a camera has it
X, Y = np.meshgrid(XS, YS)


def slope(x, y, a):
    return a * x + 10 * y**2


U = slope(X, Y, 1.5)
ARRAY = xr.DataArray(U, {"y": YS, "x": XS}, ("y", "x"), "u")


def posed(field, **more):
    stated = {"inputs": ["x", "y"], "curve": ["x", "y"], "outputs": ["u"], "noise": 0.1} | more
    return sd.Problem({"a": (0, 3)}, field=field, **stated)


def told(problem, value):
    """The row of the table of runs, after a run has returned this value."""
    campaign = sd.Campaign(problem, seed=0)
    campaign.tell(campaign.ask()[0].id, value)
    return campaign.runs.iloc[0]


def saved(kind):
    if kind == "npz":
        np.savez("image.npz", x=X, y=Y, u=U)
        return "image.npz"
    ARRAY.to_netcdf("image.nc", engine=kind)
    return Path("image.nc")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


FORMS = {
    "arrays": lambda: {"x": X, "y": Y, "u": U},
    "sparse": lambda: {"x": XS[None], "y": YS[:, None], "u": U, "camera": "left"},
    "lists": lambda: {"x": X.tolist(), "y": Y.tolist(), "u": U.tolist()},
    "data array": lambda: ARRAY,
    "unnamed": lambda: ARRAY.rename(None),
    "other case": lambda: ARRAY.rename("U").rename(x="X"),
    "one frame": lambda: ARRAY.expand_dims(time=[4.0]),
    "replicates": lambda: xr.concat([ARRAY + 0.1, ARRAY - 0.1], "frame"),
    "stack": lambda: {"x": X, "y": Y, "u": np.array([U + 0.1, U - 0.1])},
    "dataset": lambda: xr.Dataset({"u": ARRAY, "other": ("z", [1, 2])}),
    "dict of data arrays": lambda: {"u": ARRAY, "x": ARRAY.x, "y": ARRAY.y},
    "curvilinear": lambda: xr.DataArray(U, {"x": (("j", "i"), X), "y": (("i", "j"), Y.T)}, ("j", "i")),
    "npz": partial(saved, "npz"),
    "netcdf 3": partial(saved, "scipy"),
    "netcdf 4": partial(saved, "h5netcdf"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_simulator_the_image_and_pairs_each_pixel_with_its_measurement(form):
    problem = posed(FORMS[form]())
    arguments = sd.Campaign(problem, seed=0).ask()[0].arguments
    np.testing.assert_array_equal([arguments["x"], arguments["y"]], [X, Y])
    field = problem._observations.field
    np.testing.assert_allclose(field.outputs["u"].mean, slope(*field.locations("u").T, 1.5))


def test_a_masked_image_gives_the_posterior_of_least_squares():
    noisy = np.ma.masked_array(U + 0.1 * np.random.default_rng(0).normal(size=U.shape), (X > 1) & (Y < 1))
    x, z = X[~noisy.mask], (noisy - 10 * Y**2).compressed()
    mean, error = x @ z / (x @ x), 0.1 / np.sqrt(x @ x)

    def holed(x, y, a):
        return np.where((x > 1) & (y < 1), np.nan, slope(x, y, a))

    result = sd.calibrate(posed({"x": X, "y": Y, "u": noisy}), holed, seed=0, draws=1000)
    draws = result.posterior.sample(1000, seed=0)["a"]
    assert abs(draws.mean() - mean) < 0.2 * error  # five Monte Carlo errors, at an effective size of 600
    assert draws.std() == pytest.approx(error, rel=0.15)
    assert not result.warnings
    predicted = result.predict({"x": X[:2], "y": Y[:2]})["mean"].to_numpy()
    np.testing.assert_allclose(predicted.reshape(2, 5), slope(X, Y, mean)[:2], atol=error)


def test_a_pixel_with_no_coordinates_is_given_as_nan_and_is_not_needed():
    hole = np.where((X == 1) & (Y == 2), np.nan, 1)
    run = told(posed({"x": X * hole, "y": Y * hole, "u": U * hole}), U * hole)
    assert run["run_status"] == "ok"
    np.testing.assert_array_equal([run["x"], run["u"]], [X * hole, U * hole])


FINER = xr.DataArray(np.zeros((9, 3)), {"x": np.linspace(0, 2, 9), "y": YS[::-1]})


@pytest.mark.parametrize(
    "value",
    [
        U,
        U.tolist(),
        U[None],
        ARRAY.T,
        ARRAY[::-1, ::-1],
        ARRAY.T.rename(x="X"),
        ARRAY.assign_coords(x=XS.astype(np.float32) + 1e-7),
        ARRAY.stack(pixel=("x", "y")),
        ARRAY.T.to_dataset(),
        {"u": ARRAY.T},
        slope(FINER.x, FINER.y, 1.5),
        xr.DataArray(U.T, dims=("x", "y")),
        xr.DataArray(U),
        {"x": X.T, "y": Y.T, "u": U.T},
        {"x": XS, "y": YS[::-1], "u": U[::-1]},
        {"x": XS, "y": YS, "u": U.T},
        {"x": X.tolist(), "y": YS[::-1, None], "u": U[::-1].tolist()},
        ARRAY.T[:, ::-1].to_pandas(),
        pd.DataFrame(U),
        {"u": ARRAY.T.to_pandas()},
        ARRAY.T.to_series(),
        ARRAY.T.to_dataframe(),
        ARRAY.to_dataframe().reset_index().sample(frac=1, random_state=0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_result_goes_by_its_labels(value):
    np.testing.assert_array_equal(told(posed({"x": X, "y": Y, "u": U}), value)["u"], U)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (U.T, r"shape \(5, 3\).*should return an array of shape \(3, 5\).*transposed result would fit"),
        (U.ravel(), r"reshape\(x.shape\)"),
        (U[:2], r"shape \(2, 5\)"),
        (ARRAY[:, 1:], "no row at x = 0, y = 0.5. The nearest is at x = 0.5, y = 0.5"),
        ({"x": XS[:4], "y": YS, "u": U}, "does not say where each value is"),
        (ARRAY.rename(x="east"), 'coordinates "y" and "east". It needs "x" and "y"'),
        (xr.concat([ARRAY, ARRAY + 1], "time"), "two values"),
    ],
)
def test_a_result_that_is_not_the_image_is_refused(value, message):
    with pytest.raises(sd.InputError, match=message):
        told(posed(ARRAY), value)


def test_an_image_returned_for_a_table_is_not_flattened():
    with pytest.raises(sd.InputError, match="give the field as arrays of that shape"):
        told(posed(ARRAY.to_dataframe()), U)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (U, "array with no axes"),
        ("image.npy", "image.npy is an array with no axes"),
        ("image.png", "image.png is a picture"),
        ("table.nc", "not a NetCDF file"),
        ("cut.nc", "cannot be read as NetCDF"),
        ("objects.npz", "cannot be read as NumPy arrays"),
        ("absent.nc", "does not exist"),
        ({"x": XS, "y": YS, "u": U}, r'"x" has \(5,\).*meshgrid'),
        ({"x": X.T, "y": Y.T, "u": U}, "One is transposed"),
        ({"x": X, "y": Y, "u": [[1, 2], [3]]}, 'rows of "u"'),
        ({"x": X, "y": Y, "u": ARRAY}, "mixes DataArrays"),
        ({"x": X, "y": Y, "u": np.where(X == 1, np.inf, U)}, r'infinite in column "u", pixel \[0, 2\]'),
        ({"x": X[:0], "y": Y[:0], "u": U[:0]}, "no pixels"),
        ({"x": np.arange(300)[None], "y": np.arange(200)[:, None], "u": 1.0}, "image has 60,000 values"),
        (ARRAY.drop_vars("x"), 'dimension "x", but no coordinates'),
        (ARRAY.rename("w"), 'none of the outputs "u"; it has "w"'),
        (ARRAY.rename(x="east"), 'no column "x"; it has "y", "east" and "u"'),
    ],
)
def test_a_field_that_is_not_an_image_is_refused_with_the_cause(field, message):
    np.save("image.npy", U)
    np.savez("objects.npz", u=np.array([{}, {}]))
    Path("image.png").write_bytes(b"\x89PNG")
    Path("table.nc").write_text("x,y,u\n")
    Path("cut.nc").write_bytes(saved("h5netcdf").read_bytes()[:500])
    with pytest.raises(sd.InputError, match=message):
        posed(field)


def test_a_missing_extra_is_named(monkeypatch):
    path = saved("h5netcdf")
    monkeypatch.setattr(xr.backends, "list_engines", lambda: {"scipy": None})
    with pytest.raises(sd.InputError, match=r"needs h5netcdf.*\[images\]"):
        posed(path)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(sd.InputError, match=r"needs xarray.*\[images\]"):
        posed(path)
    posed({"x": X, "y": Y, "u": U})


def test_a_packed_file_gives_its_values_and_its_mask():
    holed = ARRAY.where(ARRAY.x > 0)
    holed.to_netcdf("packed.nc", encoding={"u": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -9999}})
    field = posed("packed.nc")._observations.field
    assert field.outputs["u"].count == 12
    np.testing.assert_allclose(field.outputs["u"].mean, slope(*field.locations("u").T, 1.5))


def test_a_dimension_that_is_no_input_is_warned_of():
    with pytest.warns(sd.InputWarning, match='dimension "time", which is not among the inputs'):
        posed(ARRAY.expand_dims(time=[1, 2]))


def test_each_condition_and_each_experiment_gets_one_image():
    loads = xr.concat([ARRAY, 2 * ARRAY], pd.Index([1.0, 2.0], name="load")).transpose("y", "load", "x")
    run = sd.Campaign(posed(loads, inputs=["x", "y", "load"]), seed=0).ask()[0]
    np.testing.assert_array_equal(run.arguments["x"], X)

    stated = {"inputs": ["x", "y", "part"], "experiments": "part"}
    parts = [{"x": X, "y": Y, "u": U, "part": "wide"}, {"x": X.T[:4] + 1, "y": Y.T[:4], "u": U.T[:4], "part": "tall"}]
    shifted = {
        "x": np.array([X, X + 1]),
        "y": np.array([Y, Y]),
        "u": np.array([U, U]),
        "part": [[["wide"]], [["tall"]]],
    }
    for field, tall in (parts, X.T[:4] + 1), (shifted, X + 1):
        given = {run.arguments["part"]: run.arguments["x"] for run in sd.Campaign(posed(field, **stated)).ask(8)}
        np.testing.assert_array_equal(given["wide"], X)
        np.testing.assert_array_equal(given["tall"], tall)


def test_a_dataset_may_hold_an_image_a_series_and_a_number():
    field = xr.Dataset({"u": ARRAY, "force": ("t", [5.0, 6.0]), "mass": 7.0, "sd": ARRAY * 0 + 0.1}, {"t": [2.0, 1.0]})
    names = ["x", "y", "t"]
    noise = {"u": "sd", "force": 1, "mass": 1}
    problem = posed(field, inputs=names, curve=names, outputs=list(noise), noise=noise)
    assert [one.count for one in problem._observations.field.outputs.values()] == [15, 2, 1]
    run = told(problem, field)
    assert (run["t"].tolist(), run["force"].tolist(), run["mass"]) == ([1, 2], [6, 5], 7)
    np.testing.assert_array_equal(run["u"], U)


def test_an_axis_of_an_image_may_be_dates_with_a_zone():
    days = pd.date_range("2024-03-01", periods=3, tz="Etc/GMT-2")
    field = ARRAY.assign_coords(y=days)
    run = told(posed(field), field[::-1])
    assert run["y"][:, 0].tolist() == days.tz_convert(None).tolist()
    np.testing.assert_array_equal(run["u"], U)


@pytest.mark.parametrize("field", [None, {"x": [0.25, 1.0], "y": [1.0, 2.5], "u": [1.0, 2.0]}])
def test_a_grid_of_the_simulators_own_may_be_an_image(field):
    run = told(posed(field, curve={"x": X, "y": Y}, noise=None), U)
    np.testing.assert_array_equal([run["x"], run["y"], run["u"]], [X, Y, U])


def test_runs_keep_their_images_in_the_journal_and_in_a_table():
    problem = posed(ARRAY)
    campaign = sd.Campaign(problem, directory="runs", seed=0)
    for run in campaign.ask(3):
        campaign.tell(run.id, slope(**run.arguments))
    runs = sd.Campaign(posed(ARRAY.T), directory="runs").runs
    np.testing.assert_allclose(runs["u"].tolist(), [slope(X, Y, a).T for a in runs["a"]])
    expected = [slope(*problem._interface.grid.rows.T, a) for a in runs["a"]]
    for table in runs, campaign.runs.drop(columns=["x", "y"]):
        np.testing.assert_allclose(read_runs(problem._interface, table).values[:, 0], expected)
    with pytest.raises(sd.InputError, match="arrays differ in shape"):
        read_runs(problem._interface, runs.drop(columns=["x", "y"]))


def test_column_vectors_are_a_table():
    problem = posed({"x": [2.0, 1.0], "y": [[0.0], [0.0]], "u": np.ones((2, 1))})
    assert sd.Campaign(problem).ask()[0].arguments["x"].tolist() == [1, 2]


def test_a_named_index_counts_as_columns():
    by_index, flat = posed(ARRAY.to_dataframe()), posed(ARRAY.to_dataframe().reset_index())
    for problem in by_index, posed(ARRAY.to_series()):
        np.testing.assert_array_equal(*(one._observations.field.outputs["u"].mean for one in (problem, flat)))
    frame = pd.DataFrame({"T": [5.0, 6.0]}, pd.Index([2.0, 1.0], name="t"))
    problem = posed(frame, inputs=["t"], curve=["t"], outputs=["T"])
    assert problem._observations.field.outputs["T"].mean.tolist() == [6, 5]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("out.txt", lambda path: np.savetxt(path, U)),
        ("out.txt", lambda path: np.savetxt(path, U.ravel())),
        ("out.txt", lambda path: Path(path).write_text(str(U.tolist()))),
        ("out.csv", lambda path: ARRAY.T.to_dataframe().to_csv(path)),
        ("out.csv", lambda path: ARRAY.to_dataframe().to_csv(path, index=False)),
        ("out.npy", lambda path: np.save(path, U)),
        ("out.npz", lambda path: np.savez(path, x=X.T, y=Y.T, u=U.T)),
        ("out.npz", lambda path: np.savez(path, x=X, y=Y[::-1], u=U[::-1])),
        ("out.npz", lambda path: np.savez(path, x=XS, y=YS[::-1], u=U[::-1])),
        ("out.txt", lambda path: np.savetxt(path, ARRAY.T.to_dataframe().reset_index(), header="x y u")),
        ("out.nc", lambda path: ARRAY.T.to_netcdf(path)),
    ],
)
def test_a_program_may_write_an_image(name, write):
    write(f"made-{name}")
    program = sd.Command(["sh", "-c", f'cp "$0" {name}', f"made-{name}", "{a}"], output=name, folder="runs")
    interface = posed(ARRAY)._interface
    served, experiment = program._serving(interface, None), interface.experiment_at(np.array([1.0]))
    job = sd.Campaign(posed(ARRAY), seed=0)
    job.ask()
    record = job._store.record
    values = read_value(experiment, served._numbered(record.job(record.entries[0])))
    np.testing.assert_allclose(values[0], slope(*interface.grid.rows.T, 1.5))


SQUARE = np.meshgrid(*[np.linspace(0, 1, 9)] * 2)


def hill(x, y, a):
    return np.exp(-((x - 0.25) ** 2) * 8 * (1 + a) - (y - 0.6) ** 2 * 3)


def warnings_of(field, simulator, noise=0.01):
    problem = posed(field, noise=noise)
    asked = sd.Campaign(problem, seed=0).ask()[0].arguments
    runs = pd.DataFrame([asked | {"a": a, "u": simulator(**asked | {"a": a})} for a in np.linspace(0, 3, 8)])
    return " ".join(sd.calibrate(problem, runs=runs, seed=0, draws=200).warnings)


@pytest.mark.parametrize(
    ("turn", "said"), [(np.transpose, "were transposed"), (np.flipud, "flipped along its first"), (np.copy, None)]
)
def test_a_result_that_would_fit_if_it_were_turned_is_said_to(turn, said, one_kernel):
    u = hill(*SQUARE, 1.2) + 0.01 * np.random.default_rng(0).normal(size=(9, 9))
    found = warnings_of({"x": SQUARE[0], "y": SQUARE[1], "u": u}, lambda **given: turn(hill(**given)), noise=None)
    assert said in found if said else "far better" not in found


def test_so_is_one_that_only_values_beyond_the_prior_would_turn_back(one_kernel):
    def moving(x, y, a):
        return np.exp(-2 * (x - 0.3) ** 2 - 2 * (y - 0.5 - a / 10) ** 2)

    field = {"x": SQUARE[0], "y": SQUARE[1], "u": moving(*SQUARE, 1.5)}
    assert "flipped along its first" in warnings_of(field, lambda **given: moving(**given)[::-1])


def test_a_biased_model_is_not_said_to_be_turned(one_kernel):
    field = {"x": SQUARE[0], "y": SQUARE[1], "u": hill(*SQUARE, 1.2) + 0.3 * SQUARE[0] * SQUARE[1]}
    found = warnings_of(field, hill)
    assert "times the stated noise" in found
    assert "far better" not in found


def test_an_image_that_was_flattened_in_the_other_order_is_said_to_be_transposed():
    x, y = np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 6))
    problem = posed({"x": x.ravel(), "y": y.ravel(), "u": hill(x, y, 1.2).ravel()})
    result = sd.calibrate(problem, lambda a, **_: hill(x, y, a).ravel(), seed=0, draws=200)
    assert "far better if it were transposed" in result.warnings[0]


def test_a_run_whose_hole_is_transposed_says_so():
    holed = np.where((SQUARE[0] > 0.7) & (SQUARE[1] < 0.3), np.nan, 1.0)
    run = told(posed({"x": SQUARE[0], "y": SQUARE[1], "u": holed}), holed.T)
    assert "The transposed result would have a value at all of them" in run["run_reason"]


def test_an_emulator_takes_images_by_their_coordinates(one_kernel):
    def runs(values, x, y):
        return pd.DataFrame([{"x": x, "y": y, "a": a, "u": slope(x, y, a)} for a in values])

    result = sd.calibrate(posed(ARRAY), runs=runs([0, 1, 2, 3], X, Y), seed=0, draws=200)
    fitted = sd.Emulator.fit(runs([0, 1, 2, 3], X, Y), "u", seed=0)
    for emulator in result.emulator, fitted:
        found = emulator.refit(runs([0.5], X.T, Y.T), seed=0).predict({"a": [0.5]}).mean[0]
        np.testing.assert_allclose(found, slope(emulator.grid["x"], emulator.grid["y"], 0.5), atol=1e-3)
    np.testing.assert_allclose(result.predict(ARRAY.T)["mean"], U.T.ravel(), atol=0.1)
    row = result.predict(pd.Series({"y": 2.0, "x": 0.5}))
    assert row["mean"].item() == pytest.approx(slope(0.5, 2.0, 1.5), abs=0.1)


@pytest.mark.parametrize("emulated", [False, True])
def test_a_prediction_is_nan_in_the_simulators_holes_and_not_behind_a_mask(emulated, one_kernel):
    def holed(x, y, a):
        return np.where(x == 1, np.nan, slope(x, y, a))

    problem = posed({"x": X, "y": Y, "u": np.where(Y == 2, np.nan, holed(X, Y, 1.5))})
    runs = pd.DataFrame([{"a": a, "u": holed(X, Y, a)} for a in range(4)])
    result = sd.calibrate(problem, seed=0, draws=200, **({"runs": runs} if emulated else {"simulator": holed}))
    image = {"x": np.where(X == 0, np.nan, X), "y": Y}
    expected = holed(image["x"], Y, 1.5).ravel()
    np.testing.assert_allclose(result.predict(image)["mean"], expected, atol=0.1)
    np.testing.assert_allclose(result.predict_draws(image, 50, seed=0).mean(), expected, atol=0.1)
    assert result.next_measurements(image)["x"].item() == 2
