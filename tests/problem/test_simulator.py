import functools

import numpy as np
import pandas as pd
import pytest
import torch

import seqdesign as sd
from seqdesign.simulator.returned import read_value
from seqdesign.simulator.runs import read_runs
from seqdesign.simulator.signature import check_signature

STATED = {"parameters": {"gain": (0, 5)}, "field": {"x": [1, 2], "y": [2, 4], "w": [0, 1]}, "inputs": ["x"], "noise": 1}
POINT = sd.Problem(**STATED, outputs=["y"])
CURVE = sd.Problem(**STATED, outputs=["y"], curve=["x"])
PAIR = sd.Problem(**STATED, outputs=["y", "w"])


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda x, Gain: 0, 'no argument "gain".*Did you mean "Gain"'),
        (lambda x, gain, mass: 0, 'needs "mass"'),
        (lambda x, /, gain: 0, "by position only"),
        (lambda *values: 0, 'no argument "x" and "gain"'),
        ("model.py", "cannot be called"),
    ],
)
def test_a_signature_that_does_not_match_is_refused(simulator, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Campaign(POINT, simulator)


def test_defaults_keywords_partials_and_decorators_are_accepted():
    def model(mesh, x, gain, steps=3):
        return x * gain

    @functools.wraps(model)
    def meshed(x, gain):
        return model(None, x, gain)

    for simulator in meshed, functools.partial(model, "mesh"), lambda **given: given["x"] * given["gain"]:
        check_signature(POINT._interface.keywords, simulator)
        assert simulator(**POINT._interface.arguments_at(np.array([2.0, 3.0]))) == 6


@pytest.mark.parametrize("value", [3, np.float32(3), np.array([3.0]), {"y": 3, "log": "text"}, torch.tensor(3.0)])
def test_a_number_may_come_in_many_forms(value):
    assert read_value(POINT._interface.all_experiments, value).tolist() == [[3.0]]


@pytest.mark.parametrize("value", [[3, 4], np.array([[3], [4]]), pd.Series([3, 4]), pd.DataFrame({"y": [3, 4]})])
def test_so_may_a_curve(value):
    assert read_value(CURVE._interface.all_experiments, value).tolist() == [[3.0, 4.0]]


@pytest.mark.parametrize(
    ("problem", "value", "message"),
    [
        (POINT, None, "returned None"),
        (POINT, "3", "returned the str"),
        (POINT, 1j, "returned the complex"),
        (POINT, [1, 2], r"shape \(2,\).*curve="),
        (CURVE, 3.0, "an array of 2 numbers"),
        (CURVE, [1, 2, 3], r"shape \(3,\)"),
        (CURVE, [[1], [2, 3]], "ragged"),
        (PAIR, (1, 2), "return a dict"),
        (PAIR, {"y": 1, "W": 2}, 'not "w". Did you mean "W"'),
    ],
)
def test_a_wrong_shape_is_described(problem, value, message):
    with pytest.raises(sd.InputError, match=message):
        read_value(problem._interface.all_experiments, value)


def test_a_simulator_may_write_to_its_arguments_and_reuse_its_buffer():
    CURVE._interface.arguments_at(np.array([1.0]))["x"][:] = 0
    buffer = np.array([1.0, 2.0])
    values = read_value(CURVE._interface.all_experiments, buffer)
    buffer[:] = 0
    assert CURVE._interface.grid.rows.ravel().tolist() == values[0].tolist() == [1, 2]


def test_curves_are_read_from_cells_or_from_a_row_a_grid_point():
    cells = pd.DataFrame({"gain": [3, 1, 2], "y": [[3, 6], [1, 2], [0, 0]], "run_status": ["ok", "ok", "failed"]})
    rows = {"gain": [3, 1, 1, 3, 3], "x": [2, 1, 2, 1, 1], "y": [6, 1, 2, 3, 3]}
    for table in cells, rows:
        runs = read_runs(CURVE._interface, table)
        assert runs.points.tolist() == [[3], [1]]
        assert runs.values.tolist() == [[[3, 6]], [[1, 2]]]


@pytest.mark.parametrize(
    ("problem", "table", "message"),
    [
        (POINT, {"x": [1], "y": [1]}, 'no column "gain"'),
        (
            POINT,
            {"x": [1, 1], "gain": [2, 2], "y": [1, 3]},
            "different outputs for the same arguments, in row 0 and row 1",
        ),
        (CURVE, {"x": [1, 3], "gain": [2, 2], "y": [1, 5]}, "no value at x = 2.*give their grid"),
        (CURVE, {"gain": [2], "y": ["[1. 2.]"]}, "explode"),
        (POINT, {"run_seconds": [1, 1], "x": [1, 2], "gain": [2, 2], "mass": [3, 4], "y": [1, 5]}, 'values of "mass"'),
        (CURVE, {"gain": [2], "y": [[1, 2, 3]]}, "differ in length"),
    ],
)
def test_a_faulty_table_of_runs_is_refused(problem, table, message):
    with pytest.raises(sd.InputError, match=message):
        read_runs(problem._interface, table)
