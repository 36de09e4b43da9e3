"""The analyses of a long curve agree with the formula that takes every position."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import seqdesign as sd
from seqdesign.tables.added_columns import with_gain, with_predictions

T, INPUTS = np.linspace(0, 1, 700), {"a": (0, 1), "b": (0, 1)}
RUNS = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(14), columns=["a", "b"])


@pytest.mark.parametrize("log", [False, True])
def test_the_indices_are_those_from_every_position(log, monkeypatch):
    a, b = RUNS.to_numpy().T
    curves = np.exp(np.outer(a, T) + np.outer(b, 2 * np.exp(-(((T - 0.3) / 0.02) ** 2))))  # b acts on a narrow peak
    emulator = sd.Emulator.fit(RUNS, curves, kernel="rbf", log=log, seed=0)
    monkeypatch.setattr("seqdesign.analysis.sensitivity.WORK", 1e6)
    monkeypatch.setattr("seqdesign.analysis.sensitivity.MOST_POSITIONS", 400)
    monkeypatch.setattr("seqdesign.analysis.study.ANCHORS", 64)
    quick = sd.sensitivity(emulator, INPUTS, seed=0)
    along, effects = quick.along("total"), quick.main_effects()["mean"]
    monkeypatch.setattr("seqdesign.analysis.sensitivity.SHORT", len(T))
    whole = sd.sensitivity(emulator, INPUTS, seed=0)
    tolerance = 0.005 if log else 1e-8  # a log scale samples its positions
    np.testing.assert_allclose(quick.first, whole.first, atol=tolerance)
    np.testing.assert_allclose(quick.total, whole.total, atol=tolerance)
    np.testing.assert_allclose(effects, whole.main_effects()["mean"], atol=tolerance)
    pd.testing.assert_frame_equal(along, whole.along("total"), atol=1e-8)


@pytest.mark.usefixtures("one_kernel")
@pytest.mark.parametrize("name", ["output", "probability", "lower"])
def test_a_curve_input_keeps_a_name_that_a_table_also_uses(name, monkeypatch):
    monkeypatch.setattr("seqdesign.analysis.study.Study.rows", lambda *_: 64)
    monkeypatch.setattr("seqdesign.analysis.study.ANCHORS", 16)
    at = np.array([10.0, 20.0, 30.0])
    problem = sd.Problem(INPUTS, inputs=name, curve={name: at}, outputs=["y", "w"])
    runs = RUNS.assign(y=list(np.outer(RUNS.a, at)), w=list(np.outer(RUNS.b, -at)))
    found = sd.uncertainty(sd.Campaign(problem, runs=runs, seed=0).result().emulator, INPUTS)
    medians = found.quantile(0.5).loc["y"]
    assert medians.index.get_level_values(name).tolist() == at.tolist()
    np.testing.assert_allclose(medians["estimate"], at / 2, rtol=0.02)
    np.testing.assert_allclose(sd.plots.uncertainty(found, output="w").axes[0].lines[1].get_ydata(), -at / 2, rtol=0.02)


def test_a_table_loses_no_column_of_its_own():
    with pytest.warns(sd.InputWarning, match='information is in "gain__"'):
        found = with_gain(pd.DataFrame({"gain": [1], "gain_": [2]}), [3])
    assert found.to_dict("records") == [{"gain": 1, "gain_": 2, "gain__": 3}]
    with pytest.warns(sd.InputWarning, match='kept as "y_sd_"'):
        found = with_predictions(pd.DataFrame({"y_sd": [1]}), {"y_mean": [2], "y_sd": [3]})
    assert found.to_dict("records") == [{"y_sd_": 1, "y_mean": 2, "y_sd": 3}]
